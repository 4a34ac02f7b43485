//! Who owns which slots: claims, corrections and epochs.

use super::Cluster;
use super::receive::Envelope;
use super::send::Audience;
use crate::{Body, Epoch, NodeFlags, NodeId, ShardId, SlotSet};

impl Cluster {
    pub(super) fn learn_role_and_slots(&mut self, frame: Envelope) {
        match frame.header.master {
            Some(master) => self.learn_replica(frame, master),
            None => self.learn_master(frame),
        }
        self.correct_stale_claim(frame);
    }

    fn learn_master(&mut self, frame: Envelope) {
        let Envelope { from, header, .. } = frame;
        let Some(node) = self.nodes.get(from) else { return };
        if node.is_master() && header.config_epoch < node.config_epoch {
            return;
        }
        let former_master = node.master.and_then(|master| self.nodes.get(master));
        // A Redis replica that turns master without its master's slots was reset.
        let was_reset = former_master.is_some() && header.slots.is_empty();
        if let Some(node) = self.nodes.get_mut(from)
            && (!node.is_master() || node.config_epoch != header.config_epoch)
        {
            node.make_master();
            node.config_epoch = header.config_epoch;
            node.voted_against = None;
            self.mark_dirty();
        }
        match frame.status {
            Some(status) => self.set_shard(from, status.shard),
            None if was_reset => {
                let shard = ShardId::random(&mut self.rng);
                self.set_shard(from, shard);
            }
            None => {}
        }
        self.apply_claim(from, &header.slots, true);
        self.resolve_epoch_collision(from, header.config_epoch);
    }

    fn learn_replica(&mut self, frame: Envelope, master: NodeId) {
        let Envelope { from, header, .. } = frame;
        let Some(node) = self.nodes.get(from).filter(|_| master != from) else { return };
        let known_master = self.nodes.get(master).map(|master| (master.id, master.shard));
        let shard = frame.status.map(|status| status.shard).or(known_master.map(|known| known.1));
        let stays_in_shard = shard == Some(node.shard);
        let predates_its_election = node.is_master()
            && stays_in_shard
            && header.config_epoch < node.config_epoch
            && header.current_epoch <= node.config_epoch;
        if predates_its_election {
            return;
        }
        let master = known_master.map(|known| known.0);
        if node.flags.contains(NodeFlags::REPLICA) && node.master == master {
            if let Some(shard) = shard {
                self.set_shard(from, shard);
            }
            return;
        }

        // A deposed master's header may be the first news of its successor's claim.
        if let Some(master) = master.filter(|_| stays_in_shard) {
            self.apply_update(master, header.config_epoch, &header.slots);
        }
        let Some(node) = self.nodes.get_mut(from) else { return };
        let leftover = node.make_replica(master);
        node.shard = shard.unwrap_or(node.shard);
        if let Some(master) = master {
            self.adopt_replica(master, if stays_in_shard { leftover } else { SlotSet::new() });
        }
        self.mark_dirty();
    }

    /// Marks `master` as having a replica, and routes `leftover` to it as slots that it does not
    /// claim. A deposed master's slots thus go to its successor until someone claims them.
    pub(super) fn adopt_replica(&mut self, master: NodeId, leftover: SlotSet) {
        let me = self.id();
        let Some(master) = self.nodes.get_mut(master).filter(|node| node.is_master()) else {
            return;
        };
        master.flags.insert(NodeFlags::MIGRATE_TO);
        if master.id != me {
            master.slots = master.slots.union(&leftover);
            master.disowned = master.disowned.union(&leftover);
        }
    }

    pub(super) fn set_shard(&mut self, id: NodeId, shard: ShardId) {
        let Some(node) = self.nodes.get_mut(id).filter(|node| node.shard != shard) else { return };
        node.shard = shard;
        let (is_master, is_slotwise) = (node.is_master(), node.is_slotwise());
        if is_master {
            let replicas = self.nodes.all_mut().iter_mut().filter(|node| node.master == Some(id));
            replicas.filter(|replica| !replica.is_slotwise()).for_each(|node| node.shard = shard);
            // A Slotwise master changes its shard only by a reset, which ends its history.
            self.slotwise.foreign_data |= is_slotwise && self.me().master == Some(id);
        }
        self.mark_dirty();
    }

    /// Applies a third node's report of a master's claim, as in an `UPDATE`.
    pub(super) fn apply_update(&mut self, id: NodeId, epoch: Epoch, slots: &SlotSet) {
        let me = self.id();
        let Some(node) = self.nodes.get_mut(id).filter(|node| node.id != me) else { return };
        if epoch > node.config_epoch && !node.in_handshake() {
            node.make_master();
            node.config_epoch = epoch;
            node.voted_against = None;
            self.raise_current_epoch(epoch);
            self.mark_dirty();
            self.apply_claim(id, slots, true);
        } else if epoch == node.config_epoch && node.is_master() {
            let news = slots.difference(&node.slots);
            self.apply_claim(id, &news, false);
        }
    }

    /// Gives `claimant` those of `slots` that nobody else claims with an equal or higher epoch.
    fn apply_claim(&mut self, claimant: NodeId, slots: &SlotSet, is_whole_claim: bool) {
        let Some(node) = self.nodes.get_mut(claimant) else { return };
        if node.disowned.is_empty() && node.slots == *slots {
            return;
        }
        let (epoch, shard) = (node.config_epoch, node.shard);
        let (is_slotwise, is_redis) = (node.is_slotwise(), node.is_redis());
        let mut won = slots.difference(&node.slots);
        let disowned = node.slots.difference(slots);
        if is_whole_claim && disowned != node.disowned {
            node.disowned = disowned;
            self.mark_dirty();
        }
        // Only `CLUSTER SETSLOT` changes the owner of a slot that is being imported.
        if !self.importing.is_empty() {
            won = won.difference(&self.importing.keys().copied().collect());
        }
        let me = self.id();
        for owner in self.nodes.all() {
            if won.is_empty() {
                return;
            }
            if owner.config_epoch >= epoch {
                won = won.difference(&owner.claimed());
            }
            if owner.id == me && self.offered_slots_epoch(shard) >= epoch {
                won = won.difference(&owner.disowned);
            }
        }
        if won.is_empty() {
            return;
        }

        let master = self.shard_master();
        let lost = master.slots.intersection(&won);
        let is_emptied = !lost.is_empty() && lost == master.slots;
        // A Redis node may not name its shard. It is taken for this shard's new master if it claims
        // exactly the slots that this shard had.
        let shards_are_known = is_slotwise && (master.id == me || master.is_slotwise());
        let is_successor = if shards_are_known {
            shard == self.me().shard
        } else {
            let claims_exactly_ours =
                (is_redis || master.is_redis()) && is_whole_claim && lost == *slots;
            is_emptied && (shard == self.me().shard || claims_exactly_ours)
        };
        let is_deposed = is_successor && master.id != claimant && epoch > master.config_epoch;
        self.assign(claimant, &won);
        if is_deposed {
            self.follow(claimant, true);
        } else if !lost.is_empty() {
            self.on_slots_lost(&lost, is_emptied.then_some(claimant));
        }
    }

    /// Routes `slots` to `owner`, whoever had them.
    pub(super) fn assign(&mut self, owner: NodeId, slots: &SlotSet) {
        let has_replicas = self.nodes.all().iter().any(|node| node.master.is_some());
        self.unassign(slots);
        if let Some(node) = self.nodes.get_mut(owner) {
            if node.slots.is_empty() && !slots.is_empty() && has_replicas {
                node.flags.insert(NodeFlags::MIGRATE_TO);
            }
            node.slots = node.slots.union(slots);
        }
    }

    pub(super) fn unassign(&mut self, slots: &SlotSet) {
        for node in self.nodes.all_mut().iter_mut().filter(|node| !node.slots.is_empty()) {
            node.give_up(slots);
        }
        self.mark_dirty();
    }

    /// Tells a sender that claims slots with an outdated epoch who owns them.
    fn correct_stale_claim(&mut self, frame: Envelope) {
        let header = frame.header;
        let spoken_for = self.nodes.get(header.master.unwrap_or(frame.from));
        let agrees = spoken_for.is_some_and(|node| {
            node.config_epoch <= header.config_epoch && node.slots == header.slots
        });
        if agrees || header.slots.is_empty() {
            return;
        }
        let corrections: Vec<_> = self
            .newer_owners(&header.slots, header.config_epoch)
            .filter(|owner| owner.id != frame.from)
            .map(|owner| Body::Update {
                node: owner.id,
                config_epoch: owner.config_epoch,
                slots: owner.claimed(),
            })
            .collect();
        for update in corrections {
            self.reply(frame, update);
        }
    }

    /// The nodes that claim any of `slots` with an epoch above `epoch`.
    pub(super) fn newer_owners<'a>(
        &'a self,
        slots: &'a SlotSet,
        epoch: Epoch,
    ) -> impl Iterator<Item = &'a super::ClusterNode> {
        let newer = self.nodes.all().iter().filter(move |node| node.config_epoch > epoch);
        newer.filter(|node| node.slots.intersects(slots) && node.claimed().intersects(slots))
    }

    /// Of two masters with one epoch, the one with the smaller ID takes a new one.
    fn resolve_epoch_collision(&mut self, other: NodeId, epoch: Epoch) {
        if !self.role_state.is_leading() || self.me().config_epoch != epoch || self.id() > other {
            return;
        }
        self.refresh_topology();
        if self.topology.shard_peers.is_empty() || self.topology.has_redis_voter {
            self.bump_epoch();
        } else {
            // Take it by a vote. A master that was replaced without knowing must not outrank its
            // successor.
            self.campaign.must_exceed(epoch);
        }
    }

    /// Takes a new epoch without a vote.
    pub(super) fn bump_epoch(&mut self) {
        self.raise_current_epoch(self.current_epoch.next());
        self.nodes.me_mut().config_epoch = self.current_epoch;
        self.mark_dirty();
    }

    /// As `bump_epoch`, unless this node's epoch is the highest already. Says whether it bumped.
    pub(super) fn bump_epoch_if_needed(&mut self) -> bool {
        let mine = self.me().config_epoch;
        let is_needed = mine == Epoch::ZERO || mine != self.current_epoch;
        if is_needed {
            self.bump_epoch();
            self.announce(Audience::Everyone);
        }
        is_needed
    }
}
