//! ARC as Megiddo and Modha tabulate it, in plain queues with the oldest at the front.

use std::collections::VecDeque;

use super::Key;

#[derive(Default)]
struct List(VecDeque<(Key, u64)>);

impl List {
    fn weight(&self) -> u128 {
        self.0.iter().map(|&(_, weight)| u128::from(weight)).sum()
    }

    fn has(&self, key: Key) -> bool {
        self.0.iter().any(|&(other, _)| other == key)
    }

    fn take(&mut self, key: Key) -> Option<(Key, u64)> {
        self.0.remove(self.0.iter().position(|&(other, _)| other == key)?)
    }

    fn forget_oldest(&mut self) -> Key {
        self.0.pop_front().expect("the list is not empty").0
    }
}

#[derive(Default)]
pub struct ArcModel {
    t1: List,
    t2: List,
    b1: List,
    b2: List,
    pub p: f64,
    c: u128,
    weighted: bool,
    /// The keys evicted since this was last emptied, in order.
    pub evicted: Vec<Key>,
    pub ghost_hits: u64,
}

impl ArcModel {
    pub fn new(capacity: u64, weighted: bool) -> Self {
        Self { c: capacity.into(), weighted, ..Self::default() }
    }

    pub fn lengths(&self) -> [usize; 4] {
        [&self.t1, &self.t2, &self.b1, &self.b2].map(|list| list.0.len())
    }

    pub fn coldest_first(&self) -> impl Iterator<Item = Key> {
        self.t1.0.iter().chain(&self.t2.0).map(|&(key, _)| key)
    }

    pub fn hit(&mut self, key: Key) {
        let entry = self.remove(key).expect("a key that is hit is present");
        self.t2.0.push_back(entry);
    }

    pub fn remove(&mut self, key: Key) -> Option<(Key, u64)> {
        self.t1.take(key).or_else(|| self.t2.take(key))
    }

    pub fn clear(&mut self) {
        *self = Self { ghost_hits: self.ghost_hits, ..Self::new(self.c as u64, self.weighted) };
    }

    pub fn insert(&mut self, key: Key, weight: u64) {
        let (b1, b2) = (self.b1.weight() as f64, self.b2.weight() as f64);
        let in_b2 = self.b2.has(key);
        let known = if self.b1.take(key).is_some() {
            self.p = (self.p + (b2 / b1).max(1.0) * weight as f64).min(self.c as f64);
            self.ghost_hits += 1;
            true
        } else if self.b2.take(key).is_some() {
            self.p = (self.p - (b1 / b2).max(1.0) * weight as f64).max(0.0);
            self.ghost_hits += 1;
            true
        } else {
            self.remove(key).is_some()
        };
        if !known && !self.weighted {
            self.prepare_for_unknown_key();
        }
        self.make_room(weight, in_b2);
        if known { &mut self.t2 } else { &mut self.t1 }.0.push_back((key, weight));
        if self.weighted {
            self.trim_ghosts();
        }
    }

    /// The paper's case IV, up to its call of REPLACE.
    fn prepare_for_unknown_key(&mut self) {
        if self.t1.weight() + self.b1.weight() == self.c {
            if self.t1.weight() < self.c {
                self.b1.forget_oldest();
            } else {
                self.evicted.push(self.t1.forget_oldest());
            }
        } else if self.total() == 2 * self.c {
            self.b2.forget_oldest();
        }
    }

    /// The paper's REPLACE, for as long as room is lacking.
    fn make_room(&mut self, weight: u64, in_b2: bool) {
        while self.t1.weight() + self.t2.weight() + u128::from(weight) > self.c {
            let t1 = self.t1.weight() as f64;
            let t1_is_over = t1 > 0.0 && (t1 > self.p || (in_b2 && t1 == self.p));
            let (list, ghosts) = if t1_is_over || self.t2.0.is_empty() {
                (&mut self.t1, &mut self.b1)
            } else {
                (&mut self.t2, &mut self.b2)
            };
            let victim = list.0.pop_front().expect("what does not fit an empty cache is refused");
            ghosts.0.push_back(victim);
            self.evicted.push(victim.0);
        }
    }

    fn total(&self) -> u128 {
        [&self.t1, &self.t2, &self.b1, &self.b2].map(List::weight).iter().sum()
    }

    /// Restores the paper's two invariants, and with weights bounds the ghosts' number as well.
    fn trim_ghosts(&mut self) {
        loop {
            let [t1, t2, b1, b2] = self.lengths();
            let list = if self.t1.weight() + self.b1.weight() > self.c {
                &mut self.b1
            } else if self.total() > 2 * self.c {
                &mut self.b2
            } else if self.weighted && b1 + b2 > 2 * (t1 + t2) + 16 {
                if b1 > b2 { &mut self.b1 } else { &mut self.b2 }
            } else {
                return;
            };
            list.forget_oldest();
        }
    }

    pub fn set_capacity(&mut self, capacity: u64) {
        self.c = capacity.into();
        self.make_room(0, false);
        self.p = self.p.min(capacity as f64);
        self.trim_ghosts();
    }
}
