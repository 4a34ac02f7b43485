//! Whether the node is loading, a replica, or busy with a script.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use slotwise_runtime::sync::Mutex;

use crate::error::{Error, Outcome};

/// The few facts that every request looks at.
#[derive(Default)]
pub struct Status {
    loading: AtomicBool,
    replica: AtomicBool,
    expiry_stopped: AtomicBool,
    busy_scripts: AtomicUsize,
    busy_reply: Mutex<Option<Error>>,
}

/// Clients are refused until it is dropped.
#[must_use]
pub struct Busy(&'static Status);

impl Status {
    #[inline]
    pub fn is_loading(&self) -> bool {
        self.loading.load(SeqCst)
    }

    pub fn set_loading(&self, loading: bool) {
        self.loading.store(loading, SeqCst);
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.replica.load(SeqCst)
    }

    /// No write may be admitted in one role and logged in the other.
    pub fn set_replica(&self, _: &crate::keyspace::Frozen, replica: bool) {
        self.replica.store(replica, SeqCst);
    }

    pub fn is_expiry_stopped(&self) -> bool {
        self.expiry_stopped.load(SeqCst)
    }

    pub fn set_expiry_stopped(&self, stopped: bool) {
        self.expiry_stopped.store(stopped, SeqCst);
    }

    /// A script has passed `busy-reply-threshold`. Clients that are waiting for it hear so too.
    pub fn busy(&'static self, reply: Error) -> Busy {
        *self.busy_reply.lock() = Some(reply);
        self.busy_scripts.fetch_add(1, SeqCst);
        crate::keyspace::wake_all_waiters();
        Busy(self)
    }

    #[inline]
    pub fn check_not_busy(&self) -> Outcome {
        match self.busy_scripts.load(SeqCst) {
            0 => Ok(()),
            _ => self.busy_reply.lock().clone().map_or(Ok(()), Err),
        }
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.busy_scripts.fetch_sub(1, SeqCst);
    }
}
