//! A Redis Cluster.
//!
//! Each primary has a link, whose heartbeat brings that node's `view` of the Cluster. The `atlas`
//! works out from the views whose values may be cached, and the `router` sends each call to its node.

mod atlas;
mod nodes;
mod router;
mod slots;
mod view;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::RwLock;
use redis::cluster::NodeAddress;
use redis::{Pipeline, Value};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use self::nodes::Nodes;
use self::router::Router;
pub(crate) use self::slots::name_beside;
use self::view::{Layout, View};
use crate::context::Context;
use crate::endpoint::{Endpoint, Failure, Mode, Settings};
use crate::error::{Error, describe};
use crate::event::Event;
use crate::link::Supervision;
use crate::trust::HEARTBEAT;

/// The pause between searches for a Cluster whose known primaries do not answer.
const SEARCH_PAUSE: Duration = Duration::from_millis(500);

const NO_QUORUM: &str = "fewer than half of the Cluster's primaries answer";

pub(crate) struct Cluster {
    nodes: Arc<Nodes>,
    /// The nodes that the user gave.
    seeds: Vec<Endpoint>,
    /// Or why there is none yet.
    router: RwLock<Result<Arc<Router>, String>>,
}

/// Closes the links when the cache is dropped, though a load may still hold the `Cluster`.
struct Closing(Arc<Cluster>);

impl Cluster {
    /// Tries to connect once, and leaves a task to follow the Cluster from then on.
    pub(crate) async fn start(
        urls: &[String],
        settings: &Settings,
        context: &Arc<Context>,
    ) -> Result<(Arc<Self>, Supervision), Error> {
        let seeds = Endpoint::several(urls, Mode::Cluster, settings)?;
        let nodes = Arc::new(Nodes::new(seeds[0].clone(), context));
        let router = RwLock::new(Err("not connected yet".to_owned()));
        let closing = Closing(Arc::new(Self { nodes, seeds, router }));
        let cluster = Arc::clone(&closing.0);

        let found = cluster.search().await;
        let layout = cluster.nodes.atlas.layout();
        let attempts = layout.addresses().map(async |address| {
            cluster
                .nodes
                .session(address)
                .await
                .err()
                .map(|failure| failure.at(&address.to_string()))
        });
        let failures = join_all(attempts).await.into_iter().flatten();
        if let Some(failure) =
            failures.chain(found.clone().err()).find(|failure| failure.is_permanent)
        {
            return Err(Error::Setup(failure.reason));
        }
        let mut reported = None;
        cluster.report(found, &mut reported);

        let layouts = cluster.nodes.atlas.layouts();
        cluster.reroute().await;
        let task = async move {
            let cluster = &closing.0;
            tokio::join!(cluster.follow(layouts), cluster.search_while_lost(reported));
            drop(closing);
        };
        Ok((cluster, Supervision::spawn(task)))
    }

    pub(crate) fn is_connected(&self) -> bool {
        let layout = self.nodes.atlas.layout();
        self.router.read().is_ok()
            && layout.gaps() == 0
            && layout.addresses().all(|address| self.nodes.is_up(address))
    }

    /// Checks every primary, and names those that fail.
    pub(crate) async fn check(&self) -> Result<(), Error> {
        self.router()?;
        let layout = self.nodes.atlas.layout();
        let mut addresses = Vec::from_iter(layout.addresses());
        addresses.sort();
        let checks = join_all(addresses.iter().map(|address| self.check_node(address))).await;

        let (mut reasons, mut is_outage) = (Vec::new(), false);
        for (address, error) in addresses.iter().zip(checks) {
            let Err(error) = error else { continue };
            is_outage |= error.is_outage();
            reasons.push(match error {
                Error::Unavailable(reason) | Error::Refused(reason) => {
                    format!("{address}: {reason}")
                }
                error => format!("{address}: {error}"),
            });
        }
        match (reasons.join("; "), layout.gaps()) {
            (reasons, _) if is_outage => Err(Error::Unavailable(reasons)),
            (reasons, _) if !reasons.is_empty() => Err(Error::Refused(reasons)),
            (_, 0) => Ok(()),
            (_, gaps) => Err(Error::Unavailable(format!("no node has {gaps} of the slots"))),
        }
    }

    /// Sends each pipeline to the node of its keys.
    pub(crate) async fn send(
        &self,
        pipelines: &[Pipeline],
    ) -> Result<Vec<Result<Vec<Value>, Error>>, Error> {
        let router = self.router()?;
        Ok(join_all(pipelines.iter().map(|pipeline| router.send(pipeline))).await)
    }

    fn router(&self) -> Result<Arc<Router>, Error> {
        self.router.read().clone().map_err(Error::Unavailable)
    }

    async fn check_node(&self, address: &NodeAddress) -> Result<(), Error> {
        let session = self.nodes.session(address).await;
        session.map_err(|failure| Error::Unavailable(failure.reason))?.check().await
    }

    /// Keeps the links and the router in step with the layout.
    async fn follow(&self, mut layouts: watch::Receiver<Arc<Layout>>) {
        loop {
            self.nodes.reconcile();
            if timeout(HEARTBEAT, layouts.changed()).await.is_ok() {
                self.reroute().await;
            }
        }
    }

    /// The client has no call that makes it read the layout again, so it is replaced.
    async fn reroute(&self) {
        if !self.nodes.atlas.layout().primaries.is_empty() {
            let router = Router::new(&self.nodes).await;
            *self.router.write() = router.map(Arc::new).map_err(|error| describe(&error));
        }
    }

    async fn search_while_lost(&self, mut reported: Option<String>) {
        loop {
            sleep(SEARCH_PAUSE).await;
            let found = if self.nodes.atlas.has_quorum() { Ok(()) } else { self.search().await };
            self.report(found, &mut reported);
        }
    }

    /// Asks the seeds and the known replicas for their views, and takes the newest.
    async fn search(&self) -> Result<(), Failure> {
        let layout = self.nodes.atlas.layout();
        let replicas =
            layout.replicas.iter().map(|node| self.nodes.template.at(node.host(), node.port()));
        let asked = self.seeds.iter().cloned().chain(replicas).map(|endpoint| async move {
            ask(&endpoint).await.map_err(|failure| failure.at(&endpoint.address()))
        });
        let (mut views, mut failures) = (Vec::new(), Vec::new());
        for answer in join_all(asked).await {
            match answer {
                Ok(view) => views.push(view),
                Err(failure) => failures.push(failure),
            }
        }
        let Some(newest) = views.into_iter().max_by_key(|view| view.epoch) else {
            // A refusal says more than an outage does.
            return Err(failures
                .into_iter()
                .min_by_key(|failure| !failure.is_permanent)
                .expect("there is a seed"));
        };
        self.nodes.atlas.record(None, newest, &self.nodes.context);
        Ok(())
    }

    /// Reports a failed search, unless the last one failed in the same way.
    fn report(&self, found: Result<(), Failure>, reported: &mut Option<String>) {
        let reason = found.err().map(|failure| failure.reason);
        if let Some(reason) = reason.as_ref().filter(|_| reason != *reported) {
            if let Err(why) = &mut *self.router.write() {
                why.clone_from(reason);
            }
            self.nodes.context.report(Event::Retrying { reason });
        }
        *reported = reason;
    }
}

async fn ask(endpoint: &Endpoint) -> Result<View, Failure> {
    let view = View::ask(endpoint.open(drop).await?, endpoint).await?;
    if view.layout.primaries.is_empty() {
        return Err(Failure::passing("it knows of no node that has slots"));
    }
    Ok(view)
}

impl Drop for Closing {
    fn drop(&mut self) {
        self.0.nodes.close();
    }
}
