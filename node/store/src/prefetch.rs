//! Loads memory into the processor's cache ahead of its use, so that several misses overlap.
#![allow(unsafe_code)]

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_address_may_be_prefetched_and_nothing_changes() {
        let (live, freed) = (vec![7u8; 100], Box::new([0u8; 100]));
        let dangling = freed.as_ptr();
        drop(freed);
        for address in [live.as_ptr(), dangling, std::ptr::null(), std::ptr::without_provenance(!0)]
        {
            prefetch(address);
        }
        assert_eq!(live, [7; 100]);
    }
}
