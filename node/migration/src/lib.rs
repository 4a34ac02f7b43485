//! Atomic slot migration: moving whole slots to another master, with one redirect for clients.
//!
//! The source streams a snapshot of each slot and then its changes (`export`). The target keeps
//! them hidden, and passes them on to its replicas and its AOF (`import`). Ownership then changes
//! by a decision that the cluster records, and both sides act on that record alone.
//!
//! The link opens with `CLUSTER SYNCSLOTS`, and carries ordinary commands and those of [`Signal`].

mod commands;
mod export;
mod failure;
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
use self::failure::Failure;
use self::job::{Direction, Jobs};
pub use self::staged::start;
use slotwise_engine::{Error, Outcome};
use slotwise_membership::{CommandError, Membership};

/// How many exports copy at once, and how many imports apply commands at once. Each may hold a
/// thread of the pool.
const MAX_CONCURRENT: usize = 4;

pub struct Migration {
    engine: &'static Engine,
    scripting: &'static Scripting,
    persistence: &'static Persistence,
    replication: &'static Replication,
    tls: &'static Tls,
    /// `None` with `cluster-enabled no`, where only `MIGRATE` works.
    cluster: Option<&'static Membership>,
    /// The connections that `MIGRATE` keeps open.
    pub connections: migrate::ConnectionPool,
    jobs: Jobs,
    cleanup: AsyncMutex<CleanupLock>,
    /// The cluster hands over one of a source's jobs at a time. A job holds this before it pauses
    /// its slots' writes, so that they are not paused while it waits for another job.
    handing_over: AsyncMutex<()>,
    exports: Semaphore,
    imports: Semaphore,
}

/// Proof that `Migration::cleanup` is held. It keeps a cleanup from taking the slots of an import
/// that is just starting or ending for abandoned ones.
#[derive(Default)]
struct CleanupLock;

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
            cleanup: Default::default(),
            handing_over: Default::default(),
            exports: Semaphore::new(MAX_CONCURRENT),
            imports: Semaphore::new(MAX_CONCURRENT),
        }
    }

    /// For the handlers of this layer's commands.
    #[inline]
    pub(crate) fn of(engine: &Engine) -> &'static Self {
        engine.layer()
    }

    /// Called by `FLUSHALL`, which holds the node-wide lock. A flush would delete imported keys
    /// too, so it cancels every import. If one is too far along to be cancelled, the flush is refused.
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
        MAX_CONCURRENT - self.exports.available_permits()
    }

    pub fn reset_stats(&self) {
        self.jobs.reset_stats();
    }
}

pub fn metrics(migration: &'static Migration, sink: &mut slotwise_engine::stats::Sink) {
    migration.jobs.metrics(sink);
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
async fn cancel_transfer(cluster: &Membership, id: slotwise_types::TransferId) {
    let cancel = || cluster.command(slotwise_cluster::ClusterCommand::CancelTransfer(id));
    while let Err(CommandError::Unsaved(_)) = cancel().await {
        time::sleep(std::time::Duration::from_millis(500)).await;
    }
}
