//! The target's half of an atomic migration's transfer of ownership.
//!
//! The target decides, records the decision with a majority, and only then claims and answers.

use std::collections::BTreeMap;

use super::Cluster;
use super::receive::Envelope;
use super::send::Audience;
use crate::ledger::{Decision, Offer, Record};
use crate::rpc::Rpc;
use crate::{
    ClusterError, DataPosition, Effect, Epoch, NodeId, ShardId, SlotSet, TransferId,
    TransferOutcome,
};

#[derive(Default)]
pub(super) struct IncomingTransfers {
    /// Complete imports. A restart or a failover forgets them, and their offers are then refused.
    ready: BTreeMap<TransferId, ReadyImport>,
    /// The offer from each shard that awaits an answer.
    offers: BTreeMap<ShardId, PendingOffer>,
}

struct ReadyImport {
    slots: SlotSet,
    ends_at: DataPosition,
}

struct PendingOffer {
    from: NodeId,
    source_epoch: Epoch,
    transfer: Offer,
    wanted: bool,
}

impl IncomingTransfers {
    pub fn has_offers(&self) -> bool {
        !self.offers.is_empty()
    }
}

impl Cluster {
    pub(super) fn note_import_ready(
        &mut self,
        id: TransferId,
        slots: SlotSet,
        offset: u64,
    ) -> Result<(), ClusterError> {
        self.check_transferable(&slots)?;
        if let Some(slot) = slots.intersection(&self.me().slots).first() {
            return Err(ClusterError::AlreadyOwner(slot));
        }
        if slots.intersects(&self.incoming_slots()) {
            return Err(ClusterError::TransferInProgress);
        }
        let ends_at = DataPosition { epoch: self.slotwise.data_epoch, offset };
        self.incoming.ready.insert(id, ReadyImport { slots, ends_at });
        self.mark_changed();
        Ok(())
    }

    pub(super) fn cancel_import(&mut self, id: TransferId) {
        let is_decided =
            self.record().is_some_and(|record| record.decisions.values().any(|d| d.id == id));
        if !is_decided && self.incoming.ready.remove(&id).is_some() {
            self.mark_changed();
            self.emit(Effect::TransferEnded { id, outcome: TransferOutcome::Aborted });
        }
    }

    pub(super) fn incoming_slots(&self) -> SlotSet {
        let unclaimed = self.record().map(Record::unclaimed).unwrap_or_default();
        let all = self.incoming.ready.values().fold(unclaimed, |all, i| all.union(&i.slots));
        all.difference(&self.me().slots)
    }

    /// The slots whose imported keys must be kept. Until this master's own record is committed, a
    /// predecessor may have accepted any slot.
    pub(super) fn arriving(&self) -> SlotSet {
        if !self.me().is_master() || (self.record().is_some() && self.proposer.committed.is_none())
        {
            SlotSet::all().difference(&self.me().slots)
        } else {
            self.incoming_slots()
        }
    }

    pub(super) fn on_offer(
        &mut self,
        frame: Envelope,
        source: ShardId,
        offer: &Offer,
        wanted: bool,
    ) {
        if !self.role_state.is_leading() || offer.target != self.me().shard {
            return;
        }
        // The source no longer claims the slots, but still votes, and the decision may need its
        // vote. Routing them to it makes it a voter here.
        let unowned = self
            .nodes
            .all()
            .iter()
            .fold(offer.slots.clone(), |rest, node| rest.difference(&node.slots));
        if !unowned.is_empty() {
            self.adopt_replica(frame.from, unowned);
            self.mark_dirty();
        }
        let committed = self.proposer.committed.as_ref().and_then(|r| r.decisions.get(&source));
        if let Some(decision) = committed.filter(|decision| decision.id == offer.id) {
            let outcome = decision.outcome;
            return self.reply_rpc(frame, Rpc::OfferReply { transfer: offer.id, outcome });
        }
        let decided = self.record().and_then(|r| r.decisions.get(&source)).map(|d| d.opened);
        let pending = self.incoming.offers.get(&source).map(|known| known.transfer.opened);
        if decided.max(pending) > Some(offer.opened) {
            return;
        }
        let source_epoch = frame.header.config_epoch;
        if wanted && self.incoming.ready.contains_key(&offer.id) && decided != Some(offer.opened) {
            self.campaign.must_exceed(source_epoch);
        }
        let offer =
            PendingOffer { from: frame.from, source_epoch, transfer: offer.clone(), wanted };
        self.incoming.offers.insert(source, offer);
        self.changed = true;
    }

    pub(super) fn draft_decisions(&self, record: &mut Record) {
        let committed = self.proposer.committed.as_ref();
        for (source, decision) in &mut record.decisions {
            let known = committed.and_then(|committed| committed.decisions.get(source));
            if known.is_some_and(|known| known.id == decision.id) {
                decision.unclaimed = SlotSet::new();
            }
        }
        let may_ask_again = |source: ShardId| {
            self.knows_shard(source) || self.slotwise.ledger.registers.contains_key(&source)
        };
        record.decisions.retain(|&source, d| !d.unclaimed.is_empty() || may_ask_again(source));

        for (&source, offer) in &self.incoming.offers {
            let Offer { id, opened, ref slots, .. } = offer.transfer;
            // This offer is decided already. A source makes a new offer only after an answer, so a
            // new decision never overwrites one whose slots are unclaimed.
            if record.decisions.get(&source).is_some_and(|decided| decided.opened >= opened) {
                continue;
            }
            let is_free = record.offer.as_ref().is_none_or(|own| !own.slots.intersects(slots));
            let import = self.incoming.ready.get(&id);
            let decision = match import.filter(|i| offer.wanted && is_free && i.slots == *slots) {
                // Wait for an epoch above the source's, so that the claim outranks all of the
                // source's.
                Some(_) if self.me().config_epoch <= offer.source_epoch => continue,
                Some(import) => {
                    record.min_position = record.min_position.max(import.ends_at);
                    Decision {
                        id,
                        opened,
                        outcome: TransferOutcome::Moved,
                        unclaimed: slots.clone(),
                    }
                }
                None => Decision {
                    id,
                    opened,
                    outcome: TransferOutcome::Aborted,
                    unclaimed: SlotSet::new(),
                },
            };
            record.decisions.insert(source, decision);
        }
    }

    pub(super) fn on_decisions_committed(&mut self, record: &Record, previous: Option<&Record>) {
        for (source, &Decision { id, outcome, ref unclaimed, .. }) in &record.decisions {
            let before = previous.and_then(|previous| previous.decisions.get(source));
            if !unclaimed.is_empty() && before.is_none_or(|before| before.id != id) {
                self.assign(self.id(), unclaimed);
                self.announce(Audience::Everyone);
                self.log_info(format!("Migration {id} is done: slots {unclaimed} are now here"));
            }
            if self.incoming.ready.remove(&id).is_some() {
                self.emit(Effect::TransferEnded { id, outcome });
            }
            if self.incoming.offers.get(source).is_some_and(|offer| offer.transfer.id == id)
                && let Some(offer) = self.incoming.offers.remove(source)
            {
                self.send_rpc(offer.from, Rpc::OfferReply { transfer: id, outcome });
            }
        }
    }
}
