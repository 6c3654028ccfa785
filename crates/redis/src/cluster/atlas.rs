//! Which node's values may be cached, from what all the nodes say.
//!
//! A node sends no invalidation for a write that another takes. So a link *holds* a slot, and what
//! is read of it there may be cached, only while all of these are true:
//!
//! - Its node's last heartbeat claimed the slot, and was not migrating it.
//! - The newest view that any node has given agrees. A primary that is cut off from its peers does
//!   not know that it has been replaced.
//! - Half of the primaries answer heartbeats. A failover takes the votes of a majority, so one of
//!   that half has the newer view.
//!
//! A slot's keys are dropped when a link stops holding it.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::slots::{Slots, slot_of};
use super::view::{Layout, View};
use crate::context::{Context, Invalidation};

/// Tells links apart, even two that follow each other to one address.
pub(super) type LinkId = u64;

#[derive(Default)]
pub(super) struct Atlas {
    state: Mutex<State>,
    /// The layout of the newest view. It changes only under the lock of `state`.
    layout: watch::Sender<Arc<Layout>>,
}

#[derive(Default)]
struct State {
    /// One for each link that has a session.
    claims: HashMap<LinkId, Claim>,
    has_quorum: bool,
}

struct Claim {
    id: String,
    /// `None` if the node knows of no slots.
    epoch: Option<u64>,
    claimed: Slots,
    held: Slots,
}

impl Atlas {
    pub(super) fn layout(&self) -> Arc<Layout> {
        Arc::clone(&self.layout.borrow())
    }

    pub(super) fn layouts(&self) -> watch::Receiver<Arc<Layout>> {
        self.layout.subscribe()
    }

    pub(super) fn has_quorum(&self) -> bool {
        self.state.lock().has_quorum
    }

    pub(super) fn holds(&self, link: LinkId, name: &[u8]) -> bool {
        self.state.lock().claims.get(&link).is_some_and(|claim| claim.held.contains(slot_of(name)))
    }

    /// Takes in a heartbeat of `link`, or the view of a node that we have no link to.
    pub(super) fn record(&self, link: Option<LinkId>, view: View, context: &Context) {
        let View { id, slots, epoch, layout } = view;
        // A node that has been reset keeps its epoch, but has no view of the Cluster.
        let epoch = (!layout.primaries.is_empty()).then_some(epoch);
        let mut state = self.state.lock();
        if let Some(link) = link {
            let held = state.claims.remove(&link).map_or_else(Slots::new, |claim| claim.held);
            state.claims.insert(link, Claim { id, epoch, claimed: slots, held });
        }
        let is_newest = epoch.is_some() && state.claims.values().all(|claim| claim.epoch <= epoch);
        if is_newest && *self.layout() != layout {
            self.layout.send_replace(Arc::new(layout));
        }
        let lost = state.settle(&self.layout());
        drop(state);
        drop_keys(&lost, context);
    }

    /// Drops the keys that `link` holds, as its session is over.
    pub(super) fn withdraw(&self, link: LinkId, context: &Context) {
        let mut state = self.state.lock();
        let Some(claim) = state.claims.remove(&link) else { return };
        let lost = state.settle(&self.layout()).or(&claim.held);
        drop(state);
        drop_keys(&lost, context);
    }

    /// Drops the keys that `link` holds. It goes on holding their slots.
    pub(super) fn flush(&self, link: LinkId, context: &Context) {
        let held = self.state.lock().claims.get(&link).map(|claim| claim.held.clone());
        drop_keys(&held.unwrap_or_else(Slots::new), context);
    }
}

impl State {
    /// Works out what each link holds, and returns the slots that some link no longer does.
    fn settle(&mut self, layout: &Layout) -> Slots {
        let with_views = || self.claims.values().filter(|claim| claim.epoch.is_some());
        let answers = |id: &&String| with_views().any(|claim| claim.id == **id);
        let answering = layout.primaries.keys().filter(answers).count();
        self.has_quorum = answering > 0 && answering * 2 >= layout.primaries.len();

        let mut lost = Slots::new();
        for claim in self.claims.values_mut() {
            let primary = layout.primaries.get(&claim.id).filter(|_| self.has_quorum);
            let held = primary.map_or_else(Slots::new, |primary| primary.slots.and(&claim.claimed));
            lost = lost.or(&claim.held.without(&held));
            claim.held = held;
        }
        lost
    }
}

/// Runs removal listeners, so no lock may be held.
fn drop_keys(slots: &Slots, context: &Context) {
    if !slots.is_empty() {
        context.invalidate(Invalidation::Matching(&|name| slots.contains(slot_of(name))));
    }
}
