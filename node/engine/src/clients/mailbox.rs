//! Messages from any thread to one task, which checks for them without taking a lock.

#[cfg(not(loom))]
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use slotwise_runtime::sync::Mutex;

#[cfg(loom)]
use crate::atomic::*;

pub struct Mailbox<T> {
    locked: Mutex<Locked<T>>,
    /// Written only under the lock. It needs no ordering of its own: the lock orders the mail, and
    /// a task that misses the flag is woken after it was set.
    has_mail: AtomicBool,
}

struct Locked<T> {
    mail: T,
    waker: Option<Waker>,
}

impl<T> Mailbox<T> {
    pub fn new(mail: T) -> Self {
        Self { locked: Mutex::new(Locked { mail, waker: None }), has_mail: AtomicBool::new(false) }
    }

    pub fn set_waker(&self, waker: &Waker) {
        self.locked.lock().waker = Some(waker.clone());
    }

    /// `add` returns whether it added anything. Only the first message since the last
    /// [`Self::collect`] wakes the task.
    pub fn post(&self, add: impl FnOnce(&mut T) -> bool) {
        let mut locked = self.locked.lock();
        if add(&mut locked.mail) && !self.has_mail.swap(true, Relaxed) {
            locked.waker.iter().for_each(Waker::wake_by_ref);
        }
    }

    /// `None` if there is no mail. `take` must take all of it.
    #[inline]
    pub fn collect<R>(&self, take: impl FnOnce(&mut T) -> R) -> Option<R> {
        if !self.has_mail.load(Relaxed) {
            return None;
        }
        let mut locked = self.locked.lock();
        self.has_mail.store(false, Relaxed);
        Some(take(&mut locked.mail))
    }

    pub fn inspect<R>(&self, look: impl FnOnce(&T) -> R) -> R {
        look(&self.locked.lock().mail)
    }

    /// Discards the mail for `empty`, and wakes the task whether or not there was any.
    pub fn reset_and_wake(&self, empty: T) {
        let mut locked = self.locked.lock();
        locked.mail = empty;
        locked.waker.iter().for_each(Waker::wake_by_ref);
    }
}
