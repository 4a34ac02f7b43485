//! Loom's atomics, with the methods of std's that they lack.

use std::sync::atomic::Ordering;

pub use loom::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU64, fence};

pub trait TryUpdate {
    fn try_update(
        &self,
        set: Ordering,
        fetch: Ordering,
        update: impl FnMut(u64) -> Option<u64>,
    ) -> Result<u64, u64>;
}

impl TryUpdate for AtomicU64 {
    fn try_update(
        &self,
        set: Ordering,
        fetch: Ordering,
        update: impl FnMut(u64) -> Option<u64>,
    ) -> Result<u64, u64> {
        self.fetch_update(set, fetch, update)
    }
}

pub trait FetchOr<T> {
    fn fetch_or(&self, bits: usize, order: Ordering) -> *mut T;
}

impl<T> FetchOr<T> for AtomicPtr<T> {
    fn fetch_or(&self, bits: usize, order: Ordering) -> *mut T {
        let set = |pointer: *mut T| Some(pointer.map_addr(|address| address | bits));
        self.fetch_update(order, Ordering::Relaxed, set).unwrap()
    }
}
