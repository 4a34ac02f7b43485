//! Standing for election: a replica to replace its master, or a master to renew its epoch.

use super::Cluster;
use super::nodes::Node;
use super::receive::Frame;
use super::send::Audience;
use super::voter::Tally;
use crate::ledger::{Candidacy, Record};
use crate::native::{Answer, Request};
use crate::{Body, Epoch, Holding, Millis, NodeFlags, NodeId, Position, ShardId, Status};

/// After a silence: time for the FAIL to spread, as much again at random, and a turn for each
/// better replica.
const FIXED_DELAY: Millis = 500;
const RANK_DELAY: Millis = 1_000;
/// After a crash: the longest wait for siblings' final offsets, and a turn for each better one.
const SIBLING_GRACE: Millis = 100;
const CRASH_RANK_DELAY: Millis = 300;
/// Shards that fail together take turns, because a voter has one vote for each epoch.
const SHARD_TURN: Millis = 20;
const SHARD_TURN_AMONG_REDIS: Millis = 500;
const POLL_TIMEOUT: Millis = 2_000;
const FIRST_BACKOFF: Millis = 40;
const MAX_BACKOFF: Millis = 2_000;
/// In node timeouts: how long a master leaves a rival's candidacy open before it ends the doubt.
const CHALLENGE_PATIENCE: u64 = 2;

#[derive(Default)]
pub(super) struct Campaign {
    poll: Option<Poll>,
    /// When the master's failure was noticed, and this node's random share of the delay.
    noticed: Option<(Millis, Millis)>,
    retry_at: Millis,
    defeats: u32,
    /// A master needs a config epoch above this one.
    to_exceed: Option<Epoch>,
    challenge: Option<Challenge>,
    last_excuse: Option<&'static str>,
}

struct Poll {
    epoch: Epoch,
    purpose: Purpose,
    deadline: Millis,
    tally: Tally,
    /// Redis voters sent no ledger, so the winner has not read a majority's.
    has_redis_votes: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Failover,
    ManualFailover,
    Renewal,
}

/// Peers know of a vote against this master, and do not count its own votes meanwhile.
struct Challenge {
    epoch: Epoch,
    first_heard: Millis,
    last_heard: Millis,
}

impl Campaign {
    pub fn standing(&self) -> Option<Epoch> {
        self.poll.as_ref().map(|poll| poll.epoch)
    }

    pub fn is_forced(&self) -> bool {
        self.poll.as_ref().is_some_and(|poll| poll.purpose == Purpose::ManualFailover)
    }

    pub fn must_exceed(&mut self, epoch: Epoch) {
        self.to_exceed = self.to_exceed.max(Some(epoch));
    }
}

impl Cluster {
    pub(super) fn advance_election(&mut self) {
        let purpose = self.reason_to_stand();
        if self.campaign.poll.as_ref().is_some_and(|poll| Some(poll.purpose) != purpose) {
            self.abandon_poll();
        }
        let Some(purpose) = purpose else {
            self.campaign.noticed = None;
            self.campaign.defeats = 0;
            return;
        };
        if self.campaign.poll.is_none() {
            let start = self.earliest_start(purpose).max(self.campaign.retry_at);
            if start > self.now {
                return self.wake_at(start);
            }
            let can_answer = |peer: &Node| {
                peer.is_reachable() && (peer.is_native() || self.takes_redis_votes(purpose))
            };
            if !self.majority_with_me(can_answer) {
                return;
            }
            self.open_poll(purpose);
        }
        self.count_poll();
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
        } else if master.has_failed() && self.keeps_a_vote(master) {
            Purpose::Failover
        } else {
            self.campaign.last_excuse = None;
            return None;
        };
        let excuse = self.excuse(purpose);
        if let Some(why) = excuse.filter(|_| excuse != self.campaign.last_excuse) {
            self.warn(format!("This replica cannot take over: {why}"));
        }
        self.campaign.last_excuse = excuse;
        excuse.is_none().then_some(purpose)
    }

    fn excuse(&self, purpose: Purpose) -> Option<&'static str> {
        let stamp = self.record().map(|record| record.stamp);
        let is_vouched_for = self.handover.vouched_at().is_some_and(|known| known >= stamp);
        if self.holding().position().is_none() {
            return Some("it holds no copy of its shard");
        }
        if !is_vouched_for && self.electable().is_none() {
            return Some("it may lack acknowledged writes or imported slots");
        }
        if purpose == Purpose::ManualFailover {
            return None;
        }
        if self.config.replica_no_failover {
            return Some("cluster-replica-no-failover is set");
        }
        let factor = self.config.replica_validity_factor;
        let age = self.since(self.duty.last_streaming).saturating_sub(self.config.node_timeout);
        let limit = self.timeouts(factor).saturating_add(self.config.repl_ping_replica_period);
        let is_in_sync = self.record().is_some_and(|record| record.lists(self.id()));
        (factor > 0 && age > limit && !is_in_sync)
            .then_some("it was out of touch for longer than cluster-replica-validity-factor allows")
    }

    /// This node's position, if its shard's record lets it lead.
    pub(super) fn electable(&self) -> Option<Position> {
        let holding = self.holding();
        holding.position().filter(|_| qualifies(self.record(), self.id(), holding))
    }

    fn needs_renewal(&self) -> bool {
        let (me, campaign) = (self.me(), &self.campaign);
        let is_challenged = campaign.challenge.as_ref().is_some_and(|challenge| {
            challenge.epoch > me.config_epoch
                && challenge.last_heard - challenge.first_heard > self.timeouts(CHALLENGE_PATIENCE)
        });
        let is_wanted = campaign.to_exceed >= Some(me.config_epoch)
            || self.register.needs_ballot
            || (is_challenged && self.is_voter());
        let is_superseded = self
            .record()
            .is_some_and(|record| record.master != me.id && record.stamp.ballot > me.config_epoch);
        is_wanted
            && !is_superseded
            && self.duty.is_leading()
            && !self.handover.is_busy()
            && !self.has_fresh_rival(me.id, me.id)
    }

    fn earliest_start(&mut self, purpose: Purpose) -> Millis {
        if purpose != Purpose::Failover {
            return self.now;
        }
        if self.campaign.noticed.is_none() {
            self.campaign.noticed = Some((self.now, self.rng.u64(..FIXED_DELAY)));
            self.announce(Audience::Mates);
        }
        let (noticed, jitter) = self.campaign.noticed.unwrap_or_default();
        let master = self.shard_master();
        let rivals = || self.mates().filter(|mate| self.may_stand(mate));
        let rank = rivals().filter(|rival| self.is_better(rival)).count() as u64;
        let earlier_shards = self.census.suspects.iter().filter_map(|&id| self.nodes.get(id));
        let earlier_shards = earlier_shards
            .filter(|node| node.has_failed() && !node.slots.is_empty() && node.id < master.id)
            .count() as u64;
        let turn = if self.census.has_redis_voter { SHARD_TURN_AMONG_REDIS } else { SHARD_TURN };

        let delay = if master.suspicion.crashed && self.config.fast_failover {
            let offsets_are_final = rivals().all(|rival| rival.said.its_master_crashed);
            rank * CRASH_RANK_DELAY + if offsets_are_final { 0 } else { SIBLING_GRACE }
        } else {
            FIXED_DELAY + jitter + rank * RANK_DELAY
        };
        noticed + delay + earlier_shards * turn
    }

    fn may_stand(&self, mate: &Node) -> bool {
        mate.master == self.me().master
            && !mate.is_suspected()
            && !mate.said.stopping
            && !mate.flags.contains(NodeFlags::NO_FAILOVER)
            && (mate.is_redis() || qualifies(self.record(), mate.id, mate.said.holding))
    }

    fn is_better(&self, rival: &Node) -> bool {
        if rival.is_redis() {
            return rival.said.offset > self.offset();
        }
        (rival.said.holding.position(), self.id()) > (self.holding().position(), rival.id)
    }

    fn takes_redis_votes(&self, purpose: Purpose) -> bool {
        purpose != Purpose::Renewal && !self.record().is_some_and(Record::is_binding)
    }

    fn open_poll(&mut self, purpose: Purpose) {
        let epoch = self.current_epoch.next();
        self.raise_current_epoch(epoch);
        let mut tally = Tally::default();
        if purpose == Purpose::Renewal {
            let (me, shard) = (self.id(), self.me().shard);
            self.last_vote_epoch = epoch;
            self.native.ledger.page_mut(shard).promise(me, epoch);
            if self.is_voter() {
                // A rival may have won unnoticed, and counts itself towards its majorities. Those
                // overlap this one elsewhere only if the voters are even in number.
                let is_safe_anyway = self.census.voters.len().is_multiple_of(2);
                tally.grant(me, shard, if is_safe_anyway { epoch } else { self.me().config_epoch });
            }
        } else {
            self.counters.elections_started += 1;
            self.inform(format!("Asking for votes in epoch {epoch}"));
        }
        let deadline = self.after(self.poll_timeout());
        self.campaign.poll = Some(Poll { epoch, purpose, deadline, tally, has_redis_votes: false });

        let forced = purpose == Purpose::ManualFailover;
        for voter in self.peer_ids(|peer| self.census.votes(peer)) {
            // The request may otherwise arrive before the news that justifies it.
            if let Some(master) = self.me().master.filter(|_| !forced) {
                self.send(voter, Body::Fail(master));
            }
            if self.nodes.get(voter).is_some_and(Node::is_native) {
                self.request(voter, Request::AskVote { epoch, forced });
            } else if self.takes_redis_votes(purpose) {
                self.send(voter, Body::FailoverAuthRequest);
            }
        }
    }

    /// Redis voters never say no, and give no second vote for twice the node timeout.
    fn poll_timeout(&self) -> Millis {
        if self.census.has_redis_voter { self.timeouts(2).max(POLL_TIMEOUT) } else { POLL_TIMEOUT }
    }

    pub(super) fn on_vote(&mut self, frame: Frame, shard: ShardId, epoch: Epoch, answer: &Answer) {
        self.merge_ledger(&answer.ledger);
        if let Some(poll) = self.campaign.poll.as_mut().filter(|poll| poll.epoch == epoch) {
            poll.tally.count(frame, shard, answer);
        }
    }

    pub(super) fn on_auth_ack(&mut self, frame: Frame) {
        let Some(voter) = self.nodes.get(frame.from).filter(|node| !node.slots.is_empty()) else {
            return;
        };
        if let Some(poll) = &mut self.campaign.poll
            && frame.header.current_epoch >= poll.epoch
        {
            poll.tally.grant(voter.id, voter.shard, frame.header.config_epoch);
            poll.has_redis_votes = true;
        }
    }

    fn count_poll(&mut self) {
        self.refresh_census();
        let Some(poll) = &self.campaign.poll else { return };
        let (epoch, purpose, deadline) = (poll.epoch, poll.purpose, poll.deadline);
        // A record from a later ballot means that this poll has been overtaken.
        let is_overtaken = self.record().is_some_and(|record| record.stamp.ballot > epoch)
            || self.shard_master().config_epoch > epoch
            || (poll.has_redis_votes && !self.takes_redis_votes(purpose));
        if !is_overtaken && self.has_majority(&poll.tally) {
            return self.win(epoch, purpose, !poll.has_redis_votes);
        }
        let is_awaited = |peer: &Node| peer.is_reachable() && !poll.tally.has_answered(peer.id);
        let may_grant = |peer: &Node| peer.is_reachable() && !poll.tally.has_refused(peer.id);
        let has_hope = self.voting_peers().any(is_awaited) && self.majority_with_me(may_grant);
        if has_hope && !is_overtaken && self.now < deadline {
            return self.wake_at(deadline);
        }

        self.abandon_poll();
        let backoff = (FIRST_BACKOFF << self.campaign.defeats.min(8)).min(MAX_BACKOFF);
        let among_redis = self.census.has_redis_voter && purpose == Purpose::Failover;
        let pause = if among_redis { self.poll_timeout() } else { backoff / 4 };
        self.campaign.retry_at = self.after(pause).saturating_add(self.rng.u64(..backoff));
        self.campaign.defeats += 1;
        self.wake_at(self.campaign.retry_at);
    }

    fn win(&mut self, epoch: Epoch, purpose: Purpose, has_read_majority: bool) {
        self.campaign = Campaign::default();
        self.last_vote_epoch = self.last_vote_epoch.max(epoch);
        if purpose == Purpose::Renewal {
            // After a TAKEOVER, this is the first sight of a majority's record.
            if let Some(record) = self.record().filter(|record| record.master != self.id()) {
                let offered = record.outgoing.as_ref().map(|offer| offer.slots.clone());
                let unheard_of = self.recorded_slots().difference(&offered.unwrap_or_default());
                self.assign(self.id(), &unheard_of.difference(&self.me().slots));
            }
            let me = self.nodes.me_mut();
            me.config_epoch = epoch;
            me.voted_against = None;
            self.save();
            self.announce(Audience::Everyone);
        } else {
            self.promote(epoch);
        }
        if has_read_majority {
            self.take_ballot(epoch);
        }
    }

    /// Votes that arrive later are never used, which lets the voters close their entries.
    pub(super) fn abandon_poll(&mut self) {
        let Some(poll) = self.campaign.poll.take() else { return };
        let (me, shard) = (self.id(), self.me().shard);
        let lost = Candidacy { epoch: poll.epoch, lost: true };
        self.native.ledger.page_mut(shard).contenders.insert(me, lost);
        self.announce(Audience::Judges);
    }

    pub(super) fn learn_from_status(&mut self, frame: Frame, status: &Status) {
        let header = frame.header;
        let page = self.native.ledger.pages.get_mut(&status.shard);
        if let Some(candidacy) = page.and_then(|page| page.contenders.get_mut(&frame.from)) {
            let has_won = header.master.is_none() && header.config_epoch >= candidacy.epoch;
            let is_over = header.current_epoch >= candidacy.epoch && status.standing.is_none();
            if is_over && !has_won && !candidacy.lost {
                candidacy.lost = true;
                self.changed = true;
            }
        }
        if let Some(record) = status.record.as_ref().filter(|_| status.shard == self.me().shard)
            && self.native.ledger.page_mut(status.shard).learn(record)
        {
            self.raise_current_epoch(record.stamp.ballot);
            self.save();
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

fn qualifies(record: Option<&Record>, node: NodeId, holding: Holding) -> bool {
    let Some(position) = holding.position() else { return false };
    record.is_none_or(|record| {
        let is_in_sync = record.lists(node) && holding.is_intact();
        position >= record.floor && (record.in_sync.is_none() || is_in_sync)
    })
}
