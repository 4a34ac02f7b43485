//! Writing this shard's record to a majority of voters, and keeping other shards' records.

use std::collections::BTreeSet;

use super::receive::Frame;
use super::voter::Tally;
use super::{Cluster, RESEND_PERIOD};
use crate::ledger::{Ledger, Page, Record, Stamp};
use crate::native::{Answer, Request};
use crate::{Durability, Epoch, Millis, NodeId, ShardId};

#[derive(Default)]
pub(super) struct Register {
    /// There is something to write, and an election must be won first.
    pub needs_ballot: bool,
    round: Option<Round>,
    /// The last record that a majority took from this process, in this reign.
    pub committed: Option<Record>,
    /// The voters when the last record was proposed. A majority of others may not have it.
    proposed_to: BTreeSet<ShardId>,
}

struct Round {
    record: Record,
    tally: Tally,
    next_send: Millis,
}

impl Register {
    pub fn is_committed(&self, stamp: Stamp) -> bool {
        self.committed.as_ref().is_some_and(|record| record.stamp >= stamp)
    }
}

/// The master's side.
impl Cluster {
    pub(super) fn advance_register(&mut self, changed: bool) {
        if !self.duty.is_leading() {
            return;
        }
        if changed {
            self.review_record();
        }
        self.refresh_census();
        let Some(round) = &self.register.round else { return };
        if self.has_majority(&round.tally) {
            self.commit();
        } else if self.now >= round.next_send {
            self.send_record();
        }
    }

    /// Writes at once, so that no record of a predecessor that turns up later can take effect.
    pub(super) fn take_ballot(&mut self, epoch: Epoch) {
        self.native.ballot = Some(epoch);
        self.register.needs_ballot = false;
        self.propose();
    }

    /// Makes the next review write the record although nothing in it has changed.
    pub(super) fn reread_majority(&mut self) {
        self.register.proposed_to.clear();
        self.changed = true;
    }

    fn review_record(&mut self) {
        self.refresh_census();
        let promised = self.native.ledger.promised(self.me().shard);
        if self.native.ballot.take_if(|ballot| *ballot < promised).is_some() {
            self.register.round = None;
        }
        let is_outdated = match self.record() {
            Some(record) => {
                let is_stored_or_on_its_way =
                    self.register.round.is_some() || self.register.is_committed(record.stamp);
                !is_stored_or_on_its_way
                    || self.register.proposed_to != self.census.voters
                    || self.draft(record.stamp) != *record
            }
            None => self.needs_a_record(),
        };
        // Alone, a node is its own majority, and must keep its epoch for SET-CONFIG-EPOCH.
        if is_outdated && self.native.ballot.is_none() && self.nodes.all().len() == 1 {
            self.native.ballot = Some(self.me().config_epoch.max(promised));
        }
        self.register.needs_ballot = is_outdated && self.native.ballot.is_none();
        if self.register.needs_ballot {
            self.advance_election();
        } else if is_outdated {
            self.propose();
        }
    }

    fn needs_a_record(&self) -> bool {
        let has_data_to_guard = !self.me().slots.is_empty() || !self.census.mates.is_empty();
        (self.config.durability == Durability::Replicated && has_data_to_guard)
            || self.departure.is_some()
            || self.arrivals.has_offers()
    }

    /// The record that describes this shard as it now is, or is about to be.
    fn draft(&self, stamp: Stamp) -> Record {
        let (me, previous) = (self.me(), self.record());
        let mut record = Record {
            stamp,
            master: me.id,
            voting: false,
            in_sync: self.draft_members(),
            floor: previous.map(|record| record.floor).unwrap_or_default(),
            slots: me.slots.clone(),
            ceded: previous.map(|record| record.ceded.clone()).unwrap_or_default(),
            returning: previous.map(|record| record.returning.clone()).unwrap_or_default(),
            outgoing: None,
            decisions: previous.map(|record| record.decisions.clone()).unwrap_or_default(),
        };
        self.draft_departure(&mut record);
        self.draft_arrivals(&mut record);
        let kept = record.slots.union(&record.unclaimed());
        record.ceded = record.ceded.difference(&kept);
        let importing = self.importing.keys().copied().collect();
        record.returning = record.returning.union(&importing).intersection(&record.ceded);
        record.voting = !kept.is_empty() || record.outgoing.is_some();
        record
    }

    fn propose(&mut self) {
        let Some(ballot) = self.native.ballot else { return };
        let version = self.record().map_or(0, |record| record.stamp.version.saturating_add(1));
        self.refresh_census();
        let record = self.draft(Stamp { ballot, version });
        let (me, shard) = (self.id(), self.me().shard);
        self.native.ledger.page_mut(shard).learn(&record);
        self.on_departure_proposed(&record);
        self.followers.on_proposed(&record, self.now);
        self.save();
        self.refresh_census();

        let mut tally = Tally::default();
        if self.is_voter() && self.native.ledger.promised(shard) <= ballot {
            tally.grant(me, shard, ballot);
        }
        self.register.proposed_to.clone_from(&self.census.voters);
        self.register.round = Some(Round { record, tally, next_send: self.now });
        self.send_record();
    }

    /// Replicas get it too, so that they know whether they may stand.
    fn send_record(&mut self) {
        let Some(round) = &self.register.round else { return };
        let stamp = round.record.stamp;
        // A voter that answered while it was challenged, or before it voted, may count by now.
        let recipients = self.peer_ids(|peer| {
            self.census.votes(peer)
                || (peer.shard == self.me().shard && !round.tally.has_answered(peer.id))
        });
        for peer in recipients {
            self.request(peer, Request::Store { stamp, ledger: self.native.ledger.clone() });
        }
        if let Some(round) = &mut self.register.round {
            round.next_send = self.now + RESEND_PERIOD;
        }
    }

    pub(super) fn on_stored(
        &mut self,
        frame: Frame,
        shard: ShardId,
        stamp: Stamp,
        answer: &Answer,
    ) {
        self.merge_ledger(&answer.ledger);
        if let Some(round) = self.register.round.as_mut().filter(|r| r.record.stamp == stamp) {
            round.tally.count(frame, shard, answer);
        }
    }

    fn commit(&mut self) {
        let Some(Round { record, .. }) = self.register.round.take() else { return };
        let previous = self.register.committed.replace(record.clone());
        self.touch();
        self.on_members_committed(&record, previous.as_ref());
        self.on_decisions_committed(&record, previous.as_ref());
    }
}

/// The voter's side.
impl Cluster {
    pub(super) fn on_store(&mut self, frame: Frame, shard: ShardId, stamp: Stamp, ledger: &Ledger) {
        self.merge_ledger(ledger);
        let granted = self.is_voter() && self.native.ledger.promised(shard) <= stamp.ballot;
        let answer = self.answer_with_ledger(granted);
        self.answer(frame, Request::Stored { stamp, answer });
    }

    /// Drops the pages of shards that have no node left, and that no migration still points at.
    pub(super) fn sweep_ledger(&mut self) {
        let pages = &self.native.ledger.pages;
        let records = pages.values().filter_map(|page| page.record.as_ref());
        let targets = records.filter_map(|record| Some(record.outgoing.as_ref()?.target));
        let in_use: BTreeSet<_> = self.nodes.all().iter().map(|n| n.shard).chain(targets).collect();
        // A node never heard of may be a newcomer, whose shard is very much alive.
        let is_accounted_for = |id: NodeId| {
            self.is_blacklisted(id) || self.nodes.get(id).is_some_and(|n| n.said.boot.is_some())
        };
        let is_dead = |page: &Page| {
            let writer = page.record.iter().map(|record| record.master);
            page.contenders.keys().copied().chain(writer).all(is_accounted_for)
        };
        let dead = pages.iter().filter(|(shard, page)| !in_use.contains(shard) && is_dead(page));
        for shard in dead.map(|(&shard, _)| shard).collect::<Vec<_>>() {
            self.native.ledger.pages.remove(&shard);
            self.save();
        }
    }
}
