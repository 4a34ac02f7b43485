//! Atomic slot migration: moving whole slots to another master, with one redirect for clients.
//!
//! The source streams a snapshot of each slot and then its changes (`export`). The target keeps
//! them hidden, and passes them on to its replicas and its AOF (`import`). Ownership then changes
//! by a decision that the cluster records, and both sides act on that record alone.
//!
//! The link opens with `CLUSTER SYNCSLOTS`, and carries ordinary commands and those of [`Signal`].

mod commands;
mod export;
mod import;
mod job;
pub mod migrate;
mod staged;

use std::sync::Arc;

use slotwise_cluster::View;
use slotwise_engine::Engine;
use slotwise_net::tls::Tls;
use slotwise_persistence::Persistence;
use slotwise_replication::Replication;
use slotwise_runtime::sync::{AsyncMutex, Semaphore};
use slotwise_runtime::time;
use slotwise_scripting::Scripting;
use slotwise_types::SlotSet;

pub use self::commands::COMMANDS;
pub use self::job::metrics;
use self::job::{Direction, Jobs};
pub use self::staged::start;
use slotwise_engine::{Error, Outcome};
use slotwise_membership::{CommandError, Membership};
use slotwise_net::LinkError;

/// How many exports copy at once, and how many imports apply commands at once. Each may hold a
/// thread of the pool.
const AT_ONCE: usize = 4;

pub struct Migration {
    engine: &'static Engine,
    scripting: &'static Scripting,
    persistence: &'static Persistence,
    replication: &'static Replication,
    tls: &'static Tls,
    /// `None` with `cluster-enabled no`, where only `MIGRATE` works.
    cluster: Option<&'static Membership>,
    /// Those that `MIGRATE` keeps open.
    pub connections: migrate::Connections,
    jobs: Jobs,
    /// Held while leftovers are cleared, and while an import takes its slots.
    clearing: AsyncMutex<()>,
    /// The cluster passes one source's slots at a time, so a second job must not pause its own yet.
    handing_over: AsyncMutex<()>,
    exports: Semaphore,
    imports: Semaphore,
}

/// What the source sends besides data.
struct Signal;

impl Signal {
    /// With the number of keys in the snapshot, and how many of them have been sent.
    const PROGRESS: &str = "slotwise-progress";
    /// With the source code of a function library.
    const LIBRARY: &str = "slotwise-library";
    /// Answered once the target's replicas and AOF hold all that came before.
    const CHECKPOINT: &str = "slotwise-checkpoint";
    /// The same, after the last change. The answer says that the target is ready to own the slots.
    const END: &str = "slotwise-end";
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error(transparent)]
    Cluster(#[from] CommandError),
    #[error("{0}")]
    Cancelled(&'static str),
    #[error("{0}")]
    Other(String),
}

impl Failure {
    fn new(reason: impl ToString) -> Self {
        Self::Other(reason.to_string())
    }
}

impl Migration {
    pub fn new(
        engine: &'static Engine,
        scripting: &'static Scripting,
        persistence: &'static Persistence,
        replication: &'static Replication,
        tls: &'static Tls,
        cluster: Option<&'static Membership>,
    ) -> Self {
        Self {
            engine,
            scripting,
            persistence,
            replication,
            tls,
            cluster,
            connections: Default::default(),
            jobs: Jobs::default(),
            clearing: Default::default(),
            handing_over: Default::default(),
            exports: Semaphore::new(AT_ONCE),
            imports: Semaphore::new(AT_ONCE),
        }
    }

    /// For the handlers of this layer's commands.
    #[inline]
    pub(crate) fn of(engine: &Engine) -> &'static Self {
        engine.layer()
    }

    /// Called by `FLUSHALL`, which holds the node-wide lock. Imported keys are not this node's to
    /// delete: an import ends before it loses them, and one that can no longer end goes first.
    pub fn before_flush(&self) -> Outcome {
        let staged = self.engine.keyspace.hidden_slots();
        let is_arriving =
            self.cluster.is_some_and(|cluster| cluster.view().arriving.intersects(&staged));
        let imports = self.jobs.running(Direction::Import);
        if is_arriving || !imports.iter().all(|job| job.cancel("the target's data was flushed")) {
            return Err(Error::fixed("TRYAGAIN Slots are being handed to this node"));
        }
        Ok(())
    }

    /// How many exports are copying.
    fn exporting(&self) -> usize {
        AT_ONCE - self.exports.available_permits()
    }

    pub fn reset_stats(&self) {
        self.jobs.reset_stats();
    }
}

fn own_slots(view: &View) -> SlotSet {
    view.node(view.myself).map(|myself| myself.info.slots.clone()).unwrap_or_default()
}

/// Waits for a view of the cluster in which `find` finds something.
async fn wait_for_view<T>(
    cluster: &Membership,
    mut find: impl FnMut(&Arc<View>) -> Option<T>,
) -> T {
    let mut views = cluster.subscribe();
    loop {
        if let Some(found) = find(&cluster.view()) {
            return found;
        }
        if views.changed().await.is_err() {
            return std::future::pending().await;
        }
    }
}

/// Asks the cluster to abort a transfer. Whether it was in time shows in a later view.
async fn call_off(cluster: &Membership, id: slotwise_types::TransferId) {
    let cancel = || cluster.command(slotwise_cluster::ClusterCommand::CancelTransfer(id));
    while let Err(CommandError::Unsaved(_)) = cancel().await {
        time::sleep(std::time::Duration::from_millis(500)).await;
    }
}
