//! Granting and refusing votes, and counting those that others grant.

use std::collections::{BTreeMap, BTreeSet};

use super::Cluster;
use super::receive::Envelope;
use crate::ledger::Ledger;
use crate::rpc::{QuorumReply, Rpc};
use crate::{Body, Epoch, MessageFlags, NodeId, ShardId};

/// For this many node timeouts after a vote, no other replica of the same master gets one.
const VOTE_SPACING: u64 = 2;

#[derive(Debug, Clone, Copy, thiserror::Error)]
pub(super) enum VoteDenial {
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
pub(super) struct VoteTally {
    /// Each granting master's shard and config epoch.
    granted: BTreeMap<NodeId, (ShardId, Epoch)>,
    refused: BTreeSet<NodeId>,
    /// How many voters each granting master knows of.
    voters_known: BTreeMap<NodeId, usize>,
}

impl VoteTally {
    pub fn grant(&mut self, voter: NodeId, shard: ShardId, epoch: Epoch) {
        self.granted.insert(voter, (shard, epoch));
    }

    pub fn count(&mut self, frame: Envelope, shard: ShardId, answer: &QuorumReply) {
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
    /// A grant from a master that may have been replaced does not count, since its successor would
    /// not know of it. If it was replaced, the ledger shows so by now: the majority that elected
    /// the successor overlaps this one.
    pub(super) fn has_majority(&self, tally: &VoteTally) -> bool {
        let most_voters = tally.voters_known.values().copied().max().unwrap_or_default();
        let quorum = self.topology.quorum().max(most_voters / 2 + 1);
        let counts = |voter: NodeId, shard: ShardId, epoch: Epoch| {
            self.topology.voters.contains(&shard)
                && self.slotwise.ledger.challenge(shard, &[voter, self.id()]) <= epoch
        };
        let grants = tally.granted.iter().map(|(&voter, &(shard, epoch))| (voter, shard, epoch));
        let counted = grants.filter(|&(voter, shard, epoch)| counts(voter, shard, epoch));
        tally.granted.len() >= quorum
            && counted.map(|(_, shard, _)| shard).collect::<BTreeSet<_>>().len() >= quorum
    }

    pub(super) fn on_auth_request(&mut self, frame: Envelope) {
        let Some(shard) = self.nodes.get(frame.from).map(|node| node.shard) else { return };
        let record = self.slotwise.ledger.record(shard);
        let has_in_sync_set = record.is_some_and(|record| record.in_sync.is_some());
        let forced = frame.header.message_flags.contains(MessageFlags::FORCE_ACK);
        let epoch = frame.header.current_epoch;
        // A Redis replica does not know the in-sync set, so the voters refuse it on its behalf.
        let verdict = match frame.header.master {
            None => Err(VoteDenial::UnknownMaster),
            Some(_) if has_in_sync_set => Err(VoteDenial::NotInSync),
            Some(_) => self.check_vote_request(frame, shard, epoch, forced),
        };
        if self.cast_vote(frame, shard, epoch, verdict) {
            self.reply(frame, Body::FailoverAuthAck);
        }
    }

    pub(super) fn on_request_vote(
        &mut self,
        frame: Envelope,
        shard: ShardId,
        epoch: Epoch,
        forced: bool,
    ) {
        let verdict = self.check_vote_request(frame, shard, epoch, forced);
        let granted = self.cast_vote(frame, shard, epoch, verdict);
        let answer = self.quorum_reply(granted);
        self.reply_rpc(frame, Rpc::VoteReply { epoch, answer });
    }

    pub(super) fn quorum_reply(&mut self, granted: bool) -> QuorumReply {
        self.refresh_topology();
        QuorumReply {
            granted,
            voters: self.topology.voters.len(),
            ledger: self.slotwise.ledger.clone(),
        }
    }

    pub(super) fn merge_ledger(&mut self, ledger: &Ledger) {
        if self.slotwise.ledger.merge(ledger) {
            let promised = ledger.registers.values().map(|register| register.promised).max();
            self.raise_current_epoch(promised.unwrap_or_default());
            self.mark_dirty();
        }
    }

    fn check_vote_request(
        &self,
        frame: Envelope,
        shard: ShardId,
        epoch: Epoch,
        forced: bool,
    ) -> Result<(), VoteDenial> {
        let header = frame.header;
        if !self.is_voter() {
            return Err(VoteDenial::NotVoter);
        }
        if epoch < self.current_epoch {
            return Err(VoteDenial::OldEpoch);
        }
        // Any two majorities share a voter, so one vote in each epoch means at most one winner.
        if epoch <= self.last_vote_epoch && !self.breaks_the_one_vote_rule() {
            return Err(VoteDenial::AlreadyVoted);
        }
        let master = header.master.unwrap_or(frame.from);
        let master = self.nodes.get(master).ok_or(VoteDenial::UnknownMaster)?;
        let is_renewal = master.id == frame.from;
        let is_down = master.has_failed() || (master.id == self.id() && self.is_yielding());
        if !is_renewal && !forced && !is_down {
            return Err(VoteDenial::MasterIsUp);
        }
        if !forced && self.has_fresh_rival(master.id, frame.from) {
            return Err(VoteDenial::RivalJustVotedFor);
        }
        let newer_record = self.slotwise.ledger.record(shard).is_some_and(|record| {
            record.master != master.id && record.stamp.ballot > header.config_epoch
        });
        let newer_master = self.nodes.all().iter().any(|node| {
            node.shard == shard && node.is_master() && node.config_epoch > header.config_epoch
        });
        let newer_owner = self.newer_owners(&header.slots, header.config_epoch).next().is_some();
        if newer_record || newer_master || newer_owner {
            return Err(VoteDenial::Superseded);
        }
        Ok(())
    }

    /// Whether this node has just voted for a replica of `master` other than `candidate`, and that
    /// replica may have won.
    pub(super) fn has_fresh_rival(&self, master: NodeId, candidate: NodeId) -> bool {
        let Some(node) = self.nodes.get(master) else { return false };
        let Some((rival, at)) = node.voted_against else { return false };
        let is_unchallenged = candidate == master
            && self.slotwise.ledger.challenge(node.shard, &[master]) <= node.config_epoch;
        if rival == candidate || is_unchallenged {
            return false;
        }
        self.since(at) < self.timeouts(VOTE_SPACING)
    }

    fn cast_vote(
        &mut self,
        frame: Envelope,
        shard: ShardId,
        epoch: Epoch,
        verdict: Result<(), VoteDenial>,
    ) -> bool {
        let candidate = frame.from;
        match verdict {
            Err(VoteDenial::NotVoter) => {}
            Err(why) => self.log_info(format!("No vote for {candidate} in epoch {epoch}: {why}")),
            Ok(()) => {
                debug_assert!(
                    epoch > self.last_vote_epoch || self.breaks_the_one_vote_rule(),
                    "a second vote in epoch {epoch}"
                );
                debug_assert!(self.is_voter());
                self.last_vote_epoch = epoch;
                self.raise_current_epoch(epoch);
                // A Redis candidate never reports that it lost, so its candidacy would stay open
                // for ever.
                if frame.header.is_slotwise() {
                    self.slotwise.ledger.register_mut(shard).promise(candidate, epoch);
                }
                if let Some(master) = frame.header.master.and_then(|id| self.nodes.get_mut(id)) {
                    master.voted_against = Some((candidate, self.now));
                }
                self.mark_dirty();
                self.log_info(format!("Voted for {candidate} in epoch {epoch}"));
            }
        }
        verdict.is_ok()
    }

    fn breaks_the_one_vote_rule(&self) -> bool {
        #[cfg(any(test, feature = "harness"))]
        return self.votes_repeatedly;
        #[cfg(not(any(test, feature = "harness")))]
        false
    }
}
