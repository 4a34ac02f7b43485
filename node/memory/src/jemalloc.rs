//! jemalloc's settings and controls.
#![allow(unsafe_code)]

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
struct Settings(*const c_char);

// SAFETY: it points to a constant.
unsafe impl Sync for Settings {}

// SAFETY: jemalloc declares this symbol weak, for the program to define.
#[unsafe(export_name = "_rjem_malloc_conf")]
#[used]
static MALLOC_CONF: Settings = Settings(SETTINGS.as_ptr());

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
    let [free, places, _] = answer;
    free * 8 > places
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
}
