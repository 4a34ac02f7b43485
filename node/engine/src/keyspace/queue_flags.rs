//! The handshake between a lock's release and the first waiter in its queue.
//!
//! The waiter sets `ASLEEP` and then looks at the lock. The holder unlocks and then looks at
//! `ASLEEP`. With a fence on both sides at least one sees the other, so no wakeup is lost.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::compiler_fence;
#[cfg(not(loom))]
use std::sync::atomic::{AtomicU8, fence};

#[cfg(loom)]
use crate::atomic::*;

pub const QUEUED: u8 = 1;
/// The first waiter sleeps, and the next release must wake it.
const ASLEEP: u8 = 2;
/// Newcomers must leave the lock to the first waiter.
pub const RESERVED: u8 = 4;

/// On x86 the locked instruction that unlocks is a full fence already.
const UNLOCK_IS_A_FENCE: bool = cfg!(all(target_arch = "x86_64", not(loom)));

#[derive(Default)]
pub struct QueueFlags(AtomicU8);

impl QueueFlags {
    #[cfg(not(loom))]
    pub const fn new() -> Self {
        Self(AtomicU8::new(0))
    }

    #[inline]
    pub fn has(&self, flag: u8) -> bool {
        self.0.load(Relaxed) & flag != 0
    }

    /// Also marks the first waiter as awake.
    pub fn set(&self, flags: u8) {
        self.0.store(flags, Relaxed);
    }

    /// The holder's side.
    #[inline]
    pub fn must_wake_after_unlock(&self) -> bool {
        if UNLOCK_IS_A_FENCE {
            compiler_fence(SeqCst);
        } else {
            fence(SeqCst);
        }
        self.has(ASLEEP)
    }

    /// The waiter's side. Returns whether the lock is free; if not, its release wakes the waiter.
    pub fn sleep_unless_free(&self, flags: u8, is_free: impl FnOnce() -> bool) -> bool {
        self.0.store(flags | ASLEEP, Relaxed);
        fence(SeqCst);
        let is_free = is_free();
        if is_free {
            self.set(flags);
        }
        is_free
    }
}
