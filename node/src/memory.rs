//! The allocator, which counts what it hands out, so that `maxmemory` covers the whole process.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::Relaxed};

use mimalloc::MiMalloc;

const STRIPES: usize = 32;
const STEP_BITS: u32 = 15;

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

/// What the allocator sets aside for a request: multiples of 16, then four sizes for each doubling.
#[inline]
fn size_class(size: usize) -> isize {
    const EXACT_ABOVE: usize = 64 * 1024;
    let step = if size > EXACT_ABOVE { 4096 } else { (size.next_power_of_two() / 8).max(16) };
    ((size + step - 1) & !(step - 1)) as isize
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

// SAFETY: every call is passed on unchanged, and counting neither allocates nor unwinds.
unsafe impl GlobalAlloc for CountingAllocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract is the same.
        counted(unsafe { MiMalloc.alloc(layout) }, size_class(layout.size()))
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract is the same.
        counted(unsafe { MiMalloc.alloc_zeroed(layout) }, size_class(layout.size()))
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let growth = size_class(size) - size_class(layout.size());
        // SAFETY: the caller's contract is the same.
        counted(unsafe { MiMalloc.realloc(block, layout, size) }, growth)
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-size_class(layout.size()));
        // SAFETY: the caller's contract is the same.
        unsafe { MiMalloc.dealloc(block, layout) }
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
    unsafe { libmimalloc_sys::mi_collect(force) }
}
