//! Becoming a master or a replica, and telling the data path.

use super::Cluster;
use super::nodes::Node;
use super::send::Audience;
use crate::{
    DataEpoch, DataStatus, Effect, Epoch, Holding, Millis, NodeFlags, NodeId, Position, ShardId,
    SlotSet,
};

/// A master must be without replicas for this long before it is lent one: it may be mid-failover.
const REPLICA_MIGRATION_DELAY: Millis = 5_000;

pub(super) struct Duty {
    /// What the data path was last told.
    told: Told,
    /// Slots whose keys must go, once this node is serving as a master.
    to_drop: SlotSet,
    /// The master that took this shard's last slot.
    drained_into: Option<NodeId>,
    pub last_streaming: Millis,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Told {
    Nothing,
    Lead,
    Follow(NodeId),
}

impl Duty {
    pub fn new(now: Millis) -> Self {
        Self {
            told: Told::Nothing,
            to_drop: SlotSet::new(),
            drained_into: None,
            last_streaming: now,
        }
    }

    pub fn is_leading(&self) -> bool {
        self.told == Told::Lead
    }
}

impl Cluster {
    pub(super) fn observe_data(&mut self, data: DataStatus) {
        let summary = |holding: Holding| {
            (holding == Holding::Loading, holding.position().map(|p| p.epoch), holding.is_intact())
        };
        let (before, was_electable) = (summary(self.holding()), self.electable().is_some());
        self.data = data;
        if self.data.streaming_from.is_some() && self.data.streaming_from == self.me().master {
            self.duty.last_streaming = self.now;
            if self.native.foreign_data && self.data.holding.position().is_some() {
                self.native.foreign_data = false;
                self.save();
            }
        }
        if self.electable().is_some() != was_electable {
            self.touch();
        }
        let after = summary(self.holding());
        if after != before {
            self.touch();
            let gained_or_lost_copy = after.1.is_some() != before.1.is_some();
            self.announce(if gained_or_lost_copy { Audience::Everyone } else { Audience::Mates });
        }
        self.track_followers();
    }

    pub(super) fn instruct_data_path(&mut self) {
        if self.data.holding == Holding::Loading || self.hold.is_some() {
            return;
        }
        let wanted = self.me().master.map_or(Told::Lead, Told::Follow);
        if std::mem::replace(&mut self.duty.told, wanted) != wanted {
            self.data.streaming_from = None;
            self.data.replicas.clear();
            match self.me().master {
                Some(master) => self.emit(Effect::Follow { master }),
                None => self.begin_history(),
            }
            self.touch();
        }
        if self.duty.is_leading() && !self.duty.to_drop.is_empty() {
            let importing = self.importing.keys().copied().collect();
            let kept = self.me().slots.union(&importing).union(&self.arrivals_in_progress());
            let dropped = std::mem::take(&mut self.duty.to_drop).difference(&kept);
            if !dropped.is_empty() {
                self.emit(Effect::DropKeys(dropped));
            }
        }
    }

    fn begin_history(&mut self) {
        let own = self.holding().position().unwrap_or_default();
        let floor = self.record().map(|record| record.floor.epoch).unwrap_or_default();
        let latest = own.epoch.max(floor).max(self.native.data_epoch);
        let epoch = DataEpoch::of(self.me().config_epoch).max(latest.next());
        self.native.data_epoch = epoch;
        self.native.foreign_data = false;
        self.data.holding = Holding::Copy { position: Position { epoch, ..own }, intact: true };
        self.duty.to_drop = self.duty.to_drop.union(&self.given_away());
        self.save();
        self.emit(Effect::Lead { epoch });
    }

    /// Slots whose keys may have outlived their move, through a crash at the wrong moment. Those on
    /// offer count too, since the target's claim may have come before this master's reign.
    fn given_away(&self) -> SlotSet {
        let Some(record) = self.record() else { return SlotSet::new() };
        let offered = record.outgoing.as_ref().map(|offer| offer.slots.clone());
        record.ceded.difference(&record.returning).union(&offered.unwrap_or_default())
    }

    /// Takes over this shard, under an epoch that the caller has won or seized.
    pub(super) fn promote(&mut self, epoch: Epoch) {
        let Some(old) = self.my_master() else { return };
        let (old_id, leftover) = (old.id, old.slots.clone());
        let ceded = self.record().map(|record| record.ceded.clone()).unwrap_or_default();
        let slots = old.claimed().difference(&ceded).union(&self.recorded_slots());
        self.drop_duties();
        let me = self.nodes.me_mut();
        me.make_master();
        me.config_epoch = epoch;
        self.unassign(&leftover.intersection(&ceded));
        self.assign(self.id(), &slots);
        self.inherit_departure();
        self.counters.failovers += 1;
        self.instruct_data_path();
        self.announce(Audience::Everyone);
        self.warn(format!("This node replaces {old_id} as master, in epoch {epoch}"));
    }

    /// The slots in this shard's record, but for those that have since gone to another shard.
    pub(super) fn recorded_slots(&self) -> SlotSet {
        let Some(record) = self.record() else { return SlotSet::new() };
        let offered = record.outgoing.as_ref().map(|offer| (&offer.slots, offer.opened.ballot));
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

    /// Becomes a replica. Unless `master` succeeds this shard's master, the data is no copy of its.
    pub(super) fn follow(&mut self, master: NodeId, is_successor: bool) {
        let Some(shard) = self.nodes.get(master).map(|node| node.shard) else { return };
        if self.duty.is_leading() {
            self.duty.last_streaming = self.now;
        }
        self.drop_duties();
        let me = self.nodes.me_mut();
        let leftover = me.make_replica(Some(master));
        me.shard = shard;
        self.adopt_replica(master, if is_successor { leftover } else { SlotSet::new() });
        self.native.foreign_data |= !is_successor;
        self.save();
        self.instruct_data_path();
        self.end_handover(master);
        self.announce(Audience::Everyone);
        self.inform(format!("This node now replicates {master}"));
    }

    /// Forgets everything that belonged to the role that is ending.
    pub(super) fn drop_duties(&mut self) {
        self.abandon_poll();
        self.campaign = Default::default();
        self.handover.cancel_manual_failover();
        self.hold = None;
        self.register = Default::default();
        self.followers = Default::default();
        self.departure = None;
        self.arrivals = Default::default();
        self.native.ballot = None;
        self.migrating.clear();
        self.importing.clear();
        self.duty = Duty { last_streaming: self.duty.last_streaming, ..Duty::new(self.now) };
    }

    /// Another shard has taken `lost` from this one.
    pub(super) fn on_slots_lost(&mut self, lost: &SlotSet, taker: NodeId, is_emptied: bool) {
        if self.me().is_master() {
            self.duty.to_drop = self.duty.to_drop.union(lost);
            self.announce(Audience::Mates);
        }
        if is_emptied {
            self.on_drained(taker);
        }
    }

    /// A Slotwise master may be importing again, so its replicas leave only when it does.
    pub(super) fn on_drained(&mut self, taker: NodeId) {
        let decides = self.my_master().is_none_or(Node::is_redis);
        self.duty.drained_into = (decides && self.config.allow_replica_migration).then_some(taker);
    }

    /// Finds out from the table and the ledger whether this node should follow someone else.
    pub(super) fn follow_the_shards_master(&mut self) {
        self.learn_master_from_record();
        self.join_the_masters_shard();
        self.leave_a_dissolved_shard();
        let (me, master) = (self.me(), self.shard_master());
        let mates = self.mates().filter(|mate| mate.is_master() && !mate.is_redis());
        let newest = mates.max_by_key(|mate| mate.config_epoch);
        let grandmaster = master.master.filter(|&id| id != me.id).and_then(|id| self.nodes.get(id));

        if let Some(successor) = newest.filter(|mate| mate.config_epoch > master.config_epoch) {
            self.follow(successor.id, true);
        } else if let Some(grandmaster) = grandmaster.filter(|node| node.is_master()) {
            self.follow(grandmaster.id, grandmaster.shard == me.shard);
        } else if let Some(taker) = self.duty.drained_into {
            if !master.slots.is_empty() {
                self.duty.drained_into = None;
            } else if self.has_left_the_voters()
                && self.nodes.get(taker).is_some_and(Node::is_master)
            {
                self.follow(taker, false);
            }
        }
        self.refresh_census();
    }

    fn learn_master_from_record(&mut self) {
        let Some(record) = self.record() else { return };
        let (writer, ballot) = (record.master, record.stamp.ballot);
        let is_news = |node: &Node| node.shard == self.me().shard && node.config_epoch < ballot;
        if self.nodes.get(writer).is_some_and(is_news) {
            let offered = record.outgoing.as_ref().map(|offer| offer.slots.clone());
            let claimed = self.recorded_slots().difference(&offered.unwrap_or_default());
            self.learn_second_hand(writer, ballot, &claimed);
            self.refresh_census();
        }
    }

    /// A master that was first heard of second hand may have been placed in its former shard.
    fn join_the_masters_shard(&mut self) {
        let master = self.my_master().filter(|master| master.is_master());
        let Some(master) = master.filter(|master| master.shard != self.me().shard) else { return };
        let (shard, is_native) = (master.shard, master.is_native());
        self.native.foreign_data |= is_native;
        self.nodes.me_mut().shard = shard;
        self.save();
        self.refresh_census();
        self.announce(Audience::Everyone);
    }

    /// While this master was away, its successor gave up every slot and went to another shard.
    /// Nobody is left to follow, and the voters would never take a record from this node again.
    fn leave_a_dissolved_shard(&mut self) {
        let (me, Some(record)) = (self.me(), self.record()) else { return };
        let is_dissolved = !record.voting
            && record.stamp.ballot > me.config_epoch
            && self.nodes.get(record.master).is_some_and(|writer| writer.shard != me.shard);
        if is_dissolved && self.duty.is_leading() && me.slots.is_empty() {
            let to_drop = self.duty.to_drop.union(&self.given_away());
            self.drop_duties();
            self.duty.to_drop = to_drop;
            self.nodes.me_mut().shard = ShardId::random(&mut self.rng);
            self.save();
            self.refresh_census();
            self.instruct_data_path();
            self.announce(Audience::Everyone);
        }
    }

    fn has_left_the_voters(&self) -> bool {
        self.record().is_none_or(|record| {
            !record.voting && (!self.me().is_master() || self.register.is_committed(record.stamp))
        })
    }

    /// Moves to a master that has lost its replicas, if this one is the best placed to go.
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
                // One that is still syncing ends an orphanhood, but cannot stand in for a leaver.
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
            self.inform(format!("Leaving {my_master} for {target}, which has no replica"));
            self.follow(target, false);
        }
    }
}
