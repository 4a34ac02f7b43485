//! Paxos's second phase: a master writes its shard's record to a majority, and voters store it.

use std::collections::BTreeSet;

use super::receive::Envelope;
use super::voter::VoteTally;
use super::{Cluster, RESEND_PERIOD};
use crate::ledger::{Ledger, Record, Register, Stamp};
use crate::rpc::{QuorumReply, Rpc};
use crate::{Durability, Epoch, Millis, NodeId, ShardId};

#[derive(Default)]
pub(super) struct Proposer {
    /// There is something to write, and an election must be won first.
    pub needs_ballot: bool,
    round: Option<Round>,
    /// The last record that a majority stored since this process became master.
    pub committed: Option<Record>,
    /// The voters when the last record was proposed. If they change, the record is written again.
    proposed_to: BTreeSet<ShardId>,
}

struct Round {
    record: Record,
    tally: VoteTally,
    next_send: Millis,
}

impl Proposer {
    pub fn is_committed(&self, stamp: Stamp) -> bool {
        self.committed.as_ref().is_some_and(|record| record.stamp >= stamp)
    }
}

/// The master's side.
impl Cluster {
    pub(super) fn advance_proposer(&mut self, changed: bool) {
        if !self.role_state.is_leading() {
            return;
        }
        if changed {
            self.review_record();
        }
        self.refresh_topology();
        let Some(round) = &self.proposer.round else { return };
        if self.has_majority(&round.tally) {
            self.commit();
        } else if self.now >= round.next_send {
            self.send_record();
        }
    }

    /// Writes a record at once. It outranks any record of a predecessor that only a minority
    /// stored.
    pub(super) fn take_ballot(&mut self, epoch: Epoch) {
        self.slotwise.ballot = Some(epoch);
        self.proposer.needs_ballot = false;
        self.propose();
    }

    /// Makes the next review write the record although nothing in it has changed.
    pub(super) fn reread_majority(&mut self) {
        self.proposer.proposed_to.clear();
        self.changed = true;
    }

    fn review_record(&mut self) {
        self.refresh_topology();
        let promised = self.slotwise.ledger.promised(self.me().shard);
        if self.slotwise.ballot.take_if(|ballot| *ballot < promised).is_some() {
            self.proposer.round = None;
        }
        let is_outdated = match self.record() {
            Some(record) => {
                let is_stored_or_on_its_way =
                    self.proposer.round.is_some() || self.proposer.is_committed(record.stamp);
                !is_stored_or_on_its_way
                    || self.proposer.proposed_to != self.topology.voters
                    || self.draft(record.stamp) != *record
            }
            None => self.needs_a_record(),
        };
        // A lone node is its own majority. It holds no election, because SET-CONFIG-EPOCH needs its
        // epoch to stay 0.
        if is_outdated && self.slotwise.ballot.is_none() && self.nodes.all().len() == 1 {
            self.slotwise.ballot = Some(self.me().config_epoch.max(promised));
        }
        self.proposer.needs_ballot = is_outdated && self.slotwise.ballot.is_none();
        if self.proposer.needs_ballot {
            self.advance_election();
        } else if is_outdated {
            self.propose();
        }
    }

    fn needs_a_record(&self) -> bool {
        let has_data_to_guard =
            !self.me().slots.is_empty() || !self.topology.shard_peers.is_empty();
        (self.config.durability == Durability::Replicated && has_data_to_guard)
            || self.transfer.is_some()
            || self.incoming.has_offers()
    }

    /// The record that describes this shard as it now is, or is about to be.
    fn draft(&self, stamp: Stamp) -> Record {
        let (me, previous) = (self.me(), self.record());
        let mut record = Record {
            stamp,
            master: me.id,
            voting: false,
            in_sync: self.draft_members(),
            min_position: previous.map(|record| record.min_position).unwrap_or_default(),
            slots: me.slots.clone(),
            ceded: previous.map(|record| record.ceded.clone()).unwrap_or_default(),
            returning: previous.map(|record| record.returning.clone()).unwrap_or_default(),
            offer: None,
            decisions: previous.map(|record| record.decisions.clone()).unwrap_or_default(),
        };
        self.draft_offer(&mut record);
        self.draft_decisions(&mut record);
        let kept = record.slots.union(&record.unclaimed());
        record.ceded = record.ceded.difference(&kept);
        let importing = self.importing.keys().copied().collect();
        record.returning = record.returning.union(&importing).intersection(&record.ceded);
        record.voting = !kept.is_empty() || record.offer.is_some();
        record
    }

    fn propose(&mut self) {
        let Some(ballot) = self.slotwise.ballot else { return };
        debug_assert!(self.me().is_master(), "only a master writes its shard's record");
        let version = self.record().map_or(0, |record| record.stamp.version.saturating_add(1));
        self.refresh_topology();
        let record = self.draft(Stamp { ballot, version });
        let (me, shard) = (self.id(), self.me().shard);
        self.slotwise.ledger.register_mut(shard).learn(&record);
        self.on_offer_proposed(&record);
        self.in_sync.on_proposed(&record, self.now);
        self.mark_dirty();
        self.refresh_topology();

        let mut tally = VoteTally::default();
        if self.is_voter() && self.slotwise.ledger.promised(shard) <= ballot {
            tally.grant(me, shard, ballot);
        }
        self.proposer.proposed_to.clone_from(&self.topology.voters);
        self.proposer.round = Some(Round { record, tally, next_send: self.now });
        self.send_record();
    }

    /// Replicas get it too, so that they know whether they may stand.
    fn send_record(&mut self) {
        let Some(round) = &self.proposer.round else { return };
        let stamp = round.record.stamp;
        // Voters that have answered are asked again: an answer that did not count, from a
        // challenged master or one that was no voter yet, may count by now.
        let recipients = self.peer_ids(|peer| {
            self.topology.votes(peer)
                || (peer.shard == self.me().shard && !round.tally.has_answered(peer.id))
        });
        for peer in recipients {
            self.send_rpc(peer, Rpc::Store { stamp, ledger: self.slotwise.ledger.clone() });
        }
        if let Some(round) = &mut self.proposer.round {
            round.next_send = self.now + RESEND_PERIOD;
        }
    }

    pub(super) fn on_store_reply(
        &mut self,
        frame: Envelope,
        shard: ShardId,
        stamp: Stamp,
        answer: &QuorumReply,
    ) {
        self.merge_ledger(&answer.ledger);
        if let Some(round) = self.proposer.round.as_mut().filter(|r| r.record.stamp == stamp) {
            round.tally.count(frame, shard, answer);
        }
    }

    fn commit(&mut self) {
        let Some(Round { record, .. }) = self.proposer.round.take() else { return };
        debug_assert_eq!(record.master, self.id());
        let previous = self.proposer.committed.replace(record.clone());
        self.mark_changed();
        self.on_members_committed(&record, previous.as_ref());
        self.on_decisions_committed(&record, previous.as_ref());
    }
}

/// The voter's side.
impl Cluster {
    pub(super) fn on_store(
        &mut self,
        frame: Envelope,
        shard: ShardId,
        stamp: Stamp,
        ledger: &Ledger,
    ) {
        self.merge_ledger(ledger);
        let granted = self.is_voter() && self.slotwise.ledger.promised(shard) <= stamp.ballot;
        let answer = self.quorum_reply(granted);
        self.reply_rpc(frame, Rpc::StoreReply { stamp, answer });
    }

    /// Drops the registers of shards that have no node left, and that no open offer names.
    pub(super) fn sweep_ledger(&mut self) {
        let registers = &self.slotwise.ledger.registers;
        let records = registers.values().filter_map(|register| register.record.as_ref());
        let targets = records.filter_map(|record| Some(record.offer.as_ref()?.target));
        let in_use: BTreeSet<_> = self.nodes.all().iter().map(|n| n.shard).chain(targets).collect();
        // A node that has never been heard from may be new, so its shard's register stays.
        let is_accounted_for = |id: NodeId| {
            self.is_blacklisted(id) || self.nodes.get(id).is_some_and(|n| n.reported.boot.is_some())
        };
        let is_dead = |register: &Register| {
            let writer = register.record.iter().map(|record| record.master);
            register.candidates.keys().copied().chain(writer).all(is_accounted_for)
        };
        let dead = registers
            .iter()
            .filter(|(shard, register)| !in_use.contains(shard) && is_dead(register));
        for shard in dead.map(|(&shard, _)| shard).collect::<Vec<_>>() {
            self.slotwise.ledger.registers.remove(&shard);
            self.mark_dirty();
            self.forget_hard_state();
        }
    }
}
