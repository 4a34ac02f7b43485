//! The source's half of an atomic migration's transfer of ownership.
//!
//! The source records an offer of the slots, stops claiming them, and asks the target. Only the
//! target's recorded decision ends the transfer, for this master or for any successor.

use super::nodes::ClusterNode;
use super::send::Audience;
use super::{Cluster, RESEND_PERIOD};
use crate::ledger::{Offer, Record, Stamp};
use crate::rpc::Rpc;
use crate::{
    ClusterError, Effect, Epoch, Millis, NodeId, ShardId, SlotSet, TransferId, TransferOutcome,
};

pub(super) struct OutgoingTransfer {
    id: TransferId,
    slots: SlotSet,
    target: ShardId,
    target_master: NodeId,
    /// Set once the offer is in a proposed record.
    opened: Option<Stamp>,
    /// False once cancelled, or inherited: only the process that streamed the keys knows that the
    /// target's copy is current.
    wanted: bool,
    outcome: Option<TransferOutcome>,
    next_offer: Millis,
    /// The stamp of this shard's record when the target shard was found to have no node left.
    dissolved_at: Option<Stamp>,
}

impl Cluster {
    pub(super) fn begin_transfer(
        &mut self,
        id: TransferId,
        slots: SlotSet,
        target: NodeId,
    ) -> Result<(), ClusterError> {
        self.check_transferable(&slots)?;
        let target = self.nodes.get(target).ok_or(ClusterError::UnknownNode(target))?;
        if !target.is_master() || target.shard == self.me().shard {
            return Err(ClusterError::TargetNotMaster);
        }
        if let Some(slot) = slots.difference(&self.me().slots).first() {
            return Err(ClusterError::NotOwner(slot));
        }
        if self.transfer.is_some() {
            return Err(ClusterError::TransferInProgress);
        }
        self.transfer = Some(OutgoingTransfer {
            id,
            slots,
            target: target.shard,
            target_master: target.id,
            opened: None,
            wanted: true,
            outcome: None,
            next_offer: self.now,
            dissolved_at: None,
        });
        self.mark_changed();
        Ok(())
    }

    pub(super) fn check_transferable(&mut self, slots: &SlotSet) -> Result<(), ClusterError> {
        self.refresh_topology();
        let mut open = self.migrating.keys().chain(self.importing.keys());
        if !self.role_state.is_leading() {
            Err(ClusterError::NotServingMaster)
        } else if slots.is_empty() {
            Err(ClusterError::NoSlots)
        } else if let Some(peer) = self.topology.redis_peer {
            Err(ClusterError::PeerLacksSupport(peer))
        } else if let Some(&slot) = open.find(|&&slot| slots.contains(slot)) {
            Err(ClusterError::SlotOpen(slot))
        } else {
            Ok(())
        }
    }

    /// Takes over the offer in this shard's record, after a restart or an election.
    pub(super) fn inherit_transfer(&mut self) {
        let Some(offer) = self.record().and_then(|record| record.offer.clone()) else {
            return;
        };
        let me = self.nodes.me_mut();
        me.disowned = me.slots.intersection(&offer.slots);
        self.transfer = Some(OutgoingTransfer {
            id: offer.id,
            slots: offer.slots,
            target: offer.target,
            target_master: offer.target_master,
            opened: Some(offer.opened),
            wanted: false,
            outcome: None,
            next_offer: self.now,
            dissolved_at: None,
        });
    }

    fn open_transfer(&self) -> Option<&OutgoingTransfer> {
        self.transfer.as_ref().filter(|transfer| transfer.outcome.is_none())
    }

    pub(super) fn frozen(&self) -> Option<(TransferId, SlotSet)> {
        let transfer = self.open_transfer()?;
        Some((transfer.id, transfer.slots.intersection(&self.me().slots)))
    }

    /// The epoch that a claim to the offered slots must exceed. For the target it is the offer's,
    /// since the target claims them only after accepting. For anyone else it is this master's own:
    /// the claim may be from a predecessor that saw the offer aborted.
    pub(super) fn offered_slots_epoch(&self, claimant: ShardId) -> Epoch {
        let to_claimant = self.open_transfer().filter(|transfer| transfer.target == claimant);
        let opened = to_claimant.and_then(|transfer| transfer.opened);
        opened.map_or(self.me().config_epoch, |stamp| stamp.ballot)
    }

    pub(super) fn draft_offer(&self, record: &mut Record) {
        let Some(transfer) = &self.transfer else { return };
        // Offer only slots that a committed record lists, so that a successor that misses the offer
        // still takes them over.
        let is_on_record = |committed: &Record| transfer.slots.is_subset(&committed.slots);
        let may_open = self.proposer.committed.as_ref().is_some_and(is_on_record);
        match transfer.outcome {
            Some(TransferOutcome::Moved) => record.ceded = record.ceded.union(&transfer.slots),
            None if transfer.opened.is_some() || may_open => {
                record.offer = Some(transfer.offer(record.stamp));
            }
            Some(TransferOutcome::Aborted) | None => {}
        }
    }

    pub(super) fn on_offer_proposed(&mut self, record: &Record) {
        let Some(transfer) = &mut self.transfer else { return };
        if transfer.outcome.is_some() {
            self.transfer = None;
        } else if let Some(offer) = &record.offer {
            transfer.opened = Some(offer.opened);
            let me = self.nodes.me_mut();
            me.disowned = me.slots.intersection(&offer.slots);
        }
    }

    pub(super) fn advance_transfer(&mut self) {
        let Some(transfer) = self.open_transfer().filter(|_| self.role_state.is_leading()) else {
            return;
        };
        let (id, target) = (transfer.id, transfer.target);
        let Some(opened) = transfer.opened else {
            if !transfer.wanted || !transfer.slots.is_subset(&self.me().slots) {
                self.end_transfer(TransferOutcome::Aborted);
            }
            return;
        };
        if !transfer.slots.intersects(&self.me().slots) {
            return self.end_transfer(TransferOutcome::Moved);
        }
        let is_recorded = |record: &Record| record.offer.as_ref().is_some_and(|o| o.id == id);
        if !self.proposer.committed.as_ref().is_some_and(is_recorded) {
            return;
        }
        if !self.knows_shard(target) {
            return self.settle_without_target();
        }
        if self.now >= transfer.next_offer {
            let offer =
                Rpc::OfferSlots { transfer: transfer.offer(opened), wanted: transfer.wanted };
            for master in self.peer_ids(|peer| peer.shard == target && peer.is_master()) {
                self.send_rpc(master, offer.clone());
            }
            if let Some(transfer) = &mut self.transfer {
                transfer.next_offer = self.now + RESEND_PERIOD;
            }
        }
    }

    /// The target shard has no node left. If it was forgotten, its import is gone, and the transfer
    /// is aborted. If its nodes joined other shards, a fresh read of a majority finds its decision.
    fn settle_without_target(&mut self) {
        let (Some(transfer), Some(record)) = (self.open_transfer(), self.record()) else {
            return;
        };
        if self.slotwise.orphaned_transfer == Some(transfer.id) {
            return self.end_transfer(TransferOutcome::Aborted);
        }
        let is_heard = |node: &ClusterNode| node.id == self.id() || node.reported.boot.is_some();
        if !self.nodes.get(transfer.target_master).is_some_and(is_heard) {
            return;
        }
        let Some(dissolved_at) = transfer.dissolved_at else {
            let stamp = record.stamp;
            if let Some(transfer) = &mut self.transfer {
                transfer.dissolved_at = Some(stamp);
            }
            return self.reread_majority();
        };
        if self.proposer.committed.as_ref().is_some_and(|record| record.stamp > dissolved_at) {
            let theirs = self.slotwise.ledger.record(transfer.target);
            let decision = theirs.and_then(|record| record.decisions.get(&self.me().shard));
            let decision = decision.filter(|decision| decision.id == transfer.id);
            self.end_transfer(
                decision.map_or(TransferOutcome::Aborted, |decision| decision.outcome),
            );
        }
    }

    pub(super) fn cancel_transfer(&mut self, id: TransferId) {
        if let Some(transfer) = self.transfer.as_mut().filter(|transfer| transfer.id == id) {
            transfer.wanted = false;
            transfer.next_offer = self.now;
        }
    }

    pub(super) fn on_offer_reply(&mut self, id: TransferId, outcome: TransferOutcome) {
        if self.role_state.is_leading() && self.open_transfer().is_some_and(|open| open.id == id) {
            self.end_transfer(outcome);
        }
    }

    fn end_transfer(&mut self, outcome: TransferOutcome) {
        let Some((id, frozen)) = self.frozen() else { return };
        let Some(transfer) = &mut self.transfer else { return };
        debug_assert!(transfer.outcome.is_none(), "a transfer ends once");
        transfer.outcome = Some(outcome);
        let (target, was_opened) = (transfer.target, transfer.opened.is_some());
        if !was_opened {
            self.transfer = None;
        }
        self.nodes.me_mut().disowned = SlotSet::new();
        if outcome == TransferOutcome::Moved && !frozen.is_empty() {
            // This node still routes them to itself, so the target has already given them to a
            // third shard. Otherwise its claim would have come with its answer.
            self.unassign(&frozen);
            let is_target = |node: &&ClusterNode| node.shard == target && node.is_master();
            let new_owner = self.nodes.peers().find(is_target).map(|node| node.id);
            let is_emptied = self.me().slots.is_empty();
            self.on_slots_lost(&frozen, new_owner.filter(|_| is_emptied));
        }
        self.mark_dirty();
        self.apply_role();
        self.emit(Effect::TransferEnded { id, outcome });
        if outcome == TransferOutcome::Aborted {
            self.announce(Audience::Everyone);
            self.log_info(format!("Migration {id} is aborted: slots {frozen} stay here"));
        }
    }
}

impl OutgoingTransfer {
    fn offer(&self, stamp: Stamp) -> Offer {
        Offer {
            id: self.id,
            opened: self.opened.unwrap_or(stamp),
            target: self.target,
            target_master: self.target_master,
            slots: self.slots.clone(),
        }
    }
}
