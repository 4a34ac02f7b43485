//! The global allocator, which counts what it hands out.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::Relaxed};

use super::jemalloc::Jemalloc;
use super::pages;

const STRIPES: usize = 32;
const STEP_BITS: u32 = 15;
/// Every block of jemalloc is aligned at least this well.
const WORD: usize = size_of::<usize>();

/// Threads count on separate cache lines. One stripe may go negative; only the sum has a meaning.
#[repr(align(64))]
struct Stripe(AtomicIsize);

static USED: [Stripe; STRIPES] = [const { Stripe(AtomicIsize::new(0)) }; STRIPES];
/// The sum of the stripes, each rounded down to whole steps. It is seldom written.
static STEPS: Stripe = Stripe(AtomicIsize::new(0));
/// Bytes that may be allocated before the resident size has to be measured again. Freeing gives
/// none back, because a freed block may be of no use to the next allocation.
static ALLOWANCE: Stripe = Stripe(AtomicIsize::new(0));
static NEXT_STRIPE: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static STRIPE: Cell<usize> = const { Cell::new(STRIPES) };
    /// Allocated by this thread, and not yet taken from the allowance.
    static UNREPORTED: Cell<isize> = const { Cell::new(0) };
}

/// What the allocator sets aside for a request.
#[inline]
pub fn size_class(size: usize) -> usize {
    /// Up to here, classes are a word apart where jemalloc is built that way, and two otherwise.
    const TINY: usize = 64;
    const QUANTUM: usize = match option_env!("JEMALLOC_SYS_WITH_LG_QUANTUM") {
        Some(bits) if matches!(bits.as_bytes(), b"3") => WORD,
        _ => 2 * WORD,
    };
    let step = match size {
        _ if size <= WORD => WORD,
        _ if size <= TINY => QUANTUM,
        // Four classes for each doubling, and then whole pages.
        _ if size <= super::jemalloc::LARGEST_IN_SLAB => (1 << (size - 1).ilog2()) / 4,
        _ => 4096,
    };
    (size + step - 1) & !(step - 1)
}

#[inline]
fn counted_size(layout: Layout) -> isize {
    size_class(layout.pad_to_align().size()) as isize
}

/// What a block of this size and alignment adds to [`used`].
#[inline]
pub fn block_size(size: usize, align: usize) -> usize {
    if size == 0 { 0 } else { size_class(size.next_multiple_of(align)) }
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

#[inline]
fn counted(block: *mut u8, growth: isize) -> *mut u8 {
    if !block.is_null() && growth != 0 {
        count(growth);
        let unreported = UNREPORTED.get() + growth.max(0);
        if unreported >> STEP_BITS == 0 {
            UNREPORTED.set(unreported);
        } else {
            UNREPORTED.set(0);
            ALLOWANCE.0.fetch_sub(unreported, Relaxed);
        }
    }
    block
}

/// Takes very large blocks from the system, and the rest from `A`. Tests also run it over an
/// allocator whose blocks valgrind can see.
pub struct CountingAllocator<A = Jemalloc>(A);

impl CountingAllocator {
    pub const DEFAULT: Self = Self(Jemalloc);
}

// SAFETY: every block has the layout's size and alignment, its layout alone says whether `A` or
// `pages` made it, and counting neither allocates nor unwinds.
unsafe impl<A: GlobalAlloc> GlobalAlloc for CountingAllocator<A> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let block = match pages::serves(layout) {
            true => pages::map(layout.size()),
            // SAFETY: the caller gives a size above zero.
            false => unsafe { self.0.alloc(layout) },
        };
        counted(block, counted_size(layout))
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let block = match pages::serves(layout) {
            true => pages::map(layout.size()),
            // SAFETY: the caller gives a size above zero.
            false => unsafe { self.0.alloc_zeroed(layout) },
        };
        counted(block, counted_size(layout))
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller gives a block of this allocator, and a size that makes a valid layout.
        unsafe {
            let resized = Layout::from_size_align_unchecked(size, layout.align());
            let moved = match (pages::serves(layout), pages::serves(resized)) {
                (false, false) => self.0.realloc(block, layout, size),
                (true, true) => pages::remap(block, layout.size(), size),
                _ => {
                    let moved = self.alloc(resized);
                    if !moved.is_null() {
                        moved.copy_from_nonoverlapping(block, layout.size().min(size));
                        self.dealloc(block, layout);
                    }
                    return moved;
                }
            };
            counted(moved, counted_size(resized) - counted_size(layout))
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-counted_size(layout));
        // SAFETY: the caller gives a block of this allocator, with the layout that it was made for.
        unsafe {
            match pages::serves(layout) {
                true => pages::unmap(block, layout.size()),
                false => self.0.dealloc(block, layout),
            }
        }
    }
}

pub fn used() -> usize {
    let stripes = USED.iter().take(NEXT_STRIPE.load(Relaxed));
    stripes.map(|stripe| stripe.0.load(Relaxed)).sum::<isize>().max(0) as usize
}

/// An upper bound on [`used`] that reads none of the cache lines that other threads keep writing.
#[inline]
pub fn used_at_most() -> usize {
    (STEPS.0.load(Relaxed).max(0) as usize + STRIPES) << STEP_BITS
}

/// The most that `used` was at any call of this function.
pub fn peak() -> usize {
    let used = used();
    PEAK.fetch_max(used, Relaxed).max(used)
}

#[inline]
pub(super) fn allowance() -> isize {
    ALLOWANCE.0.load(Relaxed)
}

/// Returns what is left.
pub(super) fn spend_allowance(bytes: usize) -> isize {
    ALLOWANCE.0.fetch_sub(bytes as isize, Relaxed) - bytes as isize
}

pub(super) fn set_allowance(bytes: usize) {
    ALLOWANCE.0.store(bytes.try_into().unwrap_or(isize::MAX), Relaxed);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_counts_as_what_jemalloc_sets_aside() {
        for size in (1..40_000).chain([1 << 20, (1 << 20) + 1]) {
            // SAFETY: it only computes.
            assert_eq!(size_class(size), unsafe { tikv_jemalloc_sys::nallocx(size, 0) }, "{size}");
        }
    }

    #[test]
    fn a_block_keeps_its_alignment_and_contents_through_every_change_of_size() {
        resize_every_way(&CountingAllocator::DEFAULT);
        resize_every_way(&CountingAllocator(std::alloc::System));
    }

    fn resize_every_way(allocator: &impl GlobalAlloc) {
        let mapped = pages::SMALLEST;
        let sizes = [1, 24, 300, 20_000, mapped - 1, mapped, 3 * mapped + 1];
        for (from, to) in sizes.into_iter().flat_map(|from| sizes.map(|to| (from, to))) {
            for align in [1, 8, 16, 64, 1 << 16] {
                let layout = Layout::from_size_align(from, align).unwrap();
                let last = from.min(to) - 1;
                // SAFETY: the layouts are not empty, and each block is freed with its own.
                unsafe {
                    let block = allocator.alloc_zeroed(layout);
                    assert_eq!((block.addr() % align, block.add(from - 1).read()), (0, 0));
                    block.add(last).write(7);
                    let moved = allocator.realloc(block, layout, to);
                    assert_eq!((moved.addr() % align, moved.add(last).read()), (0, 7));
                    moved.add(to - 1).write(8);
                    allocator.dealloc(moved, Layout::from_size_align(to, align).unwrap());
                }
            }
        }
    }
}
