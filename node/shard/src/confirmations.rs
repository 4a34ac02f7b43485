//! When a reply may leave the node under `durability replicated`.
//!
//! Commands run at once, in either mode. Only their replies wait, a batch at a time, until every
//! replica that could be elected has the writes that those replies reveal.

use std::collections::BTreeMap;

use slotwise_cluster::AckPolicy;
use slotwise_config::{Config, Durability};
use slotwise_types::{NodeId, Offset, RequiredOffsets};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Wait,
    Release,
    /// The replies may show, or acknowledge, a write that will be lost. They must never be sent.
    Indeterminate,
}

/// A stretch of time with one role and one history.
#[derive(Clone, Copy, Debug, Default)]
struct Term {
    number: u64,
    /// The master confirms in this term, not this node's replicas.
    is_as_replica: bool,
    /// Slots do not remember writes from before this offset, so any read may reveal them.
    start: Offset,
    /// Every awaited replica has the log up to here.
    confirmed: Option<Offset>,
    /// The same, as far as there were at least `min-replicas-to-write` of them.
    acknowledged: Option<Offset>,
}

/// How much of the log is safe to show. Each `end` is the log's present end.
#[derive(Debug, Default)]
pub struct Confirmations {
    term: Term,
    /// Kept for replies that were confirmed just before it ended.
    last_term: Term,
    /// False until the options are read, so that what was loaded from disk counts as unconfirmed.
    is_async: bool,
    min_replicas: usize,
    /// `None` unless the cluster's view has this node as a master.
    rule: Option<AckPolicy>,
    by_replica: BTreeMap<NodeId, Offset>,
}

impl Term {
    fn verdict(&self, required: RequiredOffsets) -> Verdict {
        let needed = required.seen.map(|seen| seen.max(self.start));
        if needed > self.confirmed {
            return Verdict::Wait;
        }
        // It is on every in-sync copy, but there were too few of them to say so.
        if required.written > self.acknowledged {
            return Verdict::Indeterminate;
        }
        Verdict::Release
    }

    fn confirm(&mut self, offset: Option<Offset>, has_enough_replicas: bool) {
        self.confirmed = self.confirmed.max(offset);
        if has_enough_replicas {
            self.acknowledged = self.acknowledged.max(offset);
        }
        debug_assert!(self.acknowledged <= self.confirmed);
    }
}

impl Confirmations {
    pub fn term(&self) -> u64 {
        self.term.number
    }

    /// Whether any reply has to wait.
    pub fn holds_replies(&self) -> bool {
        match &self.rule {
            Some(rule) => *rule != AckPolicy::AtOnce,
            None => !self.is_async,
        }
    }

    /// Whether a waiting reply needs the word of this node's master.
    pub fn needs_master(&self) -> bool {
        self.term.is_as_replica
    }

    pub fn verdict(&mut self, required: RequiredOffsets, end: Offset) -> Verdict {
        debug_assert!(required.term <= self.term.number);
        // With no replica to wait for, nothing else would confirm the latest writes.
        self.advance(end);
        if required.term == self.term.number {
            return self.term.verdict(required);
        }
        let was_released = required.term == self.last_term.number
            && self.last_term.verdict(required) == Verdict::Release;
        // Nothing more is confirmed in a term that has ended.
        if was_released { Verdict::Release } else { Verdict::Indeterminate }
    }

    /// A replica, on a link opened in `term`, has the log up to `offset`. Returns whether more is
    /// confirmed now.
    pub fn confirm(&mut self, term: u64, replica: NodeId, offset: Offset, end: Offset) -> bool {
        if term != self.term.number {
            return false;
        }
        let before = self.term.confirmed;
        self.by_replica.insert(replica, offset);
        self.advance(end);
        self.term.confirmed > before
    }

    /// The master says that every replica it waits for has the log up to `offset`.
    pub fn confirm_by_master(&mut self, offset: Offset) {
        debug_assert!(self.term.is_as_replica);
        self.term.confirm(Some(offset), true);
    }

    pub fn set_rule(&mut self, rule: Option<AckPolicy>, end: Offset) {
        // What was written under the old rule is settled by the old rule.
        self.advance(end);
        self.rule = rule;
    }

    pub fn configure(&mut self, config: &Config, end: Offset) {
        self.advance(end);
        self.is_async = config.durability == Durability::Async;
        self.min_replicas = config.min_replicas_to_write;
    }

    pub fn begin_term(&mut self, is_as_replica: bool, end: Offset) {
        let next =
            Term { number: self.term.number + 1, is_as_replica, start: end, ..Term::default() };
        self.last_term = std::mem::replace(&mut self.term, next);
        self.by_replica.clear();
    }

    /// Confirms all that the present rule allows.
    pub fn advance(&mut self, end: Offset) {
        if !self.holds_replies() {
            return self.term.confirm(Some(end), true);
        }
        if self.term.is_as_replica {
            return;
        }
        let Some(AckPolicy::Confirmed { awaited, in_sync }) = &self.rule else { return };
        // `None` is the least, so one replica that has confirmed nothing holds everything back.
        let each = awaited.iter().map(|replica| self.by_replica.get(replica).copied());
        let on_all = each.fold(Some(end), Option::min);
        self.term.confirm(on_all, *in_sync >= self.min_replicas);
    }
}

#[cfg(test)]
mod tests {
    use super::Verdict::{Indeterminate, Release, Wait};
    use super::*;

    const A: NodeId = NodeId([1; 20]);
    const B: NodeId = NodeId([2; 20]);
    const END: Offset = 200;

    fn awaiting(awaited: &[NodeId]) -> Option<AckPolicy> {
        Some(AckPolicy::Confirmed { awaited: awaited.to_vec(), in_sync: awaited.len() })
    }

    /// A master that began to lead at offset 100.
    fn master(awaited: &[NodeId]) -> Confirmations {
        let mut master = Confirmations { rule: awaiting(awaited), ..Confirmations::default() };
        master.begin_term(false, 100);
        master
    }

    fn reply(seen: Offset, written: Offset) -> RequiredOffsets {
        let mut required = RequiredOffsets { term: 1, ..RequiredOffsets::default() };
        required.add(seen, written);
        required
    }

    /// A master that crashed may load writes that no replica has, and then become a replica.
    #[test]
    fn what_was_loaded_from_disk_is_not_shown_before_the_node_has_a_role() {
        let read = RequiredOffsets { term: 0, ..reply(150, 0) };
        assert_eq!(Confirmations::default().verdict(read, END), Wait);
    }

    #[test]
    fn a_write_waits_for_the_slowest_awaited_replica() {
        let mut master = master(&[A, B]);
        master.confirm(1, A, 200, END);
        assert_eq!(master.verdict(reply(150, 150), END), Wait);
        master.confirm(1, B, 149, END);
        assert_eq!(master.verdict(reply(150, 150), END), Wait);
        master.confirm(1, B, 150, END);
        assert_eq!(master.verdict(reply(150, 150), END), Release);
    }

    #[test]
    fn a_new_master_shows_nothing_until_its_replicas_have_what_it_inherited() {
        let mut master = master(&[A]);
        master.confirm(1, A, 99, END);
        master.confirm(0, A, 100, END);
        assert_eq!(master.verdict(reply(0, 0), END), Wait);
        master.confirm(1, A, 100, END);
        assert_eq!(master.verdict(reply(0, 0), END), Release);
    }

    #[test]
    fn a_demoted_master_answers_only_what_was_confirmed_before() {
        let mut master = master(&[A]);
        master.confirm(1, A, 150, END);
        master.set_rule(None, END);
        master.confirm(1, A, 200, END);
        master.begin_term(true, END);
        assert_eq!(master.verdict(reply(150, 150), END), Release);
        assert_eq!(master.verdict(reply(160, 160), END), Indeterminate);
        assert_eq!(master.verdict(reply(160, 0), END), Indeterminate);
    }

    #[test]
    fn a_write_left_with_too_few_replicas_is_shown_but_not_acknowledged() {
        let mut master = Confirmations { min_replicas: 1, ..master(&[A]) };
        master.confirm(1, A, 150, END);
        master.set_rule(awaiting(&[]), END);
        assert_eq!(master.verdict(reply(200, 150), END), Release);
        assert_eq!(master.verdict(reply(200, 200), END), Indeterminate);
    }
}
