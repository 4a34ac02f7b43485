//! A restarted master waits until it knows which copy of its shard is the best.

use super::nodes::{Dialect, Node};
use super::send::Audience;
use super::{Cluster, RESEND_PERIOD};
use crate::ledger::Record;
use crate::{DataEpoch, Durability, Holding, Millis, NodeId, Position};

/// A short wait is routine, and not worth a line in the log.
const COMPLAINT_DELAY: Millis = 1_000;

#[derive(Default)]
pub(super) struct Hold {
    /// The verdict in force, and since when.
    verdict: Option<(Verdict, Millis)>,
    logged: bool,
    next_invitation: Millis,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    WaitFor(NodeId),
    /// Copies exist, but none that is known to have every acknowledged write.
    OnlyStaleCopies,
    YieldTo(NodeId),
    Resume,
}

impl Hold {
    pub fn nominee(&self) -> Option<NodeId> {
        match self.verdict {
            Some((Verdict::YieldTo(nominee), _)) => Some(nominee),
            _ => None,
        }
    }
}

impl Cluster {
    pub(super) fn advance_hold(&mut self) {
        if self.hold.is_none() || self.holding() == Holding::Loading {
            return;
        }
        let (verdict, now) = (self.judge_copies(), self.now);
        if verdict == Verdict::Resume {
            self.hold = None;
            self.touch();
            self.announce(Audience::Mates);
            return self.inform("No replica holds a better copy: resuming as master".into());
        }
        let Some(hold) = &mut self.hold else { return };
        let since = match hold.verdict {
            Some((known, since)) if known == verdict => since,
            _ => {
                *hold = Hold { verdict: Some((verdict, now)), ..Hold::default() };
                now
            }
        };
        let is_worth_logging = hold.nominee().is_some() || now - since >= COMPLAINT_DELAY;
        let logs = is_worth_logging && !std::mem::replace(&mut hold.logged, true);
        if let Some(nominee) = hold.nominee().filter(|_| now >= hold.next_invitation) {
            hold.next_invitation = now + RESEND_PERIOD;
            self.invite(nominee);
        }
        if logs {
            self.log_verdict(verdict);
        }
    }

    /// The nominee may have restarted with less, so what its present process says must bear it out.
    pub(super) fn vouches_for(&self, peer: NodeId) -> bool {
        self.hold.as_ref().is_some_and(|hold| hold.nominee() == Some(peer))
            && self.nodes.get(peer).is_some_and(|node| node.contact.dials == 0)
            && self.judge_copies() == Verdict::YieldTo(peer)
    }

    fn judge_copies(&self) -> Verdict {
        if !self.has_slots_at_stake() {
            return Verdict::Resume;
        }
        let (own, record) = (self.holding(), self.record());
        let members = record.and_then(|record| record.in_sync.as_ref());
        let is_replicated = members.is_some() || self.config.durability == Durability::Replicated;
        let floor = record.map(|record| record.floor).unwrap_or_default();
        let trusts_own_copy = own.position().is_some_and(|position| position >= floor)
            && (own.is_intact() || !is_replicated);

        let mut copies = vec![(self.id(), own)];
        for mate in self.mates().filter(|mate| !(mate.is_suspected() && trusts_own_copy)) {
            match self.reported_holding(mate) {
                Holding::Loading => return Verdict::WaitFor(mate.id),
                holding => copies.push((mate.id, holding)),
            }
        }
        copies.retain(|(_, holding)| holding.position().is_some());
        if copies.is_empty() {
            // Before starting empty, hear everyone: a replica may have joined unnoticed.
            let unheard = |peer: &&Node| !peer.is_suspected() && !has_spoken(peer);
            let unheard = self.nodes.peers().find(unheard);
            return unheard.map_or(Verdict::Resume, |peer| Verdict::WaitFor(peer.id));
        }
        let is_member = |id: NodeId| members.is_some_and(|members| members.contains(&id));
        if members.is_some() && !copies.iter().any(|&(id, _)| is_member(id)) {
            return Verdict::OnlyStaleCopies;
        }
        // An intact member has every acknowledged write, whatever its position.
        let merit = |&(id, holding): &(NodeId, Holding)| {
            (is_member(id) && holding.is_intact(), holding.position(), id == self.id())
        };
        match copies.into_iter().max_by_key(merit) {
            Some((best, _)) if best != self.id() => Verdict::YieldTo(best),
            _ => Verdict::Resume,
        }
    }

    /// Not once all that the record names has gone to other shards: that record is outdated.
    fn has_slots_at_stake(&self) -> bool {
        let is_moving =
            |record: &Record| record.outgoing.is_some() || !record.unclaimed().is_empty();
        !self.me().slots.is_empty()
            || !self.recorded_slots().is_empty()
            || self.record().is_some_and(is_moving)
    }

    /// `Loading` stands for any mate that has not given its final answer.
    fn reported_holding(&self, mate: &Node) -> Holding {
        match mate.said.dialect {
            // A master that this one replaced may still be taking writes.
            Dialect::Native if mate.is_master() => Holding::Loading,
            Dialect::Native | Dialect::Unknown => mate.said.holding,
            Dialect::Redis if mate.is_master() || mate.said.offset == 0 => Holding::Nothing,
            Dialect::Redis => {
                let own = self.holding().position().map(|position| position.epoch);
                let epoch = own.unwrap_or(DataEpoch::of(self.me().config_epoch));
                let position = Position { epoch, offset: mate.said.offset };
                Holding::Copy { position, intact: false }
            }
        }
    }

    fn log_verdict(&mut self, verdict: Verdict) {
        match verdict {
            Verdict::WaitFor(node) => self.warn(format!(
                "Serving nothing until node {node} says what data it holds; \
                 if it is gone for good, CLUSTER FORGET it"
            )),
            Verdict::OnlyStaleCopies => self.warn(
                "Serving nothing: no in-sync copy of this shard is left; to accept the loss of \
                 acknowledged writes, run CLUSTER FAILOVER TAKEOVER on a replica"
                    .into(),
            ),
            Verdict::YieldTo(node) => {
                self.warn(format!("Node {node} holds a better copy: asking it to take over"));
            }
            Verdict::Resume => {}
        }
    }
}

fn has_spoken(peer: &Node) -> bool {
    peer.is_redis() || peer.said.boot.is_some()
}
