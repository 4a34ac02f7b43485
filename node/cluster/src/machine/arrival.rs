//! The target's half of an atomic migration's transfer of ownership.
//!
//! The target decides, records the decision with a majority, and only then claims and answers.

use std::collections::BTreeMap;

use super::Cluster;
use super::receive::Frame;
use super::send::Audience;
use crate::ledger::{Decision, Outgoing, Record};
use crate::native::Request;
use crate::{Effect, Epoch, NodeId, Outcome, Position, Refusal, ShardId, SlotSet, TransferId};

#[derive(Default)]
pub(super) struct Arrivals {
    /// Imports that this process holds whole. A restart or a failover forgets them.
    ready: BTreeMap<TransferId, Import>,
    /// The offer from each shard that awaits an answer.
    offers: BTreeMap<ShardId, Offer>,
}

struct Import {
    slots: SlotSet,
    ends_at: Position,
}

struct Offer {
    from: NodeId,
    source_epoch: Epoch,
    transfer: Outgoing,
    wanted: bool,
}

impl Arrivals {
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
    ) -> Result<(), Refusal> {
        self.check_transferable(&slots)?;
        if let Some(slot) = slots.intersection(&self.me().slots).first() {
            return Err(Refusal::AlreadyOwner(slot));
        }
        if slots.intersects(&self.arrivals_in_progress()) {
            return Err(Refusal::TransferInProgress);
        }
        let ends_at = Position { epoch: self.native.data_epoch, offset };
        self.arrivals.ready.insert(id, Import { slots, ends_at });
        self.touch();
        Ok(())
    }

    pub(super) fn cancel_import(&mut self, id: TransferId) {
        let is_decided =
            self.record().is_some_and(|record| record.decisions.values().any(|d| d.id == id));
        if !is_decided && self.arrivals.ready.remove(&id).is_some() {
            self.touch();
            self.emit(Effect::TransferEnded { id, outcome: Outcome::Aborted });
        }
    }

    pub(super) fn arrivals_in_progress(&self) -> SlotSet {
        let unclaimed = self.record().map(Record::unclaimed).unwrap_or_default();
        let all = self.arrivals.ready.values().fold(unclaimed, |all, i| all.union(&i.slots));
        all.difference(&self.me().slots)
    }

    /// Until this master's own record is committed, an unseen one of a predecessor may still count.
    pub(super) fn arriving(&self) -> SlotSet {
        if !self.me().is_master() || (self.record().is_some() && self.register.committed.is_none())
        {
            SlotSet::all().difference(&self.me().slots)
        } else {
            self.arrivals_in_progress()
        }
    }

    pub(super) fn on_offer(
        &mut self,
        frame: Frame,
        source: ShardId,
        offer: &Outgoing,
        wanted: bool,
    ) {
        if !self.duty.is_leading() || offer.target != self.me().shard {
            return;
        }
        // The source stops claiming what it offers, but keeps its vote, and a decision may need it.
        let unowned = self
            .nodes
            .all()
            .iter()
            .fold(offer.slots.clone(), |rest, node| rest.difference(&node.slots));
        if !unowned.is_empty() {
            self.adopt_replica(frame.from, unowned);
            self.save();
        }
        let committed = self.register.committed.as_ref().and_then(|r| r.decisions.get(&source));
        if let Some(decision) = committed.filter(|decision| decision.id == offer.id) {
            let outcome = decision.outcome;
            return self.answer(frame, Request::Decided { transfer: offer.id, outcome });
        }
        let decided = self.record().and_then(|r| r.decisions.get(&source)).map(|d| d.opened);
        let pending = self.arrivals.offers.get(&source).map(|known| known.transfer.opened);
        if decided.max(pending) > Some(offer.opened) {
            return;
        }
        let source_epoch = frame.header.config_epoch;
        if wanted && self.arrivals.ready.contains_key(&offer.id) && decided != Some(offer.opened) {
            self.campaign.must_exceed(source_epoch);
        }
        let offer = Offer { from: frame.from, source_epoch, transfer: offer.clone(), wanted };
        self.arrivals.offers.insert(source, offer);
        self.changed = true;
    }

    pub(super) fn draft_arrivals(&self, record: &mut Record) {
        let committed = self.register.committed.as_ref();
        for (source, decision) in &mut record.decisions {
            let known = committed.and_then(|committed| committed.decisions.get(source));
            if known.is_some_and(|known| known.id == decision.id) {
                decision.unclaimed = SlotSet::new();
            }
        }
        let may_ask_again = |source: ShardId| {
            self.knows_shard(source) || self.native.ledger.pages.contains_key(&source)
        };
        record.decisions.retain(|&source, d| !d.unclaimed.is_empty() || may_ask_again(source));

        for (&source, offer) in &self.arrivals.offers {
            let Outgoing { id, opened, ref slots, .. } = offer.transfer;
            // A source offers again only after an answer, so an unclaimed decision is never passed.
            if record.decisions.get(&source).is_some_and(|decided| decided.opened >= opened) {
                continue;
            }
            let is_free = record.outgoing.as_ref().is_none_or(|own| !own.slots.intersects(slots));
            let import = self.arrivals.ready.get(&id);
            let decision = match import.filter(|i| offer.wanted && is_free && i.slots == *slots) {
                // The claim must outrank every claim that the source has made.
                Some(_) if self.me().config_epoch <= offer.source_epoch => continue,
                Some(import) => {
                    record.floor = record.floor.max(import.ends_at);
                    Decision { id, opened, outcome: Outcome::Moved, unclaimed: slots.clone() }
                }
                None => {
                    Decision { id, opened, outcome: Outcome::Aborted, unclaimed: SlotSet::new() }
                }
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
                self.inform(format!("Migration {id} is done: slots {unclaimed} are now here"));
            }
            if self.arrivals.ready.remove(&id).is_some() {
                self.emit(Effect::TransferEnded { id, outcome });
            }
            if self.arrivals.offers.get(source).is_some_and(|offer| offer.transfer.id == id)
                && let Some(offer) = self.arrivals.offers.remove(source)
            {
                self.request(offer.from, Request::Decided { transfer: id, outcome });
            }
        }
    }
}
