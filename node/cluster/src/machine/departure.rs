//! The source's half of an atomic migration's transfer of ownership.
//!
//! The source records that the slots are on offer, stops claiming them, and asks the target. Only
//! the target's recorded decision ends the matter, for this master or for any successor.

use super::nodes::Node;
use super::send::Audience;
use super::{Cluster, RESEND_PERIOD};
use crate::ledger::{Outgoing, Record, Stamp};
use crate::native::Request;
use crate::{Effect, Epoch, Millis, NodeId, Outcome, Refusal, ShardId, SlotSet, TransferId};

pub(super) struct Departure {
    id: TransferId,
    slots: SlotSet,
    target: ShardId,
    target_master: NodeId,
    /// Set once the offer is in a proposed record.
    opened: Option<Stamp>,
    /// Only the process that streamed the keys knows that the target's copy is current.
    wanted: bool,
    outcome: Option<Outcome>,
    next_offer: Millis,
    /// The newest record at the time when the target shard was found to have no node left.
    dissolved_at: Option<Stamp>,
}

impl Cluster {
    pub(super) fn begin_departure(
        &mut self,
        id: TransferId,
        slots: SlotSet,
        target: NodeId,
    ) -> Result<(), Refusal> {
        self.check_transferable(&slots)?;
        let target = self.nodes.get(target).ok_or(Refusal::UnknownNode(target))?;
        if !target.is_master() || target.shard == self.me().shard {
            return Err(Refusal::TargetNotMaster);
        }
        if let Some(slot) = slots.difference(&self.me().slots).first() {
            return Err(Refusal::NotOwner(slot));
        }
        if self.departure.is_some() {
            return Err(Refusal::TransferInProgress);
        }
        self.departure = Some(Departure {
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
        self.touch();
        Ok(())
    }

    pub(super) fn check_transferable(&mut self, slots: &SlotSet) -> Result<(), Refusal> {
        self.refresh_census();
        let mut open = self.migrating.keys().chain(self.importing.keys());
        if !self.duty.is_leading() {
            Err(Refusal::NotServingMaster)
        } else if slots.is_empty() {
            Err(Refusal::NoSlots)
        } else if let Some(peer) = self.census.redis_peer {
            Err(Refusal::PeerLacksSupport(peer))
        } else if let Some(&slot) = open.find(|&&slot| slots.contains(slot)) {
            Err(Refusal::SlotOpen(slot))
        } else {
            Ok(())
        }
    }

    /// Takes over the offer in this shard's record, after a restart or an election.
    pub(super) fn inherit_departure(&mut self) {
        let Some(outgoing) = self.record().and_then(|record| record.outgoing.clone()) else {
            return;
        };
        let me = self.nodes.me_mut();
        me.disowned = me.slots.intersection(&outgoing.slots);
        self.departure = Some(Departure {
            id: outgoing.id,
            slots: outgoing.slots,
            target: outgoing.target,
            target_master: outgoing.target_master,
            opened: Some(outgoing.opened),
            wanted: false,
            outcome: None,
            next_offer: self.now,
            dissolved_at: None,
        });
    }

    fn open_departure(&self) -> Option<&Departure> {
        self.departure.as_ref().filter(|departure| departure.outcome.is_none())
    }

    pub(super) fn frozen(&self) -> Option<(TransferId, SlotSet)> {
        let departure = self.open_departure()?;
        Some((departure.id, departure.slots.intersection(&self.me().slots)))
    }

    /// Against their target, slots on offer are defended with the epoch of the offer, since a higher
    /// claim comes from it. Another's may be a predecessor's, who saw the same offer aborted.
    pub(super) fn departure_epoch(&self, claimant: ShardId) -> Epoch {
        let to_claimant = self.open_departure().filter(|departure| departure.target == claimant);
        let opened = to_claimant.and_then(|departure| departure.opened);
        opened.map_or(self.me().config_epoch, |stamp| stamp.ballot)
    }

    pub(super) fn draft_departure(&self, record: &mut Record) {
        let Some(departure) = &self.departure else { return };
        // A successor that misses the offer must still find the slots in the record.
        let is_on_record = |committed: &Record| departure.slots.is_subset(&committed.slots);
        let may_open = self.register.committed.as_ref().is_some_and(is_on_record);
        match departure.outcome {
            Some(Outcome::Moved) => record.ceded = record.ceded.union(&departure.slots),
            None if departure.opened.is_some() || may_open => {
                record.outgoing = Some(departure.outgoing(record.stamp));
            }
            Some(Outcome::Aborted) | None => {}
        }
    }

    pub(super) fn on_departure_proposed(&mut self, record: &Record) {
        let Some(departure) = &mut self.departure else { return };
        if departure.outcome.is_some() {
            self.departure = None;
        } else if let Some(outgoing) = &record.outgoing {
            departure.opened = Some(outgoing.opened);
            let me = self.nodes.me_mut();
            me.disowned = me.slots.intersection(&outgoing.slots);
        }
    }

    pub(super) fn advance_departure(&mut self) {
        let Some(departure) = self.open_departure().filter(|_| self.duty.is_leading()) else {
            return;
        };
        let (id, target) = (departure.id, departure.target);
        let Some(opened) = departure.opened else {
            if !departure.wanted || !departure.slots.is_subset(&self.me().slots) {
                self.end_departure(Outcome::Aborted);
            }
            return;
        };
        if !departure.slots.intersects(&self.me().slots) {
            return self.end_departure(Outcome::Moved);
        }
        let is_recorded = |record: &Record| record.outgoing.as_ref().is_some_and(|o| o.id == id);
        if !self.register.committed.as_ref().is_some_and(is_recorded) {
            return;
        }
        if !self.knows_shard(target) {
            return self.settle_without_target();
        }
        if self.now >= departure.next_offer {
            let offer =
                Request::Offer { transfer: departure.outgoing(opened), wanted: departure.wanted };
            for master in self.peer_ids(|peer| peer.shard == target && peer.is_master()) {
                self.request(master, offer.clone());
            }
            if let Some(departure) = &mut self.departure {
                departure.next_offer = self.now + RESEND_PERIOD;
            }
        }
    }

    /// Nobody is left to ask. A shard that was forgotten took its copy with it; one whose nodes
    /// went elsewhere left its decision with the voters.
    fn settle_without_target(&mut self) {
        let (Some(departure), Some(record)) = (self.open_departure(), self.record()) else {
            return;
        };
        if self.native.orphaned_transfer == Some(departure.id) {
            return self.end_departure(Outcome::Aborted);
        }
        let is_heard = |node: &Node| node.id == self.id() || node.said.boot.is_some();
        if !self.nodes.get(departure.target_master).is_some_and(is_heard) {
            return;
        }
        let Some(dissolved_at) = departure.dissolved_at else {
            let stamp = record.stamp;
            self.departure.iter_mut().for_each(|departure| departure.dissolved_at = Some(stamp));
            return self.reread_majority();
        };
        if self.register.committed.as_ref().is_some_and(|record| record.stamp > dissolved_at) {
            let theirs = self.native.ledger.record(departure.target);
            let decision = theirs.and_then(|record| record.decisions.get(&self.me().shard));
            let decision = decision.filter(|decision| decision.id == departure.id);
            self.end_departure(decision.map_or(Outcome::Aborted, |decision| decision.outcome));
        }
    }

    pub(super) fn withdraw(&mut self, id: TransferId) {
        if let Some(departure) = self.departure.as_mut().filter(|departure| departure.id == id) {
            departure.wanted = false;
            departure.next_offer = self.now;
        }
    }

    pub(super) fn on_decided(&mut self, id: TransferId, outcome: Outcome) {
        if self.duty.is_leading() && self.open_departure().is_some_and(|open| open.id == id) {
            self.end_departure(outcome);
        }
    }

    fn end_departure(&mut self, outcome: Outcome) {
        let Some((id, frozen)) = self.frozen() else { return };
        let Some(departure) = &mut self.departure else { return };
        departure.outcome = Some(outcome);
        let (target, was_opened) = (departure.target, departure.opened.is_some());
        if !was_opened {
            self.departure = None;
        }
        self.nodes.me_mut().disowned = SlotSet::new();
        if outcome == Outcome::Moved && !frozen.is_empty() {
            // The target has passed them on already, or its claim would have come with its answer.
            self.unassign(&frozen);
            let is_target = |node: &&Node| node.shard == target && node.is_master();
            let taker = self.nodes.peers().find(is_target).map_or(self.id(), |node| node.id);
            self.on_slots_lost(&frozen, taker, self.me().slots.is_empty() && taker != self.id());
        }
        self.save();
        self.instruct_data_path();
        self.emit(Effect::TransferEnded { id, outcome });
        if outcome == Outcome::Aborted {
            self.announce(Audience::Everyone);
            self.inform(format!("Migration {id} is aborted: slots {frozen} stay here"));
        }
    }
}

impl Departure {
    fn outgoing(&self, stamp: Stamp) -> Outgoing {
        Outgoing {
            id: self.id,
            opened: self.opened.unwrap_or(stamp),
            target: self.target,
            target_master: self.target_master,
            slots: self.slots.clone(),
        }
    }
}
