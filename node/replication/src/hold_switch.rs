//! Whether replies must wait for replicas, read after each batch without a lock.
//!
//! A worker appends to the log and then reads the switch. Whoever turns the switch on then reads the
//! log's end. With a fence on both sides, a write whose reply leaves at once is before that end, so
//! a replica that reaches the end has every write that was not held.

use std::sync::atomic::Ordering::SeqCst;
#[cfg(not(loom))]
use std::sync::atomic::{AtomicBool, fence};

#[cfg(loom)]
use crate::atomic::*;

#[derive(Default)]
pub struct HoldSwitch(AtomicBool);

impl HoldSwitch {
    #[inline]
    pub fn is_on(&self) -> bool {
        fence(SeqCst);
        self.0.load(SeqCst)
    }

    pub fn set(&self, is_on: bool) {
        self.0.store(is_on, SeqCst);
        // The log's end is only acquired, and such a load may otherwise pass the store.
        fence(SeqCst);
    }
}
