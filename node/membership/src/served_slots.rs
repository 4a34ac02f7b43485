//! One bit for each slot that is served with nothing further to check.

#[cfg(not(loom))]
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

#[cfg(loom)]
use crate::atomic::*;

/// A cache of the routes that errs only one way: a bit may be clear for a slot that is served, but
/// is never set for one that the current routes do not serve.
pub struct ServedSlots<const WORDS: usize>([AtomicU64; WORDS]);

impl<const WORDS: usize> ServedSlots<WORDS> {
    pub fn none() -> Self {
        Self(std::array::from_fn(|_| AtomicU64::new(0)))
    }

    #[inline]
    pub fn contains(&self, slot: usize) -> bool {
        self.0[slot / 64].load(SeqCst) >> (slot % 64) & 1 == 1
    }

    pub fn is_within(&self, bitmap: &[u8]) -> bool {
        let mut words = self.0.iter().zip(bitmap.as_chunks().0);
        words.all(|(word, allowed)| word.load(SeqCst) & !u64::from_le_bytes(*allowed) == 0)
    }

    /// Clears bits before `publish_routes` and sets them after it. Only one thread may call it.
    pub fn replace(&self, bitmap: &[u8], publish_routes: impl FnOnce()) {
        self.update(bitmap, |old, new| old & new);
        publish_routes();
        self.update(bitmap, |_, new| new);
    }

    fn update(&self, bitmap: &[u8], merge: impl Fn(u64, u64) -> u64) {
        for (word, bytes) in self.0.iter().zip(bitmap.as_chunks().0) {
            let old = word.load(SeqCst);
            let new = merge(old, u64::from_le_bytes(*bytes));
            // An unchanged word stays in the workers' caches.
            if new != old {
                word.store(new, SeqCst);
            }
        }
    }
}
