//! Decides when a reply may leave the node under `durability replicated`.
//!
//! Commands run at once, in either mode. Only their replies wait, a batch at a time, until every
//! replica that could be elected has the writes that those replies reveal.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, fence};

use slotwise_cluster::{Acknowledge, Role, View};
use slotwise_config::{Config, Durability};
use slotwise_log::{Exposure, Log};
use slotwise_runtime::collections::HashMap;
use slotwise_runtime::sync::{Mutex, Notify};
use slotwise_types::{NodeId, Offset};

/// The replies may show, or acknowledge, a write that will be lost. They must never be sent.
#[derive(Debug, PartialEq, Eq)]
pub struct FateUnknown;

#[derive(Default)]
pub struct Gate {
    holds: AtomicBool,
    term: AtomicU64,
    in_sync: AtomicUsize,
    ledger: Mutex<Ledger>,
    advanced: Notify,
    /// On a replica: a reply waits for the master's word.
    wanted: Notify,
}

/// A stretch of time with one role and one history.
#[derive(Clone, Copy, Debug, Default)]
struct Term {
    number: u64,
    /// Slots do not remember writes from before this offset, so any read may reveal them.
    start: Offset,
    /// Every awaited replica has the log up to here.
    confirmed: Option<Offset>,
    /// The same, as far as there were at least `min-replicas-to-write` of them.
    acknowledged: Option<Offset>,
}

#[derive(Debug, Default)]
struct Ledger {
    term: Term,
    /// Kept for replies that were confirmed just before it ended.
    last_term: Term,
    is_replica: bool,
    /// False until the options are read, so that what was loaded from disk counts as unconfirmed.
    is_async: bool,
    min_replicas: usize,
    /// `None` unless the cluster's view has this node as a master.
    rule: Option<Acknowledge>,
    confirmations: HashMap<NodeId, Offset>,
}

impl Term {
    fn verdict(&self, exposure: Exposure) -> Option<Result<(), FateUnknown>> {
        let needed = exposure.seen.map(|seen| seen.max(self.start));
        let is_acknowledged = exposure.written <= self.acknowledged;
        (needed <= self.confirmed).then(|| is_acknowledged.then_some(()).ok_or(FateUnknown))
    }
}

impl Ledger {
    fn holds(&self) -> bool {
        match &self.rule {
            Some(rule) => *rule != Acknowledge::AtOnce,
            None => !self.is_async,
        }
    }

    /// Settles all that the present rule allows of a log that ends at `end`.
    fn advance(&mut self, end: Offset) {
        let (reached, is_redundant) = match &self.rule {
            _ if !self.holds() => (Some(end), true),
            Some(Acknowledge::Confirmed { awaited, in_sync }) if !self.is_replica => {
                let each = awaited.iter().map(|id| self.confirmations.get(id).copied());
                (each.fold(Some(end), Option::min), *in_sync >= self.min_replicas)
            }
            _ => return,
        };
        self.term.confirmed = self.term.confirmed.max(reached);
        if is_redundant {
            self.term.acknowledged = self.term.acknowledged.max(reached);
        }
    }

    /// `None` means not yet.
    fn verdict(&self, exposure: Exposure) -> Option<Result<(), FateUnknown>> {
        if exposure.term == self.term.number {
            return self.term.verdict(exposure);
        }
        let last = Some(self.last_term).filter(|last| last.number == exposure.term);
        last.and_then(|last| last.verdict(exposure)).or(Some(Err(FateUnknown)))
    }

    fn begin_term(&mut self, is_replica: bool, start: Offset) {
        let next = Term { number: self.term.number + 1, start, ..Term::default() };
        self.last_term = std::mem::replace(&mut self.term, next);
        self.is_replica = is_replica;
        self.confirmations.clear();
    }
}

impl Gate {
    /// Called before a connection runs commands. A blocked command's reply keeps its older term.
    #[inline]
    pub fn begin_batch(&self, exposure: &mut Exposure) {
        if exposure.seen.is_none() {
            exposure.term = self.term();
        }
    }

    /// It changes with the node's role, and when its data is replaced.
    #[inline]
    pub fn term(&self) -> u64 {
        self.term.load(SeqCst)
    }

    #[inline]
    pub fn holds(&self, exposure: Exposure) -> bool {
        exposure.seen.is_some() && {
            // A write that misses the switch to holding must be in the log that the switch sees.
            fence(SeqCst);
            self.holds.load(SeqCst)
        }
    }

    pub async fn release(&self, log: &Log, exposure: Exposure) -> Result<(), FateUnknown> {
        loop {
            let advanced = self.advanced.notified();
            {
                let mut ledger = self.ledger.lock();
                // With no replica to wait for, nothing else would move the ledger on.
                ledger.advance(log.end());
                match ledger.verdict(exposure) {
                    Some(verdict) => return verdict,
                    None if ledger.is_replica => self.wanted.notify_one(),
                    None => {}
                }
            }
            advanced.await;
        }
    }

    /// Resolves once the term is no longer `term`.
    pub async fn term_ended(&self, term: u64) {
        loop {
            let advanced = self.advanced.notified();
            if self.term() != term {
                return;
            }
            advanced.await;
        }
    }

    pub(super) fn in_sync(&self) -> usize {
        self.in_sync.load(SeqCst)
    }

    /// A replica of this master, on a link opened in `term`, has the log up to `offset`.
    pub(super) fn confirm(&self, log: &Log, term: u64, replica: NodeId, offset: Offset) {
        let mut ledger = self.ledger.lock();
        if ledger.term.number == term {
            ledger.confirmations.insert(replica, offset);
            let before = ledger.term.confirmed;
            ledger.advance(log.end());
            if ledger.term.confirmed > before {
                drop(ledger);
                self.advanced.notify_waiters();
            }
        }
    }

    pub(super) fn wake_waiters(&self) {
        self.advanced.notify_waiters();
    }

    pub(super) async fn master_is_wanted(&self) {
        self.wanted.notified().await;
    }

    /// The master says that every replica it waits for has the log up to `offset`.
    pub(super) fn confirm_by_master(&self, log: &Log, offset: Offset) {
        self.change(log, |ledger| {
            ledger.term.confirmed = ledger.term.confirmed.max(Some(offset));
            ledger.term.acknowledged = ledger.term.confirmed;
        });
    }

    pub(super) fn set_view(&self, log: &Log, view: &View) {
        let rule = (view.role == Role::Master).then(|| view.acknowledge.clone());
        let in_sync =
            if let Some(Acknowledge::Confirmed { in_sync, .. }) = rule { in_sync } else { 0 };
        self.in_sync.store(in_sync, SeqCst);
        self.change(log, |ledger| ledger.rule = rule);
    }

    pub(super) fn configure(&self, log: &Log, config: &Config) {
        self.change(log, |ledger| {
            ledger.is_async = config.durability == Durability::Async;
            ledger.min_replicas = config.min_replicas_to_write;
        });
    }

    /// The keyspace is frozen, so each command runs wholly in one term.
    pub(super) fn begin_term(&self, log: &Log, is_replica: bool) {
        let mut ledger = self.ledger.lock();
        ledger.begin_term(is_replica, log.end());
        self.term.store(ledger.term.number, SeqCst);
        drop(ledger);
        self.advanced.notify_waiters();
    }

    fn change(&self, log: &Log, edit: impl FnOnce(&mut Ledger)) {
        let mut ledger = self.ledger.lock();
        // What was written under the old rule is settled by the old rule.
        ledger.advance(log.end());
        edit(&mut ledger);
        self.holds.store(ledger.holds(), SeqCst);
        ledger.advance(log.end());
        drop(ledger);
        self.advanced.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: NodeId = NodeId([1; 20]);
    const B: NodeId = NodeId([2; 20]);

    fn awaiting(awaited: &[NodeId]) -> Option<Acknowledge> {
        Some(Acknowledge::Confirmed { awaited: awaited.to_vec(), in_sync: awaited.len() })
    }

    /// A master that began to lead at offset 100.
    fn master(awaited: &[NodeId]) -> Ledger {
        let mut ledger = Ledger { rule: awaiting(awaited), ..Ledger::default() };
        ledger.begin_term(false, 100);
        ledger
    }

    fn exposure(seen: Offset, written: Offset) -> Exposure {
        let mut exposure = Exposure { term: 1, ..Exposure::default() };
        exposure.add(seen, written);
        exposure
    }

    fn confirm(ledger: &mut Ledger, replica: NodeId, offset: Offset) {
        ledger.confirmations.insert(replica, offset);
        ledger.advance(200);
    }

    /// A master that crashed may load writes that no replica has, and then become a replica.
    #[test]
    fn what_was_loaded_from_disk_is_not_shown_before_the_node_has_a_role() {
        let mut ledger = Ledger::default();
        ledger.advance(200);
        assert_eq!(ledger.verdict(Exposure { term: 0, ..exposure(150, 0) }), None);
    }

    #[test]
    fn a_write_waits_for_the_slowest_awaited_replica() {
        let mut ledger = master(&[A, B]);
        confirm(&mut ledger, A, 200);
        assert_eq!(ledger.verdict(exposure(150, 150)), None);
        confirm(&mut ledger, B, 149);
        assert_eq!(ledger.verdict(exposure(150, 150)), None);
        confirm(&mut ledger, B, 150);
        assert_eq!(ledger.verdict(exposure(150, 150)), Some(Ok(())));
    }

    #[test]
    fn a_new_master_shows_nothing_until_its_replicas_have_what_it_inherited() {
        let mut ledger = master(&[A]);
        confirm(&mut ledger, A, 99);
        assert_eq!(ledger.verdict(exposure(0, 0)), None);
        confirm(&mut ledger, A, 100);
        assert_eq!(ledger.verdict(exposure(0, 0)), Some(Ok(())));
    }

    #[test]
    fn a_demoted_master_answers_only_what_was_confirmed_before() {
        let mut ledger = master(&[A]);
        confirm(&mut ledger, A, 150);
        ledger.rule = None;
        confirm(&mut ledger, A, 200);
        ledger.begin_term(true, 200);
        assert_eq!(ledger.verdict(exposure(150, 150)), Some(Ok(())));
        assert_eq!(ledger.verdict(exposure(160, 160)), Some(Err(FateUnknown)));
        assert_eq!(ledger.verdict(exposure(160, 0)), Some(Err(FateUnknown)));
    }

    #[test]
    fn a_write_left_with_too_few_replicas_is_shown_but_not_acknowledged() {
        let mut ledger = Ledger { min_replicas: 1, ..master(&[A]) };
        confirm(&mut ledger, A, 150);
        ledger.rule = awaiting(&[]);
        ledger.advance(200);
        assert_eq!(ledger.verdict(exposure(200, 150)), Some(Ok(())));
        assert_eq!(ledger.verdict(exposure(200, 200)), Some(Err(FateUnknown)));
    }
}
