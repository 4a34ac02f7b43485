//! Carrying out administrative commands.

use super::Cluster;
use super::membership::BLACKLIST_TIME;
use super::nodes::{ClusterNode, NodeTable};
use super::send::Audience;
use crate::{
    Address, ClusterCommand, ClusterConfig, ClusterError, ClusterReply, Durability, Epoch,
    FailoverMode, Holding, Millis, NodeFlags, NodeId, ShardId, Slot, SlotSet, SlotwiseState,
};

impl Cluster {
    /// The reply must wait until the next output has been carried out.
    pub fn command(
        &mut self,
        command: ClusterCommand,
        now: Millis,
    ) -> Result<ClusterReply, ClusterError> {
        self.now = self.now.max(now);
        self.refresh_topology();
        match command {
            ClusterCommand::Meet(address) => self.meet(address)?,
            ClusterCommand::AddSlots(slots) => self.add_slots(&slots)?,
            ClusterCommand::DelSlots(slots) => self.delete_slots(&slots)?,
            ClusterCommand::FlushSlots { has_keys: true } => {
                return Err(ClusterError::FlushWithKeys);
            }
            ClusterCommand::FlushSlots { .. } => self.release_slots(&self.me().slots.clone())?,
            ClusterCommand::SetSlotMigrating { slot, target } => {
                self.set_migrating(slot, target)?
            }
            ClusterCommand::SetSlotImporting { slot, source } => {
                self.set_importing(slot, source)?
            }
            ClusterCommand::SetSlotStable(slot) => self.set_stable(slot)?,
            ClusterCommand::SetSlotNode { slot, owner, slot_has_keys } => {
                self.set_owner(slot, owner, slot_has_keys)?;
            }
            ClusterCommand::BumpEpoch => {
                let reply = if self.bump_epoch_if_needed() {
                    ClusterReply::Bumped
                } else {
                    ClusterReply::Still
                };
                return Ok(reply(self.me().config_epoch));
            }
            ClusterCommand::SetConfigEpoch(epoch) => self.set_config_epoch(epoch)?,
            ClusterCommand::Forget(id) => self.forget_on_request(id)?,
            ClusterCommand::Replicate { master, has_keys } => self.replicate(master, has_keys)?,
            ClusterCommand::Failover(mode) => self.failover(mode)?,
            ClusterCommand::Reset { hard, has_keys } => self.reset(hard, has_keys)?,
            ClusterCommand::SaveConfig => self.mark_dirty(),
            ClusterCommand::Configure(config) => self.configure(*config)?,
            ClusterCommand::ImportReady { id, slots, offset } => {
                self.note_import_ready(id, slots, offset)?
            }
            ClusterCommand::Transfer { id, slots, target } => {
                self.begin_transfer(id, slots, target)?
            }
            ClusterCommand::CancelTransfer(id) => {
                self.cancel_transfer(id);
                self.cancel_import(id);
            }
        }
        Ok(ClusterReply::Ok)
    }

    fn known(&self, id: NodeId) -> Option<&ClusterNode> {
        self.nodes.get(id).filter(|node| !node.in_handshake())
    }

    fn meet(&mut self, address: Address) -> Result<(), ClusterError> {
        let ip = address.ip.ok_or(ClusterError::InvalidAddress)?.to_canonical();
        if address.port == 0 || address.bus_port == 0 {
            return Err(ClusterError::InvalidAddress);
        }
        self.start_handshake(Address { ip: Some(ip), ..address }, NodeFlags::MEET);
        Ok(())
    }

    /// The slots as a set. Refuses one that is named twice, or whose being assigned differs from
    /// `assigned`.
    fn distinct_slots(&self, slots: &[Slot], assigned: bool) -> Result<SlotSet, ClusterError> {
        let all = self.nodes.all().iter();
        let taken = all.fold(SlotSet::new(), |taken, node| taken.union(&node.slots));
        let mut set = SlotSet::new();
        for &slot in slots {
            match (taken.contains(slot), assigned) {
                (true, false) => return Err(ClusterError::SlotBusy(slot)),
                (false, true) => return Err(ClusterError::SlotUnassigned(slot)),
                _ if set.contains(slot) => return Err(ClusterError::SlotRepeated(slot)),
                _ => set.insert(slot),
            }
        }
        Ok(set)
    }

    fn add_slots(&mut self, slots: &[Slot]) -> Result<(), ClusterError> {
        let slots = self.distinct_slots(slots, false)?;
        if !self.me().is_master() {
            return Err(ClusterError::SlotsOnReplica);
        }
        self.importing.retain(|&slot, _| !slots.contains(slot));
        self.assign(self.id(), &slots);
        self.announce(Audience::Everyone);
        Ok(())
    }

    fn delete_slots(&mut self, slots: &[Slot]) -> Result<(), ClusterError> {
        let slots = self.distinct_slots(slots, true)?;
        self.release_slots(&slots)?;
        self.importing.retain(|&slot, _| !slots.contains(slot));
        Ok(())
    }

    fn release_slots(&mut self, slots: &SlotSet) -> Result<(), ClusterError> {
        self.check_not_in_transfer(slots)?;
        self.unassign(slots);
        self.announce(Audience::Everyone);
        Ok(())
    }

    fn check_not_in_transfer(&self, slots: &SlotSet) -> Result<(), ClusterError> {
        let frozen = self.frozen().map(|(_, slots)| slots).unwrap_or_default();
        let in_transfer = frozen.union(&self.incoming_slots());
        if self.me().is_master() && in_transfer.intersects(slots) {
            return Err(ClusterError::TransferInProgress);
        }
        Ok(())
    }

    fn check_setslot(&self, slot: Slot) -> Result<(), ClusterError> {
        if !self.me().is_master() {
            return Err(ClusterError::SetSlotOnReplica);
        }
        self.check_not_in_transfer(&slot.into())
    }

    fn check_master(
        &self,
        id: NodeId,
        unknown: fn(NodeId) -> ClusterError,
    ) -> Result<(), ClusterError> {
        let is_replica = self.known(id).ok_or(unknown(id))?.flags.contains(NodeFlags::REPLICA);
        if is_replica { Err(ClusterError::TargetNotMaster) } else { Ok(()) }
    }

    fn set_migrating(&mut self, slot: Slot, target: NodeId) -> Result<(), ClusterError> {
        self.check_setslot(slot)?;
        if !self.me().slots.contains(slot) {
            return Err(ClusterError::NotOwner(slot));
        }
        self.check_master(target, ClusterError::UnknownSlotPeer)?;
        self.migrating.insert(slot, target);
        self.mark_dirty();
        Ok(())
    }

    fn set_importing(&mut self, slot: Slot, source: NodeId) -> Result<(), ClusterError> {
        self.check_setslot(slot)?;
        if self.me().slots.contains(slot) {
            return Err(ClusterError::AlreadyOwner(slot));
        }
        self.check_master(source, ClusterError::UnknownSlotPeer)?;
        self.importing.insert(slot, source);
        self.mark_dirty();
        Ok(())
    }

    fn set_stable(&mut self, slot: Slot) -> Result<(), ClusterError> {
        self.check_setslot(slot)?;
        self.migrating.remove(&slot);
        self.importing.remove(&slot);
        self.mark_dirty();
        Ok(())
    }

    fn set_owner(&mut self, slot: Slot, owner: NodeId, has_keys: bool) -> Result<(), ClusterError> {
        self.check_setslot(slot)?;
        self.check_master(owner, ClusterError::UnknownNode)?;
        let leaves = self.me().slots.contains(slot) && owner != self.id();
        if leaves && has_keys {
            return Err(ClusterError::SlotHasKeys(slot));
        }
        if !has_keys {
            self.migrating.remove(&slot);
        }
        self.assign(owner, &slot.into());
        if leaves && self.me().slots.is_empty() {
            self.on_drained(owner);
        }
        // Without a vote, or a reshard would need one for each slot. Colliding epochs are resolved
        // later.
        if owner == self.id() && self.importing.remove(&slot).is_some() {
            self.bump_epoch_if_needed();
            self.announce(Audience::Everyone);
        }
        Ok(())
    }

    fn set_config_epoch(&mut self, epoch: Epoch) -> Result<(), ClusterError> {
        if self.nodes.all().len() > 1 {
            return Err(ClusterError::EpochWithPeers);
        }
        if self.me().config_epoch != Epoch::ZERO {
            return Err(ClusterError::EpochAlreadySet);
        }
        self.nodes.me_mut().config_epoch = epoch;
        self.raise_current_epoch(epoch);
        self.mark_dirty();
        Ok(())
    }

    fn forget_on_request(&mut self, id: NodeId) -> Result<(), ClusterError> {
        if id == self.id() {
            Err(ClusterError::ForgetMyself)
        } else if self.me().master == Some(id) {
            Err(ClusterError::ForgetMaster)
        } else if self.nodes.contains(id) {
            self.forget(id, BLACKLIST_TIME);
            Ok(())
        } else if self.is_blacklisted(id) {
            // Gossip brought the FORGET here first.
            Ok(())
        } else {
            Err(ClusterError::UnknownNode(id))
        }
    }

    fn replicate(&mut self, master: NodeId, has_keys: bool) -> Result<(), ClusterError> {
        let node = self.known(master).ok_or(ClusterError::UnknownNode(master))?;
        if master == self.id() {
            return Err(ClusterError::ReplicateMyself);
        }
        if node.flags.contains(NodeFlags::REPLICA) {
            return Err(ClusterError::ReplicateReplica);
        }
        let is_same_shard = node.shard == self.me().shard;
        if self.me().is_master() && (has_keys || !self.me().slots.is_empty()) {
            return Err(ClusterError::ReplicateNotEmpty);
        }
        self.check_not_in_transfer(&SlotSet::all())?;
        if self.me().master != Some(master) {
            self.follow(master, is_same_shard);
        }
        Ok(())
    }

    fn failover(&mut self, mode: FailoverMode) -> Result<(), ClusterError> {
        if self.me().is_master() {
            return Err(ClusterError::FailoverOnMaster);
        }
        let master = self.my_master().ok_or(ClusterError::MasterUnknown)?;
        let master_is_down = master.has_failed() || !master.contact.connected;
        match (mode, self.holding()) {
            (_, Holding::Loading) => return Err(ClusterError::Loading),
            (FailoverMode::Coordinated, _) if master_is_down => {
                return Err(ClusterError::MasterDown);
            }
            // It may finish its sync while its master is paused.
            (FailoverMode::Coordinated, _) => self.start_manual_failover(false),
            (FailoverMode::Force, Holding::Nothing) => return Err(ClusterError::NoCopy),
            (FailoverMode::Force, _) => self.start_manual_failover(true),
            (FailoverMode::Takeover, _) => {
                self.raise_current_epoch(self.current_epoch.next());
                self.promote(self.current_epoch);
            }
        }
        Ok(())
    }

    fn reset(&mut self, hard: bool, has_keys: bool) -> Result<(), ClusterError> {
        if self.me().is_master() && has_keys {
            return Err(ClusterError::ResetWithKeys);
        }
        let me = self.id();
        let all = self.nodes.all().iter().map(|node| node.id);
        for peer in all.filter(|&id| id != me).collect::<Vec<_>>() {
            self.close_links_of(peer);
        }
        self.reset_role_state();

        let id = if hard { NodeId::random(&mut self.rng) } else { me };
        let flags = NodeFlags::MYSELF | NodeFlags::MASTER;
        let mut fresh = ClusterNode::new(id, self.me().address, flags, self.now);
        fresh.shard = ShardId::random(&mut self.rng);
        if hard {
            self.current_epoch = Epoch::ZERO;
            self.last_vote_epoch = Epoch::ZERO;
        } else {
            fresh.config_epoch = self.me().config_epoch;
        }
        self.nodes = NodeTable::new(fresh);
        self.slotwise = SlotwiseState { foreign_data: true, ..SlotwiseState::default() };
        self.membership = Default::default();
        self.describe_myself();
        self.forget_hard_state();
        self.apply_role();
        self.resume_writes();
        Ok(())
    }

    fn configure(&mut self, config: ClusterConfig) -> Result<(), ClusterError> {
        if config == self.config {
            return Ok(());
        }
        if config.durability != self.config.durability {
            if let (Durability::Replicated, Some(peer)) =
                (config.durability, self.topology.redis_peer)
            {
                return Err(ClusterError::PeerLacksSupport(peer));
            }
            if self.me().is_master() {
                self.in_sync.start_over();
                self.reread_majority();
            }
        }
        if config.address.ip != self.config.address.ip {
            self.nodes.me_mut().address.ip = None;
        }
        self.config = config;
        self.describe_myself();
        // Peers take a new address only from a ping.
        for peer in self.peer_ids(|_| true) {
            self.ping(peer);
        }
        Ok(())
    }
}
