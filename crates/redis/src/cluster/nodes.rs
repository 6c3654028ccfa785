//! A link to each node that is in use.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::cluster::NodeAddress;

use super::atlas::{Atlas, LinkId};
use super::view::View;
use crate::context::Context;
use crate::endpoint::{Endpoint, Failure};
use crate::event::Event;
use crate::link::{Link, Site, Supervision, Supervisor};
use crate::session::{Lane, Session};

/// How long a link is kept to a node that has no slots and gets no calls. A node that is taking in
/// its first slot gets calls before any view lists it.
const LINGER: Duration = Duration::from_secs(3);

pub(super) struct Nodes {
    pub(super) atlas: Arc<Atlas>,
    pub(super) context: Arc<Context>,
    /// Any node, but for its address.
    pub(super) template: Endpoint,
    /// `None` once the cache has been dropped.
    members: Mutex<Option<HashMap<NodeAddress, Member>>>,
    links_made: AtomicU64,
}

struct Member {
    id: LinkId,
    link: Arc<Link>,
    last_wanted: Instant,
    _supervision: Supervision,
}

/// One node, as the site of a link.
struct Node {
    id: LinkId,
    endpoint: Endpoint,
    atlas: Arc<Atlas>,
}

impl Nodes {
    pub(super) fn new(template: Endpoint, context: &Arc<Context>) -> Self {
        Self {
            atlas: Arc::default(),
            context: Arc::clone(context),
            template,
            members: Mutex::new(Some(HashMap::new())),
            links_made: AtomicU64::new(0),
        }
    }

    /// The link to `address`, which begins to connect if it is new.
    pub(super) fn link(&self, address: &NodeAddress) -> Result<(LinkId, Arc<Link>), Failure> {
        let mut members = self.members.lock();
        let members = members.as_mut().ok_or_else(|| Failure::passing("the cache has stopped"))?;
        let member = members.entry(address.clone()).or_insert_with(|| {
            let id = self.links_made.fetch_add(1, Relaxed);
            let endpoint = self.template.at(address.host(), address.port());
            let node = Node { id, endpoint, atlas: Arc::clone(&self.atlas) };
            let (link, _supervision) = Supervisor::new(node, &self.context).spawn();
            Member { id, link, last_wanted: Instant::now(), _supervision }
        });
        member.last_wanted = Instant::now();
        Ok((member.id, Arc::clone(&member.link)))
    }

    pub(super) async fn session(&self, address: &NodeAddress) -> Result<Arc<Session>, Failure> {
        self.link(address)?.1.session().await
    }

    pub(super) fn is_up(&self, address: &NodeAddress) -> bool {
        let members = self.members.lock();
        members
            .as_ref()
            .and_then(|members| members.get(address))
            .is_some_and(|member| member.link.is_up())
    }

    /// Opens links to the primaries, and closes those that are no longer wanted.
    pub(super) fn reconcile(&self) {
        self.atlas.layout().addresses().for_each(|address| _ = self.link(address));
        if let Some(members) = &mut *self.members.lock() {
            members.retain(|_, member| member.last_wanted.elapsed() < LINGER);
        }
    }

    pub(super) fn close(&self) {
        self.members.lock().take();
    }
}

impl Site for Node {
    fn name(&self) -> String {
        self.endpoint.address()
    }

    async fn locate(&self) -> Result<Endpoint, Failure> {
        Ok(self.endpoint.clone())
    }

    async fn confirm(&self, session: &Session, context: &Context) -> Result<(), Failure> {
        let view = View::ask(session.connection(Lane::Tracked), &self.endpoint).await;
        self.atlas.record(Some(self.id), view.map_err(Failure::of_heartbeat)?, context);
        Ok(())
    }

    fn flush(&self, context: &Context) {
        self.atlas.flush(self.id, context);
    }

    fn abandon(&self, context: &Context) {
        self.atlas.withdraw(self.id, context);
    }

    fn report_loss(&self, reason: &str, context: &Context) {
        context.report(Event::NodeLost { address: &self.name(), reason });
    }
}
