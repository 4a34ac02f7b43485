//! The allocator, which counts what it hands out, so that `maxmemory` covers the whole process.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ffi::c_void;
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::Relaxed};

use libmimalloc_sys as mimalloc;

const STRIPES: usize = 32;
const STEP_BITS: u32 = 15;
/// Every block of mimalloc is aligned at least this well.
const WORD: usize = size_of::<usize>();

/// Threads count on separate cache lines. One stripe may go negative; only the sum has a meaning.
#[repr(align(64))]
struct Stripe(AtomicIsize);

static USED: [Stripe; STRIPES] = [const { Stripe(AtomicIsize::new(0)) }; STRIPES];
/// The sum of the stripes, each rounded down to whole steps. It is seldom written.
static STEPS: Stripe = Stripe(AtomicIsize::new(0));
static NEXT_STRIPE: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static STRIPE: Cell<usize> = const { Cell::new(STRIPES) };
}

/// What the allocator sets aside for a request. Of a large block, only the used pages are resident.
#[inline]
fn size_class(layout: Layout) -> isize {
    const EXACT_ABOVE: usize = 64 * 1024;
    match layout.pad_to_align().size() {
        // SAFETY: it only computes.
        size @ ..=EXACT_ABOVE => unsafe { mimalloc::mi_good_size(size) as isize },
        size => size.next_multiple_of(4096) as isize,
    }
}

#[inline]
fn count(bytes: isize) {
    let mut stripe = STRIPE.get();
    if stripe >= STRIPES {
        stripe = NEXT_STRIPE.fetch_add(1, Relaxed) % STRIPES;
        STRIPE.set(stripe);
    }
    let before = USED[stripe].0.fetch_add(bytes, Relaxed);
    let steps = ((before + bytes) >> STEP_BITS) - (before >> STEP_BITS);
    if steps != 0 {
        STEPS.0.fetch_add(steps, Relaxed);
    }
}

pub struct CountingAllocator;

/// mimalloc's aligned calls often take the next size class, even for an alignment that a plain
/// block has anyway. So they come second.
#[inline]
fn allocate(
    layout: Layout,
    plain: unsafe extern "C" fn(usize) -> *mut c_void,
    aligned: unsafe extern "C" fn(usize, usize) -> *mut c_void,
) -> *mut u8 {
    // SAFETY: callers pass mimalloc's functions, which take any size and any power of two.
    let block = unsafe {
        let mut block = plain(layout.pad_to_align().size());
        if block.addr() & (layout.align() - 1) != 0 {
            mimalloc::mi_free(block);
            block = aligned(layout.size(), layout.align());
        }
        block
    };
    counted(block.cast(), size_class(layout))
}

// SAFETY: every block comes from mimalloc with the layout's size and alignment, and counting
// neither allocates nor unwinds.
unsafe impl GlobalAlloc for CountingAllocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        allocate(layout, mimalloc::mi_malloc, mimalloc::mi_malloc_aligned)
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        allocate(layout, mimalloc::mi_zalloc, mimalloc::mi_zalloc_aligned)
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller gives a block of this allocator, and a size that makes a valid layout.
        unsafe {
            let resized = Layout::from_size_align_unchecked(size, layout.align());
            let moved = match layout.align() {
                ..=WORD => mimalloc::mi_realloc(block.cast(), size),
                align => mimalloc::mi_realloc_aligned(block.cast(), size, align),
            };
            counted(moved.cast(), size_class(resized) - size_class(layout))
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-size_class(layout));
        // SAFETY: the caller gives a block of this allocator.
        unsafe { mimalloc::mi_free(block.cast()) }
    }
}

#[inline]
fn counted(block: *mut u8, bytes: isize) -> *mut u8 {
    if !block.is_null() && bytes != 0 {
        count(bytes);
    }
    block
}

pub fn used() -> usize {
    let stripes = USED.iter().take(NEXT_STRIPE.load(Relaxed));
    stripes.map(|stripe| stripe.0.load(Relaxed)).sum::<isize>().max(0) as usize
}

/// A bound on `used` that costs no look at the lines which other threads keep writing.
#[inline]
pub fn used_at_most() -> u64 {
    (STEPS.0.load(Relaxed).max(0) as u64 + STRIPES as u64) << STEP_BITS
}

/// The most that `used` was at any call of this function.
pub fn peak() -> usize {
    let used = used();
    PEAK.fetch_max(used, Relaxed).max(used)
}

/// Zero where the system has no `/proc`.
pub fn resident() -> usize {
    let statm = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    let pages = statm.split(' ').nth(1).and_then(|pages| pages.parse::<usize>().ok());
    pages.unwrap_or(0) * rustix::param::page_size()
}

/// Gives the calling thread's unused pages back to the system.
pub fn release_unused(force: bool) {
    // SAFETY: it may be called from any thread at any time.
    unsafe { mimalloc::mi_collect(force) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_has_its_alignment_and_takes_no_more_than_is_counted() {
        for (size, align) in (1..300).flat_map(|size| [1, 8, 16, 64].map(|align| (size, align))) {
            let layout = Layout::from_size_align(size, align).unwrap();
            let doubled = Layout::from_size_align(size * 2, align).unwrap();
            // SAFETY: the layouts are not empty, and each block is freed with its own.
            unsafe {
                let blocks = [(); 4].map(|()| CountingAllocator.alloc_zeroed(layout));
                for block in blocks {
                    assert_eq!(block.addr() % align, 0);
                    assert!(std::slice::from_raw_parts(block, size).iter().all(|byte| *byte == 0));
                    if align <= 16 {
                        let taken = mimalloc::mi_usable_size(block.cast());
                        assert_eq!(taken as isize, size_class(layout), "{layout:?}");
                    }
                    block.write(7);
                    let moved = CountingAllocator.realloc(block, layout, doubled.size());
                    assert_eq!((moved.addr() % align, moved.read()), (0, 7));
                    CountingAllocator.dealloc(moved, doubled);
                }
            }
        }
    }
}
