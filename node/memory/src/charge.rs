//! Memory that is held for something other than data, and so is never a reason to evict.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// What connections cost even when they are idle.
    Connections,
    /// Their buffers, their mail, their queued transactions and their commands' working memory.
    Clients,
    /// The write log.
    Log,
    /// The buffers of the AOF, of saves, and of links to masters and replicas.
    Copies,
    /// The buffers of slot migrations.
    Migration,
    /// Lua interpreters.
    Scripts,
    /// Removed values that wait to be freed.
    LazyFree,
}

const PURPOSES: usize = Purpose::LazyFree as usize + 1;

#[repr(align(64))]
struct Totals([AtomicUsize; PURPOSES]);

static CHARGED: Totals = Totals([const { AtomicUsize::new(0) }; PURPOSES]);

/// Counts bytes as overhead until it is dropped. Keep one beside each buffer, and set it to the
/// buffer's capacity.
#[derive(Debug)]
pub struct Charge {
    purpose: Purpose,
    bytes: usize,
}

impl Charge {
    pub fn new(purpose: Purpose, bytes: usize) -> Self {
        let mut charge = Self { purpose, bytes: 0 };
        charge.set(bytes);
        charge
    }

    #[inline]
    pub fn set(&mut self, bytes: usize) {
        if bytes != self.bytes {
            CHARGED.0[self.purpose as usize].fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
            self.bytes = bytes;
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

pub fn charged(purpose: Purpose) -> usize {
    CHARGED.0[purpose as usize].load(Relaxed)
}

/// All that is allocated and is not data.
#[inline]
pub fn overhead() -> usize {
    CHARGED.0.iter().map(|total| total.load(Relaxed)).sum::<usize>()
        + slotwise_store::retained_bytes()
}

/// The first few buffers do count, so that a quiet node's `used_memory` stays within `maxmemory`.
#[inline]
pub fn not_counted_for_eviction() -> usize {
    const COUNTED: usize = 64 * 1024;
    overhead().saturating_sub(COUNTED)
}

/// What counts against `maxmemory`.
pub fn data() -> usize {
    // Read before and after, so that a buffer allocated or freed in between is not counted as data.
    let (before, used) = (not_counted_for_eviction(), super::used());
    used.saturating_sub(before.max(not_counted_for_eviction()))
}
