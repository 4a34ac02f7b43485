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
    // SAFETY: the caller's.
    unsafe { remap_by_copying(block, size, new_size) }
}

/// # Safety
/// As for [`remap`].
unsafe fn remap_by_copying(block: *mut u8, size: usize, new_size: usize) -> *mut u8 {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_keeps_its_contents_however_it_is_resized() {
        for resize in [remap, remap_by_copying] {
            for (from, to) in [(SMALLEST, 2 * SMALLEST + 1), (2 * SMALLEST + 1, SMALLEST)] {
                // SAFETY: each access is within the block's size at that moment.
                unsafe {
                    let block = map(from);
                    assert_eq!(block.add(from - 1).read(), 0);
                    block.add(SMALLEST - 1).write(7);
                    assert!(resize(block, from, 1 << 60).is_null());
                    let moved = resize(block, from, to);
                    assert_eq!(moved.add(SMALLEST - 1).read(), 7);
                    moved.add(to - 1).write(8);
                    unmap(moved, to);
                }
            }
        }
    }
}
