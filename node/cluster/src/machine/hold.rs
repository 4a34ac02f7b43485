//! A restarted master waits until it knows which copy of its shard is the best.

use super::nodes::ClusterNode;
use super::send::Audience;
use super::{Cluster, RESEND_PERIOD};
use crate::ledger::Record;
use crate::{DataEpoch, DataPosition, Durability, Holding, Millis, NodeId};

/// A short wait is routine, and not worth a line in the log.
const LOG_DELAY: Millis = 1_000;

#[derive(Default)]
pub(super) struct Hold {
    /// The current decision, and since when it has stood.
    decision: Option<(HoldDecision, Millis)>,
    logged: bool,
    next_request: Millis,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum HoldDecision {
    WaitFor(NodeId),
    /// Copies exist, but none that is known to have every acknowledged write.
    OnlyStaleCopies,
    YieldTo(NodeId),
    Resume,
}

impl Hold {
    pub fn nominee(&self) -> Option<NodeId> {
        match self.decision {
            Some((HoldDecision::YieldTo(nominee), _)) => Some(nominee),
            _ => None,
        }
    }
}

impl Cluster {
    pub(super) fn advance_hold(&mut self) {
        if self.hold.is_none() || self.holding() == Holding::Loading {
            return;
        }
        let (decision, now) = (self.compare_copies(), self.now);
        if decision == HoldDecision::Resume {
            self.hold = None;
            self.mark_changed();
            self.announce(Audience::Shard);
            return self.log_info("No replica holds a better copy: resuming as master".into());
        }
        let Some(hold) = &mut self.hold else { return };
        let since = match hold.decision {
            Some((known, since)) if known == decision => since,
            _ => {
                *hold = Hold { decision: Some((decision, now)), ..Hold::default() };
                now
            }
        };
        let is_worth_logging = hold.nominee().is_some() || now - since >= LOG_DELAY;
        let logs = is_worth_logging && !std::mem::replace(&mut hold.logged, true);
        if let Some(nominee) = hold.nominee().filter(|_| now >= hold.next_request) {
            hold.next_request = now + RESEND_PERIOD;
            self.request_failover(nominee);
        }
        if logs {
            self.log_hold_decision(decision);
        }
    }

    /// Whether to tell `peer` that it may take over. It may have restarted with less data since it
    /// was chosen, so it must have answered on the present link, and still have the best copy.
    pub(super) fn approves_takeover_by(&self, peer: NodeId) -> bool {
        self.hold.as_ref().is_some_and(|hold| hold.nominee() == Some(peer))
            && self.nodes.get(peer).is_some_and(|node| node.contact.dials == 0)
            && self.compare_copies() == HoldDecision::YieldTo(peer)
    }

    fn compare_copies(&self) -> HoldDecision {
        if !self.has_slots_at_stake() {
            return HoldDecision::Resume;
        }
        let (own, record) = (self.holding(), self.record());
        let members = record.and_then(|record| record.in_sync.as_ref());
        let is_replicated = members.is_some() || self.config.durability == Durability::Replicated;
        let min_position = record.map(|record| record.min_position).unwrap_or_default();
        let trusts_own_copy = own.position().is_some_and(|position| position >= min_position)
            && (own.is_intact() || !is_replicated);

        let mut copies = vec![(self.id(), own)];
        for peer in self.shard_peers().filter(|peer| !(peer.is_suspected() && trusts_own_copy)) {
            match self.reported_holding(peer) {
                Holding::Loading => return HoldDecision::WaitFor(peer.id),
                holding => copies.push((peer.id, holding)),
            }
        }
        copies.retain(|(_, holding)| holding.position().is_some());
        if copies.is_empty() {
            // Before starting empty, hear from every node: one may have become a replica unnoticed.
            let unheard = |peer: &&ClusterNode| !peer.is_suspected() && !was_heard(peer);
            let unheard = self.nodes.peers().find(unheard);
            return unheard.map_or(HoldDecision::Resume, |peer| HoldDecision::WaitFor(peer.id));
        }
        let is_member = |id: NodeId| members.is_some_and(|members| members.contains(&id));
        if members.is_some() && !copies.iter().any(|&(id, _)| is_member(id)) {
            return HoldDecision::OnlyStaleCopies;
        }
        // An intact member has every acknowledged write, whatever its position.
        let rank = |&(id, holding): &(NodeId, Holding)| {
            (is_member(id) && holding.is_intact(), holding.position(), id == self.id())
        };
        match copies.into_iter().max_by_key(rank) {
            Some((best, _)) if best != self.id() => HoldDecision::YieldTo(best),
            _ => HoldDecision::Resume,
        }
    }

    /// False if every slot in the record has since gone to other shards: that record is outdated.
    fn has_slots_at_stake(&self) -> bool {
        let is_moving = |record: &Record| record.offer.is_some() || !record.unclaimed().is_empty();
        !self.me().slots.is_empty()
            || !self.recorded_slots().is_empty()
            || self.record().is_some_and(is_moving)
    }

    /// `Loading` stands for any node that has not given its final answer.
    fn reported_holding(&self, peer: &ClusterNode) -> Holding {
        if peer.is_slotwise() && peer.is_master() {
            // It is a master that this one replaced, and may still be taking writes.
            return Holding::Loading;
        }
        if !peer.is_redis() {
            return peer.reported.holding;
        }
        if peer.is_master() || peer.reported.offset == 0 {
            return Holding::Nothing;
        }
        // Redis reports only an offset, so take it to be in this master's history.
        let own = self.holding().position().map(|position| position.epoch);
        let epoch = own.unwrap_or(DataEpoch::of(self.me().config_epoch));
        Holding::Copy {
            position: DataPosition { epoch, offset: peer.reported.offset },
            intact: false,
        }
    }

    fn log_hold_decision(&mut self, decision: HoldDecision) {
        match decision {
            HoldDecision::WaitFor(node) => self.log_warning(format!(
                "Serving nothing until node {node} says what data it holds; \
                 if it is gone for good, CLUSTER FORGET it"
            )),
            HoldDecision::OnlyStaleCopies => self.log_warning(
                "Serving nothing: no in-sync copy of this shard is left; to accept the loss of \
                 acknowledged writes, run CLUSTER FAILOVER TAKEOVER on a replica"
                    .into(),
            ),
            HoldDecision::YieldTo(node) => {
                self.log_warning(format!(
                    "Node {node} holds a better copy: asking it to take over"
                ));
            }
            HoldDecision::Resume => {}
        }
    }
}

fn was_heard(peer: &ClusterNode) -> bool {
    peer.is_redis() || peer.reported.boot.is_some()
}
