//! Where replies wait for the shard's confirmations, and how a worker learns without a lock that
//! its replies need not.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use slotwise_cluster::{AckPolicy, Role, View};
use slotwise_config::Config;
use slotwise_log::Log;
use slotwise_runtime::sync::{Mutex, Notify};
use slotwise_shard::{Confirmations, Verdict};
use slotwise_types::{NodeId, Offset, RequiredOffsets};

use crate::hold_switch::HoldSwitch;

/// The replies may show, or acknowledge, a write that will be lost. They must never be sent.
#[derive(Debug, PartialEq, Eq)]
pub struct Indeterminate;

#[derive(Default)]
pub struct Gate {
    confirmations: Mutex<Confirmations>,
    holds: HoldSwitch,
    term: AtomicU64,
    in_sync: AtomicUsize,
    advanced: Notify,
    /// On a replica: a reply waits for the master's word.
    master_wanted: Notify,
}

impl Gate {
    /// Called before a connection runs commands. A blocked command's reply keeps its older term.
    #[inline]
    pub fn begin_batch(&self, required: &mut RequiredOffsets) {
        if required.seen.is_none() {
            required.term = self.term();
        }
    }

    /// It changes with the node's role, and when its data is replaced.
    #[inline]
    pub fn term(&self) -> u64 {
        self.term.load(SeqCst)
    }

    /// Whether these replies must wait for [`Self::release`].
    #[inline]
    pub fn holds(&self, required: RequiredOffsets) -> bool {
        if required.seen.is_none() {
            return false;
        }
        self.holds.is_on()
    }

    pub async fn release(&self, log: &Log, required: RequiredOffsets) -> Result<(), Indeterminate> {
        loop {
            let advanced = self.advanced.notified();
            let (verdict, needs_master) = {
                let mut confirmations = self.confirmations.lock();
                (confirmations.verdict(required, log.end()), confirmations.needs_master())
            };
            match verdict {
                Verdict::Release => return Ok(()),
                Verdict::Indeterminate => return Err(Indeterminate),
                Verdict::Wait if needs_master => self.master_wanted.notify_one(),
                Verdict::Wait => {}
            }
            advanced.await;
        }
    }

    /// Resolves once the term is no longer `term`.
    pub(crate) async fn term_ended(&self, term: u64) {
        loop {
            let advanced = self.advanced.notified();
            if self.term() != term {
                return;
            }
            advanced.await;
        }
    }

    pub(crate) fn in_sync(&self) -> usize {
        self.in_sync.load(SeqCst)
    }

    /// A replica of this master, on a link opened in `term`, has the log up to `offset`.
    pub(crate) fn confirm(&self, log: &Log, term: u64, replica: NodeId, offset: Offset) {
        let mut confirmations = self.confirmations.lock();
        if confirmations.confirm(term, replica, offset, log.end()) {
            drop(confirmations);
            self.advanced.notify_waiters();
        }
    }

    pub(crate) fn wake_waiters(&self) {
        self.advanced.notify_waiters();
    }

    pub(crate) async fn master_is_wanted(&self) {
        self.master_wanted.notified().await;
    }

    /// The master says that every replica it waits for has the log up to `offset`.
    pub(crate) fn confirm_by_master(&self, log: &Log, offset: Offset) {
        self.change(log, |confirmations, _| confirmations.confirm_by_master(offset));
    }

    pub(crate) fn set_view(&self, log: &Log, view: &View) {
        let rule = (view.role == Role::Master).then(|| view.acknowledge.clone());
        let in_sync = match rule {
            Some(AckPolicy::Confirmed { in_sync, .. }) => in_sync,
            _ => 0,
        };
        self.in_sync.store(in_sync, SeqCst);
        self.change(log, |confirmations, end| confirmations.set_rule(rule, end));
    }

    pub(crate) fn configure(&self, log: &Log, config: &Config) {
        self.change(log, |confirmations, end| confirmations.configure(config, end));
    }

    pub(crate) fn begin_term(&self, log: &Log, is_replica: bool) {
        let mut confirmations = self.confirmations.lock();
        confirmations.begin_term(is_replica, log.end());
        self.term.store(confirmations.term(), SeqCst);
        drop(confirmations);
        self.advanced.notify_waiters();
    }

    fn change(&self, log: &Log, edit: impl FnOnce(&mut Confirmations, Offset)) {
        let mut confirmations = self.confirmations.lock();
        edit(&mut confirmations, log.end());
        self.holds.set(confirmations.holds_replies());
        confirmations.advance(log.end());
        drop(confirmations);
        self.advanced.notify_waiters();
    }
}
