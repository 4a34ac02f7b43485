//! Hiding the slots that are being imported, and cleaning up after an import.

use slotwise_engine::{Db, Engine};
use slotwise_membership as cluster;
use slotwise_membership::Membership;
use slotwise_runtime::task::off_worker;
use slotwise_runtime::time;
use slotwise_types::SlotSet;

use super::job::Direction;
use super::own_slots;
use crate::{CleanupLock, Migration};

/// False if the node may not write now: it is a replica, or is handing over to one.
pub(super) fn change(engine: &'static Engine, edit: impl FnOnce(SlotSet) -> SlotSet) -> bool {
    Db::with_any_slots(engine, |db| {
        let may_write = !engine.status.is_replica() && !engine.pause.stops_writes(None, db.now());
        if may_write {
            db.stage_slots(edit(engine.keyspace.hidden_slots()));
        }
        may_write
    })
}

/// Cleans up after imports, this node's own and its predecessor's, for as long as it runs.
pub fn start(migration: &'static Migration) {
    const RETRY: std::time::Duration = std::time::Duration::from_secs(1);
    let Some(cluster) = migration.cluster else { return };
    migration.engine.workers.background().spawn(async move {
        let mut views = cluster.subscribe();
        loop {
            let cleanup = migration.cleanup.lock().await;
            clean_up(migration, cluster, &cleanup);
            drop(cleanup);
            // The time limit is for work that a pause has put off.
            let _ = time::timeout(RETRY, views.changed()).await;
        }
    });
}

/// Unhides the staged slots that this node now owns, and empties those whose import was abandoned.
pub(super) fn clean_up(migration: &'static Migration, cluster: &Membership, _: &CleanupLock) {
    let keyspace = &migration.engine.keyspace;
    if keyspace.hidden_slots().is_empty() || !cluster.is_leading() {
        return;
    }
    // The jobs are read before the view. An import's slots are arriving or owned before it stops
    // running, so in this order they are never mistaken for abandoned ones.
    let imports = migration.jobs.running(Direction::Import);
    let view = cluster.view();
    let pending = imports.iter().fold(view.arriving.clone(), |all, job| all.union(&job.slots));
    let owned = keyspace.hidden_slots().intersection(&own_slots(&view));
    let abandoned = keyspace.hidden_slots().difference(&owned).difference(&pending);
    let ended = owned.union(&abandoned);
    if !ended.is_empty()
        && view.role == slotwise_cluster::Role::Master
        && !migration.engine.pause.stops_writes(None, slotwise_engine::clock::now())
    {
        off_worker(|| {
            cluster::drop_keys(migration.engine, &abandoned);
            change(migration.engine, |slots| slots.difference(&ended));
        });
    }
}
