//! The slots whose keys are an unfinished import.
//!
//! Their keys are hidden. The set travels with the data, in the log and in snapshots, so that a
//! replica hides them too, and whoever is master when the import ends can clear up after it.

use parking_lot::Mutex;
use slotwise_resp::Args;
use slotwise_types::SlotSet;

use super::job::Direction;
use super::own_slots;
use crate::cluster::{self, Handle};
use crate::engine::Db;
use crate::net::off_worker;
use crate::node::Node;

/// The argument of a `PING` in the log, which Redis and Valkey take for a plain one.
const RECORD: &str = "slotwise-importing:";

#[derive(Default)]
pub struct Staged {
    slots: Mutex<SlotSet>,
    /// Held while leftovers are cleared, and while an import takes its slots.
    pub(super) clearing: tokio::sync::Mutex<()>,
}

impl Staged {
    /// The snapshot's AUX field.
    pub const FIELD: &str = "slotwise-importing";

    pub fn slots(&self) -> SlotSet {
        self.slots.lock().clone()
    }

    pub fn keys(&self, node: &Node) -> usize {
        self.slots().iter().map(|slot| node.keyspace.summary(slot).keys()).sum()
    }

    pub fn field(&self) -> Option<(&'static str, String)> {
        Some(self.slots())
            .filter(|slots| !slots.is_empty())
            .map(|slots| (Self::FIELD, slots.to_string()))
    }

    /// For data that was loaded or replicated.
    pub fn set(&self, node: &Node, slots: SlotSet) {
        // Outside a cluster nothing would ever show them again.
        if node.cluster.is_none() {
            return;
        }
        let mut staged = self.slots.lock();
        for slot in staged.difference(&slots).iter() {
            node.keyspace.summary(slot).set_hidden(false);
        }
        slots.iter().for_each(|slot| node.keyspace.summary(slot).set_hidden(true));
        *staged = slots;
    }

    /// Takes up the set if this command of the master or of the AOF records it.
    #[inline]
    pub fn observe(&self, node: &Node, args: Args) {
        if let [b"PING", argument] = args
            && let Some(slots) = argument.strip_prefix(RECORD.as_bytes())
            && let Some(slots) = str::from_utf8(slots).ok().and_then(|text| text.parse().ok())
        {
            self.set(node, slots);
        }
    }

    /// False if the node may not write now: it is a replica, or is handing over to one.
    pub(super) fn change(
        &self,
        node: &'static Node,
        edit: impl FnOnce(SlotSet) -> SlotSet,
    ) -> bool {
        Db::with_any_slots(node, |db| {
            let may_write = !node.status.is_replica() && !node.pause.stops_writes(None, db.now());
            if may_write {
                let slots = edit(self.slots());
                db.propagate(&["PING", &format!("{RECORD}{slots}")]);
                self.set(node, slots);
            }
            may_write
        })
    }
}

/// Clears up after imports, this node's own and its predecessor's, for as long as it runs.
pub fn start(node: &'static Node) {
    const RETRY: std::time::Duration = std::time::Duration::from_secs(1);
    let Some(cluster) = &node.cluster else { return };
    node.workers.background().spawn(async move {
        let mut views = cluster.subscribe();
        loop {
            let clearing = node.migration.staged.clearing.lock().await;
            clear_up(node, cluster);
            drop(clearing);
            // The time limit is for work that a pause has put off.
            let _ = tokio::time::timeout(RETRY, views.changed()).await;
        }
    });
}

/// Shows the slots that have become this node's, and empties those that no longer can.
/// The caller holds `clearing`.
pub(super) fn clear_up(node: &'static Node, cluster: &Handle) {
    let staged = &node.migration.staged;
    if staged.slots().is_empty() || !cluster.is_leading() {
        return;
    }
    // In this order, as an import's slots are arriving or owned before it stops running.
    let imports = node.migration.jobs.running(Direction::Import);
    let view = cluster.view();
    let pending = imports.iter().fold(view.arriving.clone(), |all, job| all.union(&job.slots));
    let owned = staged.slots().intersection(&own_slots(&view));
    let abandoned = staged.slots().difference(&owned).difference(&pending);
    let ended = owned.union(&abandoned);
    if !ended.is_empty()
        && view.role == slotwise_cluster::Role::Master
        && !node.pause.stops_writes(None, crate::clock::now())
    {
        off_worker(|| {
            cluster::drop_keys(node, &abandoned);
            staged.change(node, |slots| slots.difference(&ended));
        });
    }
}
