//! Staying connected to one server, and keeping the cache coherent when that fails.
//!
//! Every cached value was read in a current session and has had no invalidation since, because:
//!
//! - An invalidation keeps any load of its key that is in flight from being stored, so a reply that
//!   it has overtaken on the way to the cache is not kept.
//! - A session is offered to loads only once tracking is on, and it has a voucher.
//! - A lost session is withdrawn first, its values dropped second, and its voucher cancelled last. A
//!   load takes its session after the cache has registered the load, so the dropping invalidates
//!   each that got the old one.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::context::{Context, Invalidation};
use crate::endpoint::{Endpoint, Failure};
use crate::error::Error;
use crate::event::Event;
use crate::session::Session;
use crate::trust::{HEARTBEAT, Moment, Voucher};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const SLOWEST_RETRY: Duration = Duration::from_secs(2);

/// What differs between the topologies: where a link's server is, and what vouches for it.
pub(crate) trait Site: Send + Sync + 'static {
    /// Where it is, for a log.
    fn name(&self) -> String;

    /// Finds the server to connect to now.
    fn locate(&self) -> impl Future<Output = Result<Endpoint, Failure>> + Send;

    /// One heartbeat: a round trip on the tracked connection, and whatever shows that the server is
    /// still the one to read from.
    fn confirm(
        &self,
        session: &Session,
        context: &Context,
    ) -> impl Future<Output = Result<(), Failure>> + Send;

    /// Waits until a new session would reach a better server, and says why.
    fn superseded(&self, _: &Session) -> impl Future<Output = String> + Send {
        pending()
    }

    /// Drops the values that came from this server.
    fn flush(&self, context: &Context) {
        context.invalidate(Invalidation::All);
    }

    /// As `flush`, when the session is over.
    fn abandon(&self, context: &Context) {
        self.flush(context);
    }

    fn report_loss(&self, reason: &str, context: &Context) {
        context.report(Event::Lost { reason });
    }
}

/// The current session, or why there is none. `None` until the first attempt has ended.
#[derive(Default)]
pub(crate) struct Link(watch::Sender<Option<Result<Arc<Session>, Failure>>>);

/// Stops a task when it is dropped.
pub(crate) struct Supervision(JoinHandle<()>);

/// The only writer of a link.
pub(crate) struct Supervisor<S: Site> {
    link: Arc<Link>,
    site: Arc<S>,
    context: Arc<Context>,
    voucher: Voucher,
}

impl Link {
    pub(crate) fn is_up(&self) -> bool {
        matches!(*self.0.borrow(), Some(Ok(_)))
    }

    /// Waits only for the first attempt to connect.
    pub(crate) async fn session(&self) -> Result<Arc<Session>, Failure> {
        if let Some(state) = &*self.0.borrow() {
            return state.clone();
        }
        let mut states = self.0.subscribe();
        let state = states.wait_for(Option::is_some).await.expect("the link is the sender");
        state.clone().expect("it was waited for")
    }
}

impl<S: Site> Supervisor<S> {
    pub(crate) fn new(site: S, context: &Arc<Context>) -> Self {
        let voucher = context.trust.voucher();
        Self { link: Arc::default(), site: Arc::new(site), context: Arc::clone(context), voucher }
    }

    /// Tries to connect once, and leaves a task to keep the link up from then on.
    pub(crate) async fn start(self) -> Result<(Arc<Link>, Supervision), Error> {
        match self.attempt().await {
            Err(failure) if failure.is_permanent => {
                Err(Error::Setup(failure.at(&self.site.name()).reason))
            }
            attempt => {
                let session = self.publish(attempt);
                Ok((Arc::clone(&self.link), Supervision::spawn(self.run(session))))
            }
        }
    }

    /// Leaves the first attempt to the task too.
    #[cfg(feature = "cluster")]
    pub(crate) fn spawn(self) -> (Arc<Link>, Supervision) {
        let link = Arc::clone(&self.link);
        let task = async move {
            let session = self.publish(self.attempt().await);
            self.run(session).await;
        };
        (link, Supervision::spawn(task))
    }

    async fn run(self, mut session: Option<Arc<Session>>) {
        let mut pause = FIRST_RETRY;
        loop {
            if let Some(session) = session {
                let reason = tokio::select! {
                    reason = session.broken() => reason,
                    reason = self.site.superseded(&session) => reason,
                    failure = self.heartbeats(&session) => failure.reason,
                };
                self.withdraw(&reason);
                self.site.report_loss(&reason, &self.context);
                pause = FIRST_RETRY;
            }
            sleep(pause).await;
            pause = SLOWEST_RETRY.min(pause * 2);
            session = self.publish(self.attempt().await);
        }
    }

    async fn attempt(&self) -> Result<Session, Failure> {
        let (site, context) = (Arc::clone(&self.site), Arc::clone(&self.context));
        let invalidate = move |what: Invalidation<'_>| match what {
            Invalidation::All => site.flush(&context),
            what => context.invalidate(what),
        };
        let session = Session::open(self.site.locate().await?, invalidate).await?;
        self.heartbeat(&session).await?;
        Ok(session)
    }

    async fn heartbeats(&self, session: &Session) -> Failure {
        let mut sent = Instant::now();
        loop {
            sleep_until(sent + HEARTBEAT).await;
            sent = Instant::now();
            if let Err(failure) = self.heartbeat(session).await {
                return failure;
            }
        }
    }

    async fn heartbeat(&self, session: &Session) -> Result<(), Failure> {
        let sent = Moment::now();
        let answer = timeout(self.context.timeout, self.site.confirm(session, &self.context));
        answer.await.map_err(|_| Failure::passing("timed out").of_heartbeat())??;
        self.voucher.renew(sent);
        Ok(())
    }

    /// Makes the outcome of an attempt the state of the link.
    fn publish(&self, attempt: Result<Session, Failure>) -> Option<Arc<Session>> {
        let attempt = attempt.map(Arc::new);
        let earlier = self.link.0.send_replace(Some(attempt.clone())).and_then(Result::err);
        match attempt {
            Ok(session) => {
                self.context.report(Event::Connected { address: &session.endpoint.address() });
                Some(session)
            }
            Err(failure) => {
                if earlier.is_none_or(|earlier| earlier.reason != failure.reason) {
                    let reason = &failure.at(&self.site.name()).reason;
                    self.context.report(Event::Retrying { reason });
                }
                None
            }
        }
    }

    fn withdraw(&self, reason: &str) {
        self.link.0.send_replace(Some(Err(Failure::passing(reason))));
        self.site.abandon(&self.context);
        self.voucher.cancel();
    }
}

/// The cache may outlive the runtime that ran this task, and nothing would invalidate it then.
impl<S: Site> Drop for Supervisor<S> {
    fn drop(&mut self) {
        self.withdraw("the task that kept the connection has stopped");
    }
}

impl Supervision {
    pub(crate) fn spawn(task: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(tokio::spawn(task))
    }
}

impl Drop for Supervision {
    fn drop(&mut self) {
        self.0.abort();
    }
}
