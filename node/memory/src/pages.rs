//! Very large blocks, straight from the system: they grow without being copied, and are given
//! back the moment that they are freed.
#![allow(unsafe_code)]

use std::alloc::Layout;
use std::ptr;

use rustix::mm::{self, MapFlags, ProtFlags};

/// Below this, the faults on fresh pages would cost more than reusing jemalloc's saves.
pub(super) const SMALLEST: usize = 4 << 20;
const SMALLEST_PAGE: usize = 4096;

#[inline]
pub(super) fn serves(layout: Layout) -> bool {
    layout.size() >= SMALLEST && layout.align() <= SMALLEST_PAGE
}

/// Zeroed, or null.
#[cold]
pub(super) fn map(size: usize) -> *mut u8 {
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the system chooses the address, so no mapping is replaced.
    let block = unsafe { mm::mmap_anonymous(ptr::null_mut(), size, access, MapFlags::PRIVATE) };
    block.map_or(ptr::null_mut(), |block| block.cast())
}

/// # Safety
/// `block` came from this module with `size`, and is not used again.
#[cold]
pub(super) unsafe fn unmap(block: *mut u8, size: usize) {
    // SAFETY: the caller's. It fails only at the system's limit of mappings, and then leaks.
    let _ = unsafe { mm::munmap(block.cast(), size) };
}

/// Null if there is no room, and then `block` is unchanged.
///
/// # Safety
/// `block` came from this module with `size`, and after a success is not used again.
#[cold]
pub(super) unsafe fn remap(block: *mut u8, size: usize, new_size: usize) -> *mut u8 {
    #[cfg(target_os = "linux")]
    // SAFETY: the caller's.
    if let Ok(moved) = unsafe { mm::mremap(block.cast(), size, new_size, mm::MremapFlags::MAYMOVE) }
    {
        return moved.cast();
    }
    let moved = map(new_size);
    if !moved.is_null() {
        // SAFETY: the caller's, and both blocks are at least this long.
        unsafe {
            moved.copy_from_nonoverlapping(block, size.min(new_size));
            unmap(block, size);
        }
    }
    moved
}
