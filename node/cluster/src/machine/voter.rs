//! Granting and refusing votes, and counting those that others grant.

use std::collections::{BTreeMap, BTreeSet};

use super::Cluster;
use super::receive::Frame;
use crate::ledger::{Ledger, Record};
use crate::native::{Answer, Request};
use crate::{Body, Epoch, MessageFlags, NodeId, ShardId};

/// In node timeouts: how long after a vote no other replica of the same master gets one.
const VOTE_SPACING: u64 = 2;

#[derive(Debug, Clone, Copy, thiserror::Error)]
pub(super) enum Denial {
    #[error("this node does not vote")]
    NotVoter,
    #[error("its epoch is outdated")]
    OldEpoch,
    #[error("this node has voted in that epoch")]
    AlreadyVoted,
    #[error("its master is unknown")]
    UnknownMaster,
    #[error("its master is up")]
    MasterIsUp,
    #[error("another node of its shard just got this node's vote")]
    RivalJustVotedFor,
    #[error("its view of its shard is outdated")]
    Superseded,
    #[error("it may lack acknowledged writes")]
    NotInSync,
}

/// The answers to one request that needs a majority.
#[derive(Default)]
pub(super) struct Tally {
    /// Each granting master's shard and config epoch.
    granted: BTreeMap<NodeId, (ShardId, Epoch)>,
    refused: BTreeSet<NodeId>,
    /// How many voters each granting master knows of.
    voters_known: BTreeMap<NodeId, usize>,
}

impl Tally {
    pub fn grant(&mut self, voter: NodeId, shard: ShardId, epoch: Epoch) {
        self.granted.insert(voter, (shard, epoch));
    }

    pub fn count(&mut self, frame: Frame, shard: ShardId, answer: &Answer) {
        if answer.granted {
            self.grant(frame.from, shard, frame.header.config_epoch);
            self.voters_known.insert(frame.from, answer.voters);
        } else {
            self.refused.insert(frame.from);
        }
    }

    pub fn has_answered(&self, voter: NodeId) -> bool {
        self.granted.contains_key(&voter) || self.has_refused(voter)
    }

    pub fn has_refused(&self, voter: NodeId) -> bool {
        self.refused.contains(&voter)
    }
}

impl Cluster {
    /// A voter that may have been replaced does not count: its successor would not know what it
    /// granted. The majority that elected the successor overlaps this one, so someone has said so.
    pub(super) fn has_majority(&self, tally: &Tally) -> bool {
        let most_voters = tally.voters_known.values().copied().max().unwrap_or_default();
        let quorum = self.census.quorum().max(most_voters / 2 + 1);
        let is_seated = |voter: NodeId, shard: ShardId, epoch: Epoch| {
            self.census.voters.contains(&shard)
                && self.native.ledger.challenge(shard, &[voter, self.id()]) <= epoch
        };
        let grants = tally.granted.iter().map(|(&voter, &(shard, epoch))| (voter, shard, epoch));
        let seats = grants.filter(|&(voter, shard, epoch)| is_seated(voter, shard, epoch));
        tally.granted.len() >= quorum
            && seats.map(|(_, shard, _)| shard).collect::<BTreeSet<_>>().len() >= quorum
    }

    pub(super) fn on_auth_request(&mut self, frame: Frame) {
        let Some(shard) = self.nodes.get(frame.from).map(|node| node.shard) else { return };
        let is_open_to_all = |record: &Record| record.in_sync.is_none();
        let forced = frame.header.message_flags.contains(MessageFlags::FORCE_ACK);
        let epoch = frame.header.current_epoch;
        // A Redis replica reads no record, so the voters must keep the promise for it.
        let verdict = match frame.header.master {
            None => Err(Denial::UnknownMaster),
            Some(_) if !self.native.ledger.record(shard).is_none_or(is_open_to_all) => {
                Err(Denial::NotInSync)
            }
            Some(_) => self.weigh_request(frame, shard, epoch, forced),
        };
        if self.cast_vote(frame, shard, epoch, verdict) {
            self.reply(frame, Body::FailoverAuthAck);
        }
    }

    pub(super) fn on_ask_vote(&mut self, frame: Frame, shard: ShardId, epoch: Epoch, forced: bool) {
        let verdict = self.weigh_request(frame, shard, epoch, forced);
        let granted = self.cast_vote(frame, shard, epoch, verdict);
        let answer = self.answer_with_ledger(granted);
        self.answer(frame, Request::Vote { epoch, answer });
    }

    pub(super) fn answer_with_ledger(&mut self, granted: bool) -> Answer {
        self.refresh_census();
        Answer { granted, voters: self.census.voters.len(), ledger: self.native.ledger.clone() }
    }

    pub(super) fn merge_ledger(&mut self, ledger: &Ledger) {
        if self.native.ledger.merge(ledger) {
            let promised = ledger.pages.values().map(|page| page.promised).max();
            self.raise_current_epoch(promised.unwrap_or_default());
            self.save();
        }
    }

    fn weigh_request(
        &self,
        frame: Frame,
        shard: ShardId,
        epoch: Epoch,
        forced: bool,
    ) -> Result<(), Denial> {
        let header = frame.header;
        if !self.is_voter() {
            return Err(Denial::NotVoter);
        }
        if epoch < self.current_epoch {
            return Err(Denial::OldEpoch);
        }
        // Any two majorities share a voter, so one vote in each epoch means at most one winner.
        if epoch <= self.last_vote_epoch && !self.breaks_the_one_vote_rule() {
            return Err(Denial::AlreadyVoted);
        }
        let master = header.master.unwrap_or(frame.from);
        let master = self.nodes.get(master).ok_or(Denial::UnknownMaster)?;
        let is_renewal = master.id == frame.from;
        let is_down = master.has_failed() || (master.id == self.id() && self.is_yielding());
        if !is_renewal && !forced && !is_down {
            return Err(Denial::MasterIsUp);
        }
        if !forced && self.has_fresh_rival(master.id, frame.from) {
            return Err(Denial::RivalJustVotedFor);
        }
        let newer_record = self.native.ledger.record(shard).is_some_and(|record| {
            record.master != master.id && record.stamp.ballot > header.config_epoch
        });
        let newer_master = self.nodes.all().iter().any(|node| {
            node.shard == shard && node.is_master() && node.config_epoch > header.config_epoch
        });
        let newer_owner = self.newer_owners(&header.slots, header.config_epoch).next().is_some();
        if newer_record || newer_master || newer_owner {
            return Err(Denial::Superseded);
        }
        Ok(())
    }

    /// Someone other than `candidate` may just have been elected in place of `master`.
    pub(super) fn has_fresh_rival(&self, master: NodeId, candidate: NodeId) -> bool {
        let Some(node) = self.nodes.get(master) else { return false };
        let Some((rival, at)) = node.voted_against else { return false };
        let keeps_its_seat = candidate == master
            && self.native.ledger.challenge(node.shard, &[master]) <= node.config_epoch;
        rival != candidate && !keeps_its_seat && self.since(at) < self.timeouts(VOTE_SPACING)
    }

    fn cast_vote(
        &mut self,
        frame: Frame,
        shard: ShardId,
        epoch: Epoch,
        verdict: Result<(), Denial>,
    ) -> bool {
        let candidate = frame.from;
        match verdict {
            Err(Denial::NotVoter) => {}
            Err(why) => self.inform(format!("No vote for {candidate} in epoch {epoch}: {why}")),
            Ok(()) => {
                self.last_vote_epoch = epoch;
                self.raise_current_epoch(epoch);
                // A Redis candidate never says that it lost, so its entry could never be closed.
                if frame.header.speaks_native {
                    self.native.ledger.page_mut(shard).promise(candidate, epoch);
                }
                if let Some(master) = frame.header.master.and_then(|id| self.nodes.get_mut(id)) {
                    master.voted_against = Some((candidate, self.now));
                }
                self.save();
                self.inform(format!("Voted for {candidate} in epoch {epoch}"));
            }
        }
        verdict.is_ok()
    }

    fn breaks_the_one_vote_rule(&self) -> bool {
        #[cfg(any(test, feature = "simulator"))]
        return self.votes_repeatedly;
        #[cfg(not(any(test, feature = "simulator")))]
        false
    }
}
