//! Loads memory into the processor's cache ahead of its use, so that several misses overlap.
#![allow(unsafe_code)]

use crate::{Keyed, Keys, table};

/// Starts to load the first two cache lines at `address`, which need not be valid.
#[inline]
pub fn prefetch<T>(address: *const T) {
    for line in [0, 64] {
        let address = address.cast::<i8>().wrapping_add(line);
        // SAFETY: a prefetch reads nothing that the program can see, whatever the address.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address);
        }
        // SAFETY: as above.
        #[cfg(target_arch = "aarch64")]
        unsafe {
            std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly));
        }
    }
}

/// Finding a key misses the cache twice in a row. Run each step for all of a batch before the next.
#[derive(Clone, Copy, Default)]
pub struct Prefetch(u64);

impl Prefetch {
    #[inline]
    pub fn new(key: &[u8]) -> Self {
        Self(table::hash(key))
    }

    #[inline]
    pub fn load_bucket(self, keys: &Keys) {
        for table in [&keys.lasting, &keys.expiring].into_iter().filter(|table| !table.is_empty()) {
            prefetch(table.home(self.0).map_or(std::ptr::null(), std::ptr::from_ref));
        }
    }

    #[inline]
    pub fn load_entry(self, keys: &Keys) {
        if let Some(entry) =
            keys.lasting.candidate(self.0).or_else(|| keys.expiring.candidate(self.0))
        {
            entry.prefetch();
        }
    }
}
