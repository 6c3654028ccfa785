//! What the pictures show.

mod chart;
mod overlap;

use std::path::Path;

use anyhow::{Context, Result};
use indicatif::HumanCount;

use crate::history::{History, State};
use crate::report::{Outcome, Report};
use crate::terminal::printable;
use chart::{Axis, Chart, Curve};

/// Hit ratio against size, and below it byte hit ratio if the trace has sizes.
pub fn hit_ratios(report: &Report, path: &Path) -> Result<()> {
    let chart = |measure: &str, ratio: fn(&Report, &Outcome) -> f64| {
        let curve = |&contender| {
            let outcomes = report.outcomes.iter().filter(|outcome| outcome.contender == contender);
            Curve {
                label: contender.to_string(),
                // A policy has the same colour in every picture.
                colour: contender as usize,
                points: outcomes
                    .map(|at| (at.capacity as f64, 100.0 * ratio(report, at)))
                    .collect(),
            }
        };
        let curves: Vec<_> = report.contenders.iter().map(curve).collect();
        let capacities: Vec<_> = curves[0].points.iter().map(|&(capacity, _)| capacity).collect();
        Chart {
            title: format!("{measure}: {}", short_name(report)),
            x: Axis::logarithmic(format!("capacity ({})", report.capacity_unit()), &capacities),
            y: Axis::linear(format!("{} (%)", measure.to_lowercase()), highest(&curves)),
            curves,
            marks_points: true,
        }
    };
    let mut charts = vec![chart("Hit ratio", Report::hit_ratio)];
    if report.sized {
        charts.push(chart("Byte hit ratio", Report::byte_hit_ratio));
    }
    save(&charts, 480, path)
}

/// A chart of p, T1 and T2 for each ARC cache. With sizes p is in bytes, and gets one to itself.
pub fn states(report: &Report, path: &Path) -> Result<()> {
    let mut charts = Vec::new();
    for outcome in &report.outcomes {
        let Some(history) = &outcome.history else { continue };
        let chart = |unit: &str, curves: Vec<Curve>| Chart {
            title: format!(
                "{} at {} {}: {}",
                outcome.contender,
                HumanCount(outcome.capacity),
                report.capacity_unit(),
                short_name(report)
            ),
            x: Axis::linear(
                "requests".to_owned(),
                (report.settings.warm_up + report.total.requests) as f64,
            ),
            y: Axis::linear(unit.to_owned(), highest(&curves)),
            curves,
            marks_points: false,
        };
        let t1 = over_time(history, "T1 (seen once)", 0, |state| state.t1 as f64);
        let t2 = over_time(history, "T2 (seen again)", 2, |state| state.t2 as f64);
        let target = over_time(history, "p (target for T1)", 1, |state| state.target);
        if report.sized {
            charts.extend([chart("entries", vec![t1, t2]), chart("bytes", vec![target])]);
        } else {
            charts.push(chart("entries", vec![t1, t2, target]));
        }
    }
    save(&charts, 320, path)
}

fn over_time(history: &History, label: &str, colour: usize, value: fn(State) -> f64) -> Curve {
    let points = history.iter().map(|(requests, state)| (requests as f64, value(state)));
    Curve { label: label.to_owned(), colour, points: points.collect() }
}

fn highest(curves: &[Curve]) -> f64 {
    curves.iter().flat_map(|curve| &curve.points).map(|&(_, y)| y).fold(1.0, f64::max)
}

/// The trace's name without its folders, cut to fit a title.
fn short_name(report: &Report) -> String {
    const MAX_CHARS: usize = 44;
    let name = report.trace.rsplit(std::path::is_separator).next().unwrap_or_default();
    let ellipsis = if name.chars().count() > MAX_CHARS { "…" } else { "" };
    printable(name).chars().take(MAX_CHARS).chain(ellipsis.chars()).collect()
}

fn save(charts: &[Chart], height_of_each: u32, path: &Path) -> Result<()> {
    let svg = chart::stacked(charts, height_of_each)?;
    std::fs::write(path, svg).with_context(|| format!("cannot write {}", path.display()))
}
