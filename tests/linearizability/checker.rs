//! The search for an order that explains one key's history.

use std::collections::HashSet;
use std::fmt;

use crate::register::{Register, Step};

/// A step, and the ticks between which it took effect.
#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub start: u64,
    pub end: u64,
    pub step: Step,
}

/// How far the longest order got.
#[derive(Debug)]
pub struct Violation {
    register: Register,
    /// The events that could have come next by their times. The register allows none of them.
    stuck: Vec<Event>,
    /// Those that began shortly before and after.
    nearby: Vec<Event>,
}

/// The start of an order.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Prefix {
    register: Register,
    /// The events that may come next: no other that is left ended before they began.
    open: Vec<usize>,
    /// Events before this one are either open or in the order.
    admitted: usize,
}

/// Extends all possible orders together, one event at a time. Those that come to the same state
/// merge, so there are few however long the history is.
pub fn check(mut events: Vec<Event>) -> Result<(), Violation> {
    events.sort_by_key(|event| event.start);
    let mut prefixes = HashSet::from([Prefix::default().admit(&events)]);
    for _ in 0..events.len() {
        let longer: HashSet<_> = prefixes.iter().flat_map(|p| p.extensions(&events)).collect();
        if longer.is_empty() {
            let furthest = prefixes.iter().max_by_key(|prefix| prefix.admitted);
            return Err(furthest.expect("there is always a prefix").violation(&events));
        }
        prefixes = longer;
    }
    Ok(())
}

impl Prefix {
    fn admit(mut self, events: &[Event]) -> Self {
        while let Some(next) = events.get(self.admitted)
            && self.open.iter().all(|&open| next.start <= events[open].end)
        {
            self.open.push(self.admitted);
            self.admitted += 1;
        }
        self
    }

    fn extensions(&self, events: &[Event]) -> Vec<Self> {
        let mut extensions = Vec::new();
        for &index in &self.open {
            let step = events[index].step;
            let Some(register) = self.register.after(step) else { continue };
            if step.only_looks() {
                // It changes nothing, so no order is lost by taking it at once.
                return vec![self.with(index, register, events)];
            }
            extensions.push(self.with(index, register, events));
        }
        extensions
    }

    fn with(&self, taken: usize, register: Register, events: &[Event]) -> Self {
        let open = self.open.iter().copied().filter(|&index| index != taken).collect();
        Self { register, open, admitted: self.admitted }.admit(events)
    }

    fn violation(&self, events: &[Event]) -> Violation {
        let nearby = self.admitted.saturating_sub(16)..events.len().min(self.admitted + 4);
        Violation {
            register: self.register,
            stuck: self.open.iter().map(|&index| events[index]).collect(),
            nearby: events[nearby].to_vec(),
        }
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "no order goes on from {:?}", self.register)?;
        for (title, events) in [("with any of", &self.stuck), ("among", &self.nearby)] {
            writeln!(f, "{title}")?;
            for Event { start, end, step } in events {
                writeln!(f, "  {start}..{end} {step:?}")?;
            }
        }
        Ok(())
    }
}
