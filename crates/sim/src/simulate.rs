//! Runs every policy at every size, in one pass over the trace.

use anyhow::{Result, ensure};
use arc_trace::{Format, Request};

use crate::capacity::Footprint;
use crate::cli::{Args, Contender};
use crate::contenders;
use crate::history::History;
use crate::optimum::Future;
use crate::replay::{Replay, Tally};
use crate::report::{Outcome, Report, Settings};
use crate::source::Source;
use crate::terminal::{progress_bar, tell};

pub fn run(args: &Args) -> Result<Report> {
    let mut source = Source::open(args)?;
    let trace = source.name.clone();
    let capacities = capacities(args, &mut source)?;
    let warm_up = args.warm_up.requests(|| count_requests(&mut source))?;
    let contenders = args.contenders();

    let mut pass = source.pass("replaying")?;
    pass.show_notes();
    let (format, sized) = (pass.format, pass.sized);
    ensure!(
        sized || !args.capacity.iter().any(|capacity| capacity.says_bytes),
        "--capacity is in bytes, but no sizes are read from {trace}; \
         leave out the B to count entries{}",
        match format {
            Some(Format::Csv | Format::Tsv | Format::W3c | Format::JsonLines)
                if !args.ignore_sizes =>
                ", or pass --size-column",
            _ => "",
        }
    );
    let mut batch = Vec::new();
    pass.next_batch(&mut batch).inspect_err(|_| pass.show_notes())?;
    let opening = Tally::of(batch.iter().copied());
    let mean_size = sized.then(|| (opening.bytes / u128::from(opening.requests)).max(1) as u64);

    let mut runs = Vec::new();
    for &capacity in &capacities {
        for &contender in &contenders {
            let history = (args.plot_state.is_some() && contender.is_arc()).then(History::new);
            let replay = contenders::build(contender, capacity, mean_size, args)
                .map(|cache| Replay::new(cache, args.threads.into(), history));
            runs.push((
                Outcome { contender, capacity, hits: Tally::default(), history: None },
                replay,
            ));
        }
    }

    let mut future = contenders.contains(&Contender::Opt).then(Future::default);
    let (mut total, mut uncounted) = (Tally::default(), 0);
    while !batch.is_empty() {
        let (warming, counted) =
            batch.split_at((warm_up - uncounted).min(batch.len() as u64) as usize);
        uncounted += warming.len() as u64;
        total += Tally::of(counted.iter().copied());
        // One cache after another: hits are buffered per thread, so a cache that moved between
        // threads would not give the same counts twice.
        for replay in runs.iter_mut().filter_map(|(_, replay)| replay.as_mut()) {
            replay.warm_up(warming);
            replay.feed(counted);
        }
        if let Some(future) = &mut future {
            future.extend(&batch, sized)?;
        }
        pass.next_batch(&mut batch)?;
    }
    pass.show_notes();
    drop(pass);
    ensure!(
        total.requests > 0,
        "--warm-up {warm_up} leaves nothing to count, as {trace} has {uncounted} requests"
    );

    let finish = |(outcome, replay): (Outcome, Option<Replay>)| match replay {
        Some(Replay { hits, history, .. }) => Outcome { hits, history, ..outcome },
        None => outcome,
    };
    let mut outcomes: Vec<_> = runs.into_iter().map(finish).collect();
    if let Some(future) = future {
        if sized {
            tell("note", "with mixed sizes opt is a yardstick, not an upper bound");
        }
        let bar = progress_bar("finding the optimum", Some(capacities.len() as u64));
        let optima = outcomes.iter_mut().filter(|outcome| outcome.contender == Contender::Opt);
        bar.tick();
        for outcome in optima {
            outcome.hits = future.hits(outcome.capacity, warm_up);
            bar.inc(1);
        }
    }
    let settings = Settings::new(args, warm_up);
    Ok(Report { trace, format, sized, settings, total, contenders, outcomes })
}

/// The sizes asked for, in ascending order, or else ones chosen in a pass of their own.
fn capacities(args: &Args, source: &mut Source) -> Result<Vec<u64>> {
    if !args.capacity.is_empty() {
        let mut capacities: Vec<_> = args.capacity.iter().map(|capacity| capacity.amount).collect();
        capacities.sort_unstable();
        capacities.dedup();
        return Ok(capacities);
    }
    let mut footprint = Footprint::default();
    preview(source, "choosing sizes", |batch| footprint.add(batch))?;
    Ok(footprint.suggested_capacities())
}

fn count_requests(source: &mut Source) -> Result<u64> {
    let mut requests = 0;
    preview(source, "counting requests", |batch| requests += batch.len() as u64)?;
    Ok(requests)
}

/// Shows `visit` the whole trace, and leaves it to be read again.
fn preview(
    source: &mut Source,
    activity: &'static str,
    mut visit: impl FnMut(&[Request]),
) -> Result<()> {
    let (mut pass, mut batch) = (source.preview(activity)?, Vec::new());
    while pass.next_batch(&mut batch).inspect_err(|_| pass.show_notes())? {
        visit(&batch);
    }
    Ok(())
}
