//! Becoming a master or a replica, and telling the data path.

use super::Cluster;
use super::nodes::ClusterNode;
use super::send::Audience;
use crate::{
    DataEpoch, DataPosition, DataStatus, Effect, Epoch, Holding, Millis, NodeFlags, NodeId,
    ShardId, SlotSet,
};

/// A replica migrates to a master only after that has had none for this long: it may be
/// mid-failover.
const REPLICA_MIGRATION_DELAY: Millis = 5_000;

pub(super) struct RoleState {
    /// What the data path was last told.
    data_role: DataRole,
    /// Slots whose keys must go, once this node is serving as a master.
    to_drop: SlotSet,
    /// The master that took this shard's last slot.
    drained_into: Option<NodeId>,
    pub last_streaming: Millis,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum DataRole {
    Nothing,
    Lead,
    Follow(NodeId),
}

impl RoleState {
    pub fn new(now: Millis) -> Self {
        Self {
            data_role: DataRole::Nothing,
            to_drop: SlotSet::new(),
            drained_into: None,
            last_streaming: now,
        }
    }

    pub fn is_leading(&self) -> bool {
        self.data_role == DataRole::Lead
    }
}

impl Cluster {
    pub(super) fn observe_data(&mut self, data: DataStatus) {
        // What peers are told at once. The offset changes too often, and waits for a heartbeat.
        let summary = |holding: Holding| {
            (holding == Holding::Loading, holding.position().map(|p| p.epoch), holding.is_intact())
        };
        let had_copy = self.holding().position().is_some();
        let (before, was_electable) = (summary(self.holding()), self.electable().is_some());
        self.data = data;
        if self.data.streaming_from.is_some() && self.data.streaming_from == self.me().master {
            self.role_state.last_streaming = self.now;
            if self.slotwise.foreign_data && self.data.holding.position().is_some() {
                self.slotwise.foreign_data = false;
                self.mark_dirty();
            }
        }
        if self.electable().is_some() != was_electable {
            self.mark_changed();
        }
        if summary(self.holding()) != before {
            self.mark_changed();
            let gained_or_lost_copy = self.holding().position().is_some() != had_copy;
            self.announce(if gained_or_lost_copy { Audience::Everyone } else { Audience::Shard });
        }
        self.track_replicas();
    }

    pub(super) fn apply_role(&mut self) {
        if self.data.holding == Holding::Loading || self.hold.is_some() {
            return;
        }
        let wanted = self.me().master.map_or(DataRole::Lead, DataRole::Follow);
        if std::mem::replace(&mut self.role_state.data_role, wanted) != wanted {
            self.data.streaming_from = None;
            self.data.replicas.clear();
            match self.me().master {
                Some(master) => self.emit(Effect::Follow { master }),
                None => self.begin_history(),
            }
            self.mark_changed();
        }
        if self.role_state.is_leading() && !self.role_state.to_drop.is_empty() {
            let importing = self.importing.keys().copied().collect();
            let kept = self.me().slots.union(&importing).union(&self.incoming_slots());
            let dropped = std::mem::take(&mut self.role_state.to_drop).difference(&kept);
            if !dropped.is_empty() {
                debug_assert!(!dropped.intersects(&self.me().slots));
                self.emit(Effect::DropKeys(dropped));
            }
        }
    }

    fn begin_history(&mut self) {
        debug_assert!(self.hold.is_none() && self.data.holding != Holding::Loading);
        let own = self.holding().position().unwrap_or_default();
        let min_position =
            self.record().map(|record| record.min_position.epoch).unwrap_or_default();
        let latest = own.epoch.max(min_position).max(self.slotwise.data_epoch);
        let epoch = DataEpoch::of(self.me().config_epoch).max(latest.next());
        self.slotwise.data_epoch = epoch;
        self.slotwise.foreign_data = false;
        self.data.holding = Holding::Copy { position: DataPosition { epoch, ..own }, intact: true };
        self.role_state.to_drop = self.role_state.to_drop.union(&self.given_away());
        self.mark_dirty();
        self.emit(Effect::Lead { epoch });
    }

    /// Slots that may have moved away while their keys stayed, because of a crash. Offered slots
    /// count too: this node may have heard the target's claim while it was a replica.
    fn given_away(&self) -> SlotSet {
        let Some(record) = self.record() else { return SlotSet::new() };
        let offered = record.offer.as_ref().map(|offer| offer.slots.clone());
        record.ceded.difference(&record.returning).union(&offered.unwrap_or_default())
    }

    /// Takes over this shard, in an epoch that was won or, for a TAKEOVER, simply taken.
    pub(super) fn promote(&mut self, epoch: Epoch) {
        let Some(old) = self.my_master() else { return };
        let (old_id, leftover) = (old.id, old.slots.clone());
        let ceded = self.record().map(|record| record.ceded.clone()).unwrap_or_default();
        let slots = old.claimed().difference(&ceded).union(&self.recorded_slots());
        self.reset_role_state();
        let me = self.nodes.me_mut();
        me.make_master();
        me.config_epoch = epoch;
        self.unassign(&leftover.intersection(&ceded));
        self.assign(self.id(), &slots);
        self.inherit_transfer();
        self.counters.failovers += 1;
        self.apply_role();
        self.announce(Audience::Everyone);
        self.log_warning(format!("This node replaces {old_id} as master, in epoch {epoch}"));
    }

    /// The slots in this shard's record, except those that have since gone to another shard.
    pub(super) fn recorded_slots(&self) -> SlotSet {
        let Some(record) = self.record() else { return SlotSet::new() };
        let offered = record.offer.as_ref().map(|offer| (&offer.slots, offer.opened.ballot));
        let mut slots = record.slots.clone();
        for (contested, epoch) in offered.into_iter().chain([(&record.slots, record.stamp.ballot)])
        {
            for owner in self.newer_owners(contested, epoch) {
                if owner.shard != self.me().shard {
                    slots = slots.difference(&owner.claimed().intersection(contested));
                }
            }
        }
        slots
    }

    /// Becomes a replica. Unless `master` succeeds this shard's master, this node's data is no copy
    /// of the new shard.
    pub(super) fn follow(&mut self, master: NodeId, is_successor: bool) {
        debug_assert_ne!(master, self.id());
        let Some(shard) = self.nodes.get(master).map(|node| node.shard) else { return };
        if self.role_state.is_leading() {
            self.role_state.last_streaming = self.now;
        }
        self.reset_role_state();
        let me = self.nodes.me_mut();
        let leftover = me.make_replica(Some(master));
        me.shard = shard;
        self.adopt_replica(master, if is_successor { leftover } else { SlotSet::new() });
        self.slotwise.foreign_data |= !is_successor;
        self.mark_dirty();
        self.apply_role();
        self.end_handover(master);
        self.announce(Audience::Everyone);
        self.log_info(format!("This node now replicates {master}"));
    }

    /// Forgets everything that belonged to the role that is ending.
    pub(super) fn reset_role_state(&mut self) {
        self.abandon_election();
        self.campaign = Default::default();
        self.handover.cancel_manual_failover();
        self.hold = None;
        self.proposer = Default::default();
        self.in_sync = Default::default();
        self.transfer = None;
        self.incoming = Default::default();
        self.slotwise.ballot = None;
        self.migrating.clear();
        self.importing.clear();
        self.role_state = RoleState {
            last_streaming: self.role_state.last_streaming,
            ..RoleState::new(self.now)
        };
    }

    /// Another shard has taken `lost` from this one. `drained_into` is its master, if this shard
    /// has no slot left.
    pub(super) fn on_slots_lost(&mut self, lost: &SlotSet, drained_into: Option<NodeId>) {
        if self.me().is_master() {
            self.role_state.to_drop = self.role_state.to_drop.union(lost);
            self.announce(Audience::Shard);
        }
        if let Some(new_owner) = drained_into {
            self.on_drained(new_owner);
        }
    }

    /// This shard has lost its last slot. A Slotwise master may be importing again, so its replicas
    /// leave only when it does.
    pub(super) fn on_drained(&mut self, new_owner: NodeId) {
        let waits_for_master = self.my_master().is_some_and(|master| !master.is_redis());
        let leaves = self.config.allow_replica_migration && !waits_for_master;
        self.role_state.drained_into = leaves.then_some(new_owner);
    }

    /// Finds out from the table and the ledger whether this node should follow someone else.
    pub(super) fn follow_the_shards_master(&mut self) {
        self.learn_master_from_record();
        self.join_the_masters_shard();
        self.leave_a_dissolved_shard();
        let (me, master) = (self.me(), self.shard_master());
        let shard_peers = self.shard_peers().filter(|peer| peer.is_master() && !peer.is_redis());
        let newest = shard_peers.max_by_key(|peer| peer.config_epoch);
        let masters_master =
            master.master.filter(|&id| id != me.id).and_then(|id| self.nodes.get(id));

        if let Some(successor) = newest.filter(|peer| peer.config_epoch > master.config_epoch) {
            self.follow(successor.id, true);
        } else if let Some(masters_master) = masters_master.filter(|node| node.is_master()) {
            self.follow(masters_master.id, masters_master.shard == me.shard);
        } else if let Some(new_owner) = self.role_state.drained_into {
            if !master.slots.is_empty() {
                self.role_state.drained_into = None;
            } else if self.has_left_the_voters()
                && self.nodes.get(new_owner).is_some_and(ClusterNode::is_master)
            {
                self.follow(new_owner, false);
            }
        }
        self.refresh_topology();
    }

    fn learn_master_from_record(&mut self) {
        let Some(record) = self.record() else { return };
        let (writer, ballot) = (record.master, record.stamp.ballot);
        let is_current =
            |node: &ClusterNode| node.shard == self.me().shard && node.config_epoch < ballot;
        if self.nodes.get(writer).is_some_and(is_current) {
            let offered = record.offer.as_ref().map(|offer| offer.slots.clone());
            let claimed = self.recorded_slots().difference(&offered.unwrap_or_default());
            self.apply_update(writer, ballot, &claimed);
            self.refresh_topology();
        }
    }

    /// This node's master may have moved to another shard while this node could not follow it.
    fn join_the_masters_shard(&mut self) {
        let master = self.my_master().filter(|master| master.is_master());
        let Some(master) = master.filter(|master| master.shard != self.me().shard) else { return };
        let (shard, is_slotwise) = (master.shard, master.is_slotwise());
        self.slotwise.foreign_data |= is_slotwise;
        self.nodes.me_mut().shard = shard;
        self.mark_dirty();
        self.refresh_topology();
        self.announce(Audience::Everyone);
    }

    /// While this master was down, its successor gave up every slot and joined another shard. The
    /// voters would never store a record from this node again, so it starts a new shard.
    fn leave_a_dissolved_shard(&mut self) {
        let (me, Some(record)) = (self.me(), self.record()) else { return };
        let is_dissolved = !record.voting
            && record.stamp.ballot > me.config_epoch
            && self.nodes.get(record.master).is_some_and(|writer| writer.shard != me.shard);
        if is_dissolved && self.role_state.is_leading() && me.slots.is_empty() {
            let to_drop = self.role_state.to_drop.union(&self.given_away());
            self.reset_role_state();
            self.role_state.to_drop = to_drop;
            self.nodes.me_mut().shard = ShardId::random(&mut self.rng);
            self.mark_dirty();
            self.refresh_topology();
            self.apply_role();
            self.announce(Audience::Everyone);
        }
    }

    fn has_left_the_voters(&self) -> bool {
        self.record().is_none_or(|record| {
            !record.voting && (!self.me().is_master() || self.proposer.is_committed(record.stamp))
        })
    }

    /// Replica migration: moves to a master that has no replica, if this node is first in line.
    pub(super) fn consider_replica_migration(&mut self) {
        let Some(my_master) = self.me().master else { return };
        if !self.config.allow_replica_migration || self.handover.is_busy() {
            return;
        }
        let (me, now, i_have_a_copy) = (self.id(), self.now, self.holding().position().is_some());
        let mut working = std::collections::BTreeMap::<NodeId, Vec<NodeId>>::new();
        for node in self.nodes.all().iter().filter(|node| !node.has_failed()) {
            let has_copy = if node.id == me { i_have_a_copy } else { node.has_copy() };
            if let Some(master) = node.master {
                // A replica that is still syncing keeps its master from being orphaned, but does
                // not count towards the migration barrier.
                let copies = working.entry(master).or_default();
                copies.extend((has_copy || node.is_redis()).then_some(node.id));
            }
        }
        let mut target = None;
        for node in self.nodes.all_mut() {
            let is_orphaned = node.flags.contains(NodeFlags::MASTER | NodeFlags::MIGRATE_TO)
                && !node.has_failed()
                && !node.slots.is_empty()
                && !working.contains_key(&node.id);
            node.orphaned_since = is_orphaned.then(|| node.orphaned_since.unwrap_or(now));
            if node.orphaned_since.is_some_and(|since| now - since > REPLICA_MIGRATION_DELAY) {
                target = target.or(Some(node.id));
            }
        }
        let Some(target) = target.filter(|_| self.health.ok) else { return };
        let most = working.values().map(Vec::len).max().unwrap_or_default();
        let first_in_line = working.values().filter(|copies| copies.len() == most).flatten().min();
        if most > self.config.migration_barrier && first_in_line == Some(&me) {
            self.log_info(format!("Leaving {my_master} for {target}, which has no replica"));
            self.follow(target, false);
        }
    }
}
