//! Waits for the target's replicas and its AOF to have what has arrived.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use slotwise_cluster::{NodeFlags, View};
use slotwise_membership::Membership;
use slotwise_memory as memory;
use slotwise_replication::Replica;
use slotwise_runtime::select;
use slotwise_runtime::time::{sleep, timeout};
use slotwise_types::{NodeId, Offset, RequiredOffsets};

use crate::{Failure, Migration, wait_for_view};

const WINDOW: usize = 16 << 20;
/// Shorter than the source waits for its first answer.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(5);
/// Writers are paused for `PAUSE_TIME`, and then run for `CHECK_INTERVAL` while the replicas'
/// progress is checked.
const PAUSE_TIME: Duration = Duration::from_secs(1);
const CHECK_INTERVAL: Duration = Duration::from_millis(20);

/// Waits until all that has arrived would survive this node's crash, or its replacement.
pub async fn wait_until_durable(
    migration: &'static Migration,
    cluster: &Membership,
) -> Result<Offset, Failure> {
    let (replication, offset) = (&migration.replication, migration.engine.log.end());
    let mut required = RequiredOffsets::default();
    replication.gate.begin_batch(&mut required);
    required.add(offset, 0);
    let copied = async {
        replication.replicas.ask_for_acknowledgements();
        migration.persistence.aof.sync_through(offset).await;
        replicas_reach(migration, cluster, offset).await;
        !replication.gate.holds(required)
            || replication.gate.release(&migration.engine.log, required).await.is_ok()
    };
    match timeout(migration.engine.config.load().repl_timeout, copied).await {
        Ok(true) => Ok(offset),
        _ => Err(why_unconfirmed(migration, cluster, offset)),
    }
}

/// Keeps an import at most two windows ahead of the replicas. Otherwise the log that they have yet
/// to read would fill the memory, and they would be dropped for it.
pub struct Pacer {
    /// Where in the log the current window began.
    mark: Offset,
    /// Only the import's own bytes count, or busy clients would use up its every window.
    received: usize,
}

impl Pacer {
    /// Lets the replicas catch up with what came before the import, while the source holds nothing.
    pub async fn begin(migration: &'static Migration) -> Self {
        let (offset, replicas) = (migration.engine.log.end(), &migration.replication.replicas);
        replicas.ask_for_acknowledgements();
        // One that is not streaming is waited for later, when the keys are here.
        let is_streaming_behind =
            |link: &Replica| link.progress().applied.is_some_and(|at| at < offset);
        let caught_up = async {
            select! {
                () = replicas.wait_until(|| replicas.count(is_streaming_behind) == 0) => {}
                never = slow_writers(migration, offset) => match never {},
            }
        };
        let _ = timeout(CATCH_UP_TIMEOUT, caught_up).await;
        Self::new(migration)
    }

    fn new(migration: &Migration) -> Self {
        Self { mark: migration.engine.log.end(), received: 0 }
    }

    pub async fn keep(
        &mut self,
        migration: &'static Migration,
        cluster: &Membership,
        received: usize,
    ) -> Result<(), Failure> {
        self.received += received;
        if self.received < memory::queue_size(WINDOW) {
            return Ok(());
        }
        let mark = std::mem::replace(self, Self::new(migration)).mark;
        migration.replication.replicas.ask_for_acknowledgements();
        timeout(
            migration.engine.config.load().repl_timeout,
            replicas_reach(migration, cluster, mark),
        )
        .await
        .map_err(|_| why_unconfirmed(migration, cluster, mark))
    }
}

async fn replicas_reach(migration: &'static Migration, cluster: &Membership, offset: Offset) {
    let replicas = &migration.replication.replicas;
    let have_reached = || lagging_replica(&cluster.view(), &replicas.all(), offset).is_none();
    select! {
        () = replicas.wait_until(have_reached) => {}
        () = wait_for_view(cluster, |_| have_reached().then_some(())) => {}
        never = slow_writers(migration, offset) => match never {},
    }
}

/// Pauses clients that write faster than the replicas can follow. Writers get a turn now and then, and
/// are not held for a replica that stands still, since that would not help it.
async fn slow_writers(migration: &'static Migration, offset: Offset) -> Infallible {
    let replicas = &migration.replication.replicas;
    let progress = || -> Vec<_> {
        let applied = replicas.all().into_iter().filter_map(|link| link.progress().applied);
        applied.filter(|applied| *applied < offset).collect()
    };
    let mut before = progress();
    sleep(CHECK_INTERVAL).await;
    loop {
        let now = progress();
        if std::mem::replace(&mut before, now) != before {
            let _held = migration.engine.pause.writes();
            sleep(PAUSE_TIME).await;
        }
        sleep(CHECK_INTERVAL).await;
    }
}

fn why_unconfirmed(migration: &Migration, cluster: &Membership, offset: Offset) -> Failure {
    match lagging_replica(&cluster.view(), &migration.replication.replicas.all(), offset) {
        Some(replica) => {
            Failure::new(format_args!("the target's replica {replica} did not confirm the keys"))
        }
        None => Failure::new("the target could not store the keys within repl-timeout"),
    }
}

/// A replica that could be elected, now or once its sync ends, and lacks the log up to `offset`.
fn lagging_replica(view: &View, links: &[Arc<Replica>], offset: Offset) -> Option<NodeId> {
    // Redis and Valkey do not name themselves on their links, so those are only counted.
    let mut unnamed =
        links.iter().filter(|link| link.id.is_none() && link.port != 0 && link.has(offset));
    let mut working = view
        .replicas_of(view.myself)
        .filter(|replica| !replica.info.flags.contains(NodeFlags::FAIL));
    let lagging =
        working.find(|replica| match links.iter().find(|link| link.id == Some(replica.info.id)) {
            Some(link) => !link.has(offset),
            None if replica.is_slotwise => replica.has_copy,
            None => unnamed.next().is_none(),
        });
    lagging.map(|replica| replica.info.id)
}
