//! jemalloc: its blocks, its settings and its controls.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::{CStr, c_char};
use std::ptr;
use std::sync::LazyLock;

use tikv_jemalloc_sys as jemalloc;

/// Blocks up to this size share slabs. Larger ones have whole pages, and leave no holes.
pub const LARGEST_IN_SLAB: usize = 14 * 1024;

/// One arena, so that a hole that one thread leaves is filled by any other, and small caches, so
/// that a thread holds at most 200 KiB of free blocks.
const SETTINGS: &CStr = c"narenas:1,oversize_threshold:0,cache_oblivious:false,\
    tcache_max:4096,tcache_ncached_max:1-256:32|257-1024:8|1025-4096:4,\
    dirty_decay_ms:2000,muzzy_decay_ms:0";

#[repr(transparent)]
struct MallocConf(*const c_char);

// SAFETY: it points to a constant.
unsafe impl Sync for MallocConf {}

// SAFETY: jemalloc declares this symbol weak, for the program to define.
#[unsafe(export_name = "_rjem_malloc_conf")]
#[used]
static MALLOC_CONF: MallocConf = MallocConf(SETTINGS.as_ptr());

pub struct Jemalloc;

/// Every block is aligned to a word without being asked.
#[inline]
fn flags(layout: Layout) -> i32 {
    if layout.align() <= size_of::<usize>() { 0 } else { jemalloc::MALLOCX_ALIGN(layout.align()) }
}

// SAFETY: every call passes on the layout's size and alignment, and jemalloc does not unwind.
unsafe impl GlobalAlloc for Jemalloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller gives a size above zero.
        unsafe {
            match flags(layout) {
                0 => jemalloc::malloc(layout.size()).cast(),
                flags => jemalloc::mallocx(layout.size(), flags).cast(),
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller gives a size above zero.
        unsafe { jemalloc::mallocx(layout.size(), flags(layout) | jemalloc::MALLOCX_ZERO).cast() }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller gives a block of this allocator, and a size above zero.
        unsafe { jemalloc::rallocx(block.cast(), size, flags(layout)).cast() }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives a block of this allocator, with the layout that it was made for.
        unsafe { jemalloc::sdallocx(block.cast(), layout.size(), flags(layout)) }
    }
}

/// Runs a control that takes and gives nothing.
fn trigger(name: &CStr) {
    // SAFETY: with no buffers, a control that needs some only fails.
    unsafe {
        jemalloc::mallctl(name.as_ptr(), ptr::null_mut(), ptr::null_mut(), ptr::null_mut(), 0)
    };
}

/// For plain numbers. jemalloc refuses a `T` of the wrong size.
fn write<T: Copy>(name: &CStr, mut value: T) {
    let value = ptr::from_mut(&mut value).cast();
    // SAFETY: `value` is readable for the given length.
    unsafe {
        jemalloc::mallctl(name.as_ptr(), ptr::null_mut(), ptr::null_mut(), value, size_of::<T>())
    };
}

fn read_size(name: &CStr) -> usize {
    let (mut value, mut length) = (0usize, size_of::<usize>());
    // SAFETY: `value` is writable for `length` bytes, and any bits make a `usize`.
    unsafe {
        jemalloc::mallctl(name.as_ptr(), (&raw mut value).cast(), &mut length, ptr::null_mut(), 0)
    };
    value
}

/// Gives all free pages back to the system.
pub fn purge() {
    trigger(c"arena.0.purge");
}

/// Gives back the pages that have been free for a while. Only allocations do that otherwise.
pub fn decay() {
    trigger(c"arena.0.decay");
}

/// Returns the calling thread's free blocks to their slabs.
pub fn flush_thread_cache() {
    trigger(c"thread.tcache.flush");
}

/// From now on the calling thread's blocks come from, and go back to, the slabs themselves.
pub fn disable_thread_cache() {
    write(c"thread.tcache.enabled", false);
}

/// Whether the block's slab is less than seven eighths full. New blocks go to the oldest slab with
/// room, so moving all such blocks fills the old slabs and empties the rest.
pub fn is_in_sparse_slab(mut block: *const u8) -> bool {
    static QUERY: LazyLock<[usize; 3]> = LazyLock::new(|| {
        let (name, mut path, mut depth) = (c"experimental.utilization.batch_query", [0; 3], 3);
        // SAFETY: `path` is writable for `depth` numbers.
        unsafe { jemalloc::mallctlnametomib(name.as_ptr(), path.as_mut_ptr(), &mut depth) };
        path
    });
    let mut answer = [0usize; 3];
    let mut length = size_of_val(&answer);
    // SAFETY: the buffers have the lengths given. jemalloc only looks the address up in its tables,
    // and answers with zeros if it is not its own.
    unsafe {
        let (answer, block) = ((&raw mut answer).cast(), (&raw mut block).cast());
        jemalloc::mallctlbymib(
            QUERY.as_ptr(),
            QUERY.len(),
            answer,
            &mut length,
            block,
            size_of::<usize>(),
        )
    };
    let [free, regions, _] = answer;
    free * 8 > regions
}

/// In bytes, without the very large blocks that do not come from jemalloc.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    pub allocated: usize,
    /// In pages that hold a block.
    pub active: usize,
    /// Those, the free pages that are kept, and jemalloc's own tables.
    pub resident: usize,
    /// Those tables.
    pub metadata: usize,
}

impl Stats {
    pub fn read() -> Self {
        write(c"epoch", 1u64);
        Self {
            allocated: read_size(c"stats.allocated"),
            active: read_size(c"stats.active"),
            resident: read_size(c"stats.resident"),
            metadata: read_size(c"stats.metadata"),
        }
    }

    /// The holes in slabs, which only moving blocks can close.
    pub fn fragmented(&self) -> usize {
        self.active.saturating_sub(self.allocated)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_settings_take_effect() {
        assert_eq!(read_size(c"opt.tcache_max"), 4096);
        assert_eq!(read_size(c"opt.dirty_decay_ms"), 2000);
    }

    /// Valgrind cannot see inside jemalloc's slabs, so jemalloc's own records are the check.
    #[test]
    fn a_block_is_as_large_as_asked_and_is_freed_in_the_class_that_it_came_from() {
        let held = || read_size(c"thread.allocated") - read_size(c"thread.deallocated");
        for size in [1, 8, 9, 24, 100, 5000, 20_000] {
            for align in [1, 8, 16, 64, 4096] {
                let layout = |size| Layout::from_size_align(size, align).unwrap();
                let before = held();
                // SAFETY: the layouts are not empty, and the block is freed with its own.
                unsafe {
                    let block = Jemalloc.alloc(layout(size));
                    assert!(block.addr() % align == 0 && held() - before >= size);
                    let block = Jemalloc.realloc(block, layout(size), 3 * size);
                    assert!(block.addr() % align == 0 && held() - before >= 3 * size);
                    Jemalloc.dealloc(block, layout(3 * size));
                }
                assert_eq!(held(), before, "{size} bytes aligned to {align}");
            }
        }
    }

    #[test]
    fn a_slab_is_sparse_once_most_of_its_blocks_are_freed() {
        disable_thread_cache();
        let layout = Layout::new::<[u8; 448]>();
        // SAFETY: the layout is not empty.
        let blocks: Vec<_> = (0..1000).map(|_| unsafe { Jemalloc.alloc(layout) }).collect();
        // SAFETY: each block is freed once, with its layout.
        let free = |block: &*mut u8| unsafe { Jemalloc.dealloc(*block, layout) };
        assert!(!is_in_sparse_slab(blocks[500]));
        blocks[..500].iter().chain(&blocks[501..]).for_each(free);
        assert!(is_in_sparse_slab(blocks[500]));
        assert!(!is_in_sparse_slab(blocks.as_ptr().cast()), "that block is the system's");

        flush_thread_cache();
        decay();
        purge();
        let stats = Stats::read();
        assert!(448 <= stats.allocated && stats.allocated < stats.active, "{stats:?}");
        free(&blocks[500]);
    }
}
