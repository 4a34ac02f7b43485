//! Standing for election: a replica to replace its master, or a master to renew its epoch.

use super::Cluster;
use super::nodes::ClusterNode;
use super::receive::Envelope;
use super::send::Audience;
use super::voter::VoteTally;
use crate::ledger::{Candidacy, Record};
use crate::rpc::{QuorumReply, Rpc};
use crate::{Body, DataPosition, Epoch, Holding, Millis, NodeFlags, NodeId, NodeStatus, ShardId};

/// The delay after a master falls silent: `FIXED_DELAY` for the FAIL to spread, up to as much again
/// at random, and `RANK_DELAY` for each better replica.
const FIXED_DELAY: Millis = 500;
const RANK_DELAY: Millis = 1_000;
/// The delay after a master crashes: up to `SIBLING_GRACE` for the other replicas' final offsets,
/// and `CRASH_RANK_DELAY` for each better one.
const SIBLING_GRACE: Millis = 100;
const CRASH_RANK_DELAY: Millis = 300;
/// Shards that fail together take turns, because a voter has one vote for each epoch.
const SHARD_TURN: Millis = 20;
const SHARD_TURN_AMONG_REDIS: Millis = 500;
const ELECTION_TIMEOUT: Millis = 2_000;
const FIRST_BACKOFF: Millis = 40;
const MAX_BACKOFF: Millis = 2_000;
/// How many node timeouts a master waits for a replica's open candidacy to end, before it wins a
/// new epoch to overrule it.
const CHALLENGE_TIMEOUT: u64 = 2;

#[derive(Default)]
pub(super) struct Campaign {
    election: Option<Election>,
    /// When the master's failure was noticed, and the random part of the delay.
    noticed: Option<(Millis, Millis)>,
    retry_at: Millis,
    lost_elections: u32,
    /// This master must win a config epoch above this one.
    to_exceed: Option<Epoch>,
    challenge: Option<Challenge>,
    last_ineligibility: Option<&'static str>,
}

struct Election {
    epoch: Epoch,
    purpose: Purpose,
    deadline: Millis,
    tally: VoteTally,
    /// Redis voters sent no ledger, so the winner has not read a majority's.
    has_redis_votes: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Failover,
    ManualFailover,
    Renewal,
}

/// Peers report a vote to replace this master. They do not count its answers while that candidacy
/// is open.
struct Challenge {
    epoch: Epoch,
    first_heard: Millis,
    last_heard: Millis,
}

impl Campaign {
    pub fn standing(&self) -> Option<Epoch> {
        self.election.as_ref().map(|election| election.epoch)
    }

    pub fn is_forced(&self) -> bool {
        self.election.as_ref().is_some_and(|election| election.purpose == Purpose::ManualFailover)
    }

    pub fn must_exceed(&mut self, epoch: Epoch) {
        self.to_exceed = self.to_exceed.max(Some(epoch));
    }
}

impl Cluster {
    pub(super) fn advance_election(&mut self) {
        let purpose = self.reason_to_stand();
        if self.campaign.election.as_ref().is_some_and(|election| Some(election.purpose) != purpose)
        {
            self.abandon_election();
        }
        let Some(purpose) = purpose else {
            self.campaign.noticed = None;
            self.campaign.lost_elections = 0;
            return;
        };
        if self.campaign.election.is_none() {
            let start = self.earliest_start(purpose).max(self.campaign.retry_at);
            if start > self.now {
                return self.wake_at(start);
            }
            let can_answer = |peer: &ClusterNode| {
                peer.is_reachable() && (peer.is_slotwise() || self.takes_redis_votes(purpose))
            };
            if !self.majority_with_me(can_answer) {
                return;
            }
            self.start_election(purpose);
        }
        self.count_votes();
    }

    fn reason_to_stand(&mut self) -> Option<Purpose> {
        if self.handover.is_stopping() {
            return None;
        }
        let Some(master) = self.my_master() else {
            return self.needs_renewal().then_some(Purpose::Renewal);
        };
        let purpose = if self.is_ready_for_manual_failover() {
            Purpose::ManualFailover
        } else if master.has_failed() && self.is_in_voting_shard(master) {
            Purpose::Failover
        } else {
            self.campaign.last_ineligibility = None;
            return None;
        };
        let ineligibility = self.ineligibility(purpose);
        let previous = std::mem::replace(&mut self.campaign.last_ineligibility, ineligibility);
        let Some(why) = ineligibility else { return Some(purpose) };
        if previous != Some(why) {
            self.log_warning(format!("This replica cannot take over: {why}"));
        }
        None
    }

    /// Why this replica may not stand, if it may not.
    fn ineligibility(&self, purpose: Purpose) -> Option<&'static str> {
        let stamp = self.record().map(|record| record.stamp);
        let is_approved = self.handover.approved_at().is_some_and(|known| known >= stamp);
        if self.holding().position().is_none() {
            return Some("it holds no copy of its shard");
        }
        if !is_approved && self.electable().is_none() {
            return Some("it may lack acknowledged writes or imported slots");
        }
        if purpose == Purpose::ManualFailover {
            return None;
        }
        if self.config.replica_no_failover {
            return Some("cluster-replica-no-failover is set");
        }
        let factor = self.config.replica_validity_factor;
        let age =
            self.since(self.role_state.last_streaming).saturating_sub(self.config.node_timeout);
        let limit = self.timeouts(factor).saturating_add(self.config.repl_ping_replica_period);
        let is_in_sync = self.record().is_some_and(|record| record.lists(self.id()));
        if factor > 0 && age > limit && !is_in_sync {
            return Some(
                "it was out of touch for longer than cluster-replica-validity-factor allows",
            );
        }
        None
    }

    /// This node's position, if its shard's record lets it lead.
    pub(super) fn electable(&self) -> Option<DataPosition> {
        let holding = self.holding();
        holding.position().filter(|_| qualifies(self.record(), self.id(), holding))
    }

    /// Whether this master must win a new epoch, and may try now.
    fn needs_renewal(&self) -> bool {
        let (me, campaign) = (self.me(), &self.campaign);
        let is_challenged = campaign.challenge.as_ref().is_some_and(|challenge| {
            challenge.epoch > me.config_epoch
                && challenge.last_heard - challenge.first_heard > self.timeouts(CHALLENGE_TIMEOUT)
        });
        let is_wanted = campaign.to_exceed >= Some(me.config_epoch)
            || self.proposer.needs_ballot
            || (is_challenged && self.is_voter());
        let is_superseded = self
            .record()
            .is_some_and(|record| record.master != me.id && record.stamp.ballot > me.config_epoch);
        is_wanted
            && !is_superseded
            && self.role_state.is_leading()
            && !self.handover.is_busy()
            && !self.has_fresh_rival(me.id, me.id)
    }

    fn earliest_start(&mut self, purpose: Purpose) -> Millis {
        if purpose != Purpose::Failover {
            return self.now;
        }
        if self.campaign.noticed.is_none() {
            self.campaign.noticed = Some((self.now, self.rng.u64(..FIXED_DELAY)));
            self.announce(Audience::Shard);
        }
        let (noticed, jitter) = self.campaign.noticed.unwrap_or_default();
        let master = self.shard_master();
        let rivals = || self.shard_peers().filter(|peer| self.may_stand(peer));
        let rank = rivals().filter(|rival| self.is_better(rival)).count() as u64;
        let earlier_shards = self.topology.suspects.iter().filter_map(|&id| self.nodes.get(id));
        let earlier_shards = earlier_shards
            .filter(|node| node.has_failed() && !node.slots.is_empty() && node.id < master.id)
            .count() as u64;
        let turn = if self.topology.has_redis_voter { SHARD_TURN_AMONG_REDIS } else { SHARD_TURN };

        let delay = if master.suspicion.crashed && self.config.fast_failover {
            let offsets_are_final = rivals().all(|rival| rival.reported.its_master_crashed);
            rank * CRASH_RANK_DELAY + if offsets_are_final { 0 } else { SIBLING_GRACE }
        } else {
            FIXED_DELAY + jitter + rank * RANK_DELAY
        };
        noticed + delay + earlier_shards * turn
    }

    fn may_stand(&self, peer: &ClusterNode) -> bool {
        peer.master == self.me().master
            && !peer.is_suspected()
            && !peer.reported.stopping
            && !peer.flags.contains(NodeFlags::NO_FAILOVER)
            && (peer.is_redis() || qualifies(self.record(), peer.id, peer.reported.holding))
    }

    fn is_better(&self, rival: &ClusterNode) -> bool {
        if rival.is_redis() {
            return rival.reported.offset > self.offset();
        }
        (rival.reported.holding.position(), self.id()) > (self.holding().position(), rival.id)
    }

    /// A Redis voter sends no ledger, so its vote is no use to a candidate that must read a record.
    fn takes_redis_votes(&self, purpose: Purpose) -> bool {
        purpose != Purpose::Renewal && !self.record().is_some_and(Record::is_binding)
    }

    fn start_election(&mut self, purpose: Purpose) {
        debug_assert!(self.campaign.election.is_none() && !self.handover.is_stopping());
        let epoch = self.current_epoch.next();
        self.raise_current_epoch(epoch);
        let mut tally = VoteTally::default();
        if purpose == Purpose::Renewal {
            let (me, shard) = (self.id(), self.me().shard);
            self.last_vote_epoch = epoch;
            self.slotwise.ledger.register_mut(shard).promise(me, epoch);
            self.mark_dirty();
            if self.is_voter() {
                // A replica may have replaced this master unnoticed, and would count this shard
                // towards its own majorities. Among an odd number of voters, two majorities can
                // overlap in this shard alone. So there this master's own vote carries its old
                // epoch, and does not count while it is challenged.
                let is_even = self.topology.voters.len().is_multiple_of(2);
                tally.grant(me, shard, if is_even { epoch } else { self.me().config_epoch });
            }
        } else {
            self.counters.elections_started += 1;
            self.log_info(format!("Asking for votes in epoch {epoch}"));
        }
        let deadline = self.after(self.election_timeout());
        self.campaign.election =
            Some(Election { epoch, purpose, deadline, tally, has_redis_votes: false });

        let forced = purpose == Purpose::ManualFailover;
        for voter in self.peer_ids(|peer| self.topology.votes(peer)) {
            // The voter refuses unless it knows that the master has failed, and may not have heard
            // yet.
            if let Some(master) = self.me().master.filter(|_| !forced) {
                self.send(voter, Body::Fail(master));
            }
            if self.nodes.get(voter).is_some_and(ClusterNode::is_slotwise) {
                self.send_rpc(voter, Rpc::RequestVote { epoch, forced });
            } else if self.takes_redis_votes(purpose) {
                self.send(voter, Body::FailoverAuthRequest);
            }
        }
    }

    /// A Redis voter sends no refusal, and does not vote again for twice the node timeout.
    fn election_timeout(&self) -> Millis {
        if self.topology.has_redis_voter {
            self.timeouts(2).max(ELECTION_TIMEOUT)
        } else {
            ELECTION_TIMEOUT
        }
    }

    pub(super) fn on_vote_reply(
        &mut self,
        frame: Envelope,
        shard: ShardId,
        epoch: Epoch,
        answer: &QuorumReply,
    ) {
        self.merge_ledger(&answer.ledger);
        if let Some(election) =
            self.campaign.election.as_mut().filter(|election| election.epoch == epoch)
        {
            election.tally.count(frame, shard, answer);
        }
    }

    pub(super) fn on_auth_ack(&mut self, frame: Envelope) {
        let Some(voter) = self.nodes.get(frame.from).filter(|node| !node.slots.is_empty()) else {
            return;
        };
        if let Some(election) = &mut self.campaign.election
            && frame.header.current_epoch >= election.epoch
        {
            election.tally.grant(voter.id, voter.shard, frame.header.config_epoch);
            election.has_redis_votes = true;
        }
    }

    fn count_votes(&mut self) {
        self.refresh_topology();
        let Some(election) = &self.campaign.election else { return };
        let (epoch, purpose, deadline) = (election.epoch, election.purpose, election.deadline);
        // Someone has won a later epoch, or the votes include Redis's and a record now rules those
        // out.
        let is_overtaken = self.record().is_some_and(|record| record.stamp.ballot > epoch)
            || self.shard_master().config_epoch > epoch
            || (election.has_redis_votes && !self.takes_redis_votes(purpose));
        if !is_overtaken && self.has_majority(&election.tally) {
            return self.win(epoch, purpose, !election.has_redis_votes);
        }
        let is_awaited =
            |peer: &ClusterNode| peer.is_reachable() && !election.tally.has_answered(peer.id);
        let may_grant =
            |peer: &ClusterNode| peer.is_reachable() && !election.tally.has_refused(peer.id);
        let can_win = self.voting_peers().any(is_awaited) && self.majority_with_me(may_grant);
        if can_win && !is_overtaken && self.now < deadline {
            return self.wake_at(deadline);
        }

        self.abandon_election();
        let backoff = (FIRST_BACKOFF << self.campaign.lost_elections.min(8)).min(MAX_BACKOFF);
        let among_redis = self.topology.has_redis_voter && purpose == Purpose::Failover;
        let delay = if among_redis { self.election_timeout() } else { backoff / 4 };
        self.campaign.retry_at = self.after(delay).saturating_add(self.rng.u64(..backoff));
        self.campaign.lost_elections += 1;
        self.wake_at(self.campaign.retry_at);
    }

    fn win(&mut self, epoch: Epoch, purpose: Purpose, has_read_majority: bool) {
        debug_assert!(self.shard_master().config_epoch <= epoch, "the election was overtaken");
        self.campaign = Campaign::default();
        self.last_vote_epoch = self.last_vote_epoch.max(epoch);
        if purpose == Purpose::Renewal {
            // After a TAKEOVER, this is the first time that the master reads a majority's record.
            // It may list slots that the master had not heard of.
            if let Some(record) = self.record().filter(|record| record.master != self.id()) {
                let offered = record.offer.as_ref().map(|offer| offer.slots.clone());
                let unheard_of = self.recorded_slots().difference(&offered.unwrap_or_default());
                self.assign(self.id(), &unheard_of.difference(&self.me().slots));
            }
            let me = self.nodes.me_mut();
            me.config_epoch = epoch;
            me.voted_against = None;
            self.mark_dirty();
            self.announce(Audience::Everyone);
        } else {
            self.promote(epoch);
        }
        if has_read_majority {
            self.take_ballot(epoch);
        }
    }

    /// Votes that arrive later are never used, so the voters may record the candidacy as lost.
    pub(super) fn abandon_election(&mut self) {
        let Some(election) = self.campaign.election.take() else { return };
        let (me, shard) = (self.id(), self.me().shard);
        let lost = Candidacy { epoch: election.epoch, lost: true };
        self.slotwise.ledger.register_mut(shard).candidates.insert(me, lost);
        self.announce(Audience::Voters);
    }

    pub(super) fn learn_from_status(&mut self, frame: Envelope, status: &NodeStatus) {
        let header = frame.header;
        let register = self.slotwise.ledger.registers.get_mut(&status.shard);
        if let Some(candidacy) =
            register.and_then(|register| register.candidates.get_mut(&frame.from))
        {
            let has_won = header.master.is_none() && header.config_epoch >= candidacy.epoch;
            let is_over = header.current_epoch >= candidacy.epoch && status.standing.is_none();
            if is_over && !has_won && !candidacy.lost {
                candidacy.lost = true;
                self.changed = true;
            }
        }
        if let Some(record) = status.record.as_ref().filter(|_| status.shard == self.me().shard)
            && self.slotwise.ledger.register_mut(status.shard).learn(record)
        {
            self.raise_current_epoch(record.stamp.ballot);
            self.mark_dirty();
        }
        if self.me().is_master() && status.challenged_at > self.me().config_epoch {
            let (epoch, now) = (status.challenged_at, self.now);
            let known = self.campaign.challenge.take();
            let known = known.filter(|known| self.since(known.last_heard) <= self.timeouts(2));
            let first_heard = known.map_or(now, |known| known.first_heard);
            self.campaign.challenge = Some(Challenge { epoch, first_heard, last_heard: now });
        }
    }
}

/// Whether the shard's record lets a node with this copy become master.
fn qualifies(record: Option<&Record>, node: NodeId, holding: Holding) -> bool {
    let Some(position) = holding.position() else { return false };
    let Some(record) = record else { return true };
    if position < record.min_position {
        // It lacks imported slots.
        return false;
    }
    // Under `durability replicated`, it must hold every acknowledged write.
    record.in_sync.is_none() || (record.lists(node) && holding.is_intact())
}
