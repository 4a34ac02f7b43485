//! Frees large values on a thread of its own, so that deleting one holds up no client.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_memory::{Charge, Purpose};
use slotwise_runtime::sync::blocking::{self, SyncSender};
use slotwise_store::Entry;

/// When this many wait, the caller frees its value itself, which slows the producer down.
const MAX_QUEUED: usize = 1024;
/// A value within both of these is cheaper to free than to send.
const SMALL_MEMBERS: usize = 64;
const SMALL_BYTES: usize = 1 << 20;

struct Garbage {
    value: Box<dyn Send>,
    objects: u64,
    charge: Charge,
}

pub struct LazyFree {
    queue: SyncSender<Garbage>,
    counters: Arc<LazyFreeCounters>,
}

#[derive(Default)]
struct LazyFreeCounters {
    pending: AtomicU64,
    freed: AtomicU64,
}

impl LazyFree {
    pub fn start() -> std::io::Result<Self> {
        let (queue, garbage) = blocking::sync_channel(MAX_QUEUED);
        let counters = Arc::new(LazyFreeCounters::default());
        let shared = counters.clone();
        slotwise_runtime::thread::spawn("lazy-free", move || {
            for Garbage { value, objects, charge } in garbage {
                drop(value);
                drop(charge);
                shared.freed.fetch_add(objects, Relaxed);
                shared.pending.fetch_sub(objects, Relaxed);
            }
        })?;
        Ok(Self { queue, counters })
    }

    /// From now on the entry is not data, so nothing is evicted for it.
    #[inline]
    pub fn free_entry(&self, entry: Entry) {
        let is_large =
            || entry.value().members() > SMALL_MEMBERS || entry.memory_usage() > SMALL_BYTES;
        // A shared string is not freed here at all.
        if !entry.is_inline() && is_large() && !entry.is_string_shared() {
            let bytes = entry.memory_usage();
            self.send(entry, 1, bytes);
        }
    }

    pub fn free(&self, value: impl Send + 'static, objects: usize) {
        self.send(value, objects as u64, 0);
    }

    fn send(&self, value: impl Send + 'static, objects: u64, bytes: usize) {
        let charge = Charge::new(Purpose::LazyFree, bytes);
        self.counters.pending.fetch_add(objects, Relaxed);
        if self.queue.try_send(Garbage { value: Box::new(value), objects, charge }).is_err() {
            self.counters.pending.fetch_sub(objects, Relaxed);
        }
    }

    pub fn pending(&self) -> u64 {
        self.counters.pending.load(Relaxed)
    }

    pub fn freed(&self) -> u64 {
        self.counters.freed.load(Relaxed)
    }

    pub fn reset_count(&self) {
        self.counters.freed.store(0, Relaxed);
    }
}
