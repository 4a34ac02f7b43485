//! `durability replicated`: which replicas a master waits for, and which it lists as in sync.
//!
//! The master always waits for at least the replicas that any voter's record may list. So a replica
//! is awaited before it is listed, and stays awaited until a majority has recorded its removal.

use std::collections::BTreeMap;

use super::Cluster;
use crate::ledger::Record;
use crate::{AckPolicy, Durability, Holding, Millis, NodeId};

/// A replica joins the set only if it lags by at most this long, so that it will not stall writes.
const JOIN_LAG: Millis = 500;

#[derive(Default)]
pub(super) struct InSyncTracker {
    replicas: BTreeMap<NodeId, TrackedReplica>,
    /// A majority has stored an in-sync set from this master.
    are_recorded: bool,
    /// `durability` was changed, so the replicas that the record lists may lack acknowledged
    /// writes.
    list_is_stale: bool,
}

struct TrackedReplica {
    stage: SyncStage,
    /// The master's offset at `checkpoint_at`. Once the replica confirms it, a new checkpoint is
    /// taken, which measures the replica's lag.
    checkpoint: u64,
    checkpoint_at: Millis,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum SyncStage {
    /// Not awaited.
    Trailing,
    /// Awaited in a view that the data path has not seen yet.
    Announced,
    /// Awaited by the data path. The next report fixes the offset that it must reach.
    Published,
    /// Every write that was acknowledged without it lies at or before this offset.
    CatchingUp(u64),
    /// Awaited, and listed in the next record.
    Member,
    /// Awaited until a record without it is committed.
    Leaving,
}

impl InSyncTracker {
    pub fn note_view_published(&mut self) {
        for replica in self.replicas.values_mut().filter(|f| f.stage == SyncStage::Announced) {
            replica.stage = SyncStage::Published;
        }
    }

    /// `durability` was changed, so no replica is known to be in sync.
    pub fn start_over(&mut self) {
        *self = Self { list_is_stale: true, ..Self::default() };
    }

    pub fn on_proposed(&mut self, record: &Record, now: Millis) {
        self.list_is_stale = false;
        let me = record.master;
        for &member in record.in_sync.iter().flatten().filter(|&&member| member != me) {
            let inherited =
                TrackedReplica { stage: SyncStage::Member, checkpoint: 0, checkpoint_at: now };
            self.replicas.entry(member).or_insert(inherited).stage = SyncStage::Member;
        }
    }

    fn stage(&self, node: NodeId) -> Option<SyncStage> {
        self.replicas.get(&node).map(|replica| replica.stage)
    }
}

impl Cluster {
    fn is_replicating_durably(&self) -> bool {
        self.config.durability == Durability::Replicated && self.role_state.is_leading()
    }

    pub(super) fn confirmed_by(&self, replica: NodeId) -> Option<u64> {
        let progress = self.data.replicas.iter().find(|progress| progress.node == replica)?;
        Some(progress.confirmed_offset)
    }

    pub(super) fn track_replicas(&mut self) {
        if !self.is_replicating_durably() {
            return;
        }
        let (offset, now) = (self.offset(), self.now);
        for index in 0..self.data.replicas.len() {
            let progress = self.data.replicas[index];
            let may_be_in_sync = self.may_be_in_sync(progress.node);
            let is_listed = self.listed().contains(&progress.node);
            let stage = if is_listed { SyncStage::Member } else { SyncStage::Trailing };
            let newcomer = TrackedReplica { stage, checkpoint: offset, checkpoint_at: now };
            let replica = self.in_sync.replicas.entry(progress.node).or_insert(newcomer);
            let passed_checkpoint = progress.confirmed_offset >= replica.checkpoint;
            let keeps_up = passed_checkpoint && now - replica.checkpoint_at <= JOIN_LAG;
            if passed_checkpoint {
                (replica.checkpoint, replica.checkpoint_at) = (offset, now);
            }
            let before = replica.stage;
            replica.stage = match before {
                SyncStage::Trailing if keeps_up && may_be_in_sync => SyncStage::Announced,
                SyncStage::Published if progress.confirmed_offset >= offset => SyncStage::Member,
                SyncStage::Published => SyncStage::CatchingUp(offset),
                SyncStage::CatchingUp(barrier) if progress.confirmed_offset >= barrier => {
                    SyncStage::Member
                }
                stage => stage,
            };
            if replica.stage != before {
                self.mark_changed();
            }
        }
        self.drop_lagging_replicas();
    }

    /// Starts to remove the replicas that hold writes back.
    pub(super) fn drop_lagging_replicas(&mut self) {
        let blocks_writes = |(&id, replica): (&NodeId, &TrackedReplica)| {
            let is_stalled = self.since(replica.checkpoint_at) > self.config.node_timeout;
            let is_awaited = !matches!(replica.stage, SyncStage::Trailing | SyncStage::Leaving);
            (is_awaited && (is_stalled || !self.may_be_in_sync(id))).then_some(id)
        };
        let blocking: Vec<_> = self.in_sync.replicas.iter().filter_map(blocks_writes).collect();
        for id in blocking {
            let was_proposed = self.listed().contains(&id);
            if let Some(replica) = self.in_sync.replicas.get_mut(&id) {
                let may_be_listed = replica.stage == SyncStage::Member && was_proposed;
                replica.stage =
                    if may_be_listed { SyncStage::Leaving } else { SyncStage::Trailing };
                self.mark_changed();
            }
        }
        let nodes = &self.nodes;
        let replicas = &mut self.in_sync.replicas;
        replicas.retain(|&id, replica| replica.stage != SyncStage::Trailing || nodes.contains(id));
    }

    fn listed(&self) -> &[NodeId] {
        let record = self.record().filter(|_| !self.in_sync.list_is_stale);
        record.and_then(|record| record.in_sync.as_deref()).unwrap_or_default()
    }

    fn may_be_in_sync(&self, id: NodeId) -> bool {
        self.nodes.get(id).is_some_and(|node| {
            let has_no_copy = node.reported.boot.is_some()
                && matches!(node.reported.holding, Holding::Loading | Holding::Nothing);
            node.shard == self.me().shard
                && !node.is_suspected()
                && !node.is_redis()
                && !node.reported.stopping
                && !has_no_copy
        })
    }

    pub(super) fn draft_members(&self) -> Option<Vec<NodeId>> {
        if self.config.durability != Durability::Replicated {
            return None;
        }
        // A predecessor's members hold every write that it acknowledged.
        let is_inherited =
            |&id: &NodeId| self.in_sync.stage(id).is_none() && self.may_be_in_sync(id);
        let inherited = self.listed().iter().copied().filter(is_inherited);
        let tracked = self.in_sync.replicas.iter().filter(|(_, f)| f.stage == SyncStage::Member);
        let mut members: Vec<_> =
            tracked.map(|(&id, _)| id).chain(inherited).chain([self.id()]).collect();
        members.sort_unstable();
        members.dedup();
        Some(members)
    }

    pub(super) fn on_members_committed(&mut self, record: &Record, previous: Option<&Record>) {
        self.in_sync.are_recorded = record.in_sync.is_some() && !self.in_sync.list_is_stale;
        for (&id, replica) in &mut self.in_sync.replicas {
            if replica.stage == SyncStage::Leaving && !record.lists(id) {
                replica.stage = SyncStage::Trailing;
            }
        }
        if let Some(members) = &record.in_sync
            && previous.is_none_or(|previous| previous.in_sync != record.in_sync)
        {
            let members: Vec<_> = members.iter().map(NodeId::to_string).collect();
            self.log_info(format!("The in-sync copies are now {}", members.join(", ")));
        }
    }

    pub(super) fn acknowledge(&self) -> AckPolicy {
        if self.config.durability == Durability::Async || !self.me().is_master() {
            return AckPolicy::AtOnce;
        }
        if !self.in_sync.are_recorded {
            let has_keys_to_guard = !self.me().slots.is_empty();
            return if has_keys_to_guard { AckPolicy::NotYet } else { AckPolicy::AtOnce };
        }
        let replicas = self.in_sync.replicas.iter();
        let awaited = replicas.filter(|(_, replica)| replica.stage != SyncStage::Trailing);
        let awaited: Vec<_> = awaited.map(|(&id, _)| id).collect();
        debug_assert!(self.proposer.committed.is_some(), "replies leave before a record is stored");
        let in_sync = awaited.iter().filter(|&&id| self.is_in_sync(id)).count();
        AckPolicy::Confirmed { in_sync, awaited }
    }

    /// A record that is only proposed does not count: the replica could not be elected on it.
    pub(super) fn is_in_sync(&self, replica: NodeId) -> bool {
        self.in_sync.are_recorded
            && self.in_sync.stage(replica) == Some(SyncStage::Member)
            && self.proposer.committed.as_ref().is_some_and(|record| record.lists(replica))
    }
}
