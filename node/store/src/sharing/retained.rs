//! The count of retained bytes.

use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

/// Signed, because one thread may free a block just before another has counted it.
#[repr(align(64))]
struct Total(AtomicIsize);

static RETAINED: Total = Total(AtomicIsize::new(0));

/// The bytes that are allocated only because a snapshot or a [`Loan`](crate::Loan) needs them.
#[inline]
pub fn retained_bytes() -> usize {
    RETAINED.0.load(Relaxed).max(0).cast_unsigned()
}

pub(crate) fn retain(bytes: usize) {
    RETAINED.0.fetch_add(bytes.cast_signed(), Relaxed);
}

/// Call it after the bytes are freed, or they would be counted as data in between.
pub(crate) fn release(bytes: usize) {
    RETAINED.0.fetch_sub(bytes.cast_signed(), Relaxed);
}

/// Counts bytes as retained until it is dropped.
#[derive(Debug, Default)]
pub(crate) struct Retained(usize);

impl Retained {
    pub fn set(&mut self, bytes: usize) {
        if bytes != self.0 {
            RETAINED.0.fetch_add(bytes.cast_signed() - self.0.cast_signed(), Relaxed);
            self.0 = bytes;
        }
    }
}

impl Drop for Retained {
    fn drop(&mut self) {
        self.set(0);
    }
}
