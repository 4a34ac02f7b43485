//! An interpreter's allocator, which keeps it within `lua-memory-limit` and the node's budget.
//!
//! `mlua` has a limit too, but a fixed one, and the budget changes while a script runs.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use mlua::Lua;
use mlua::ffi::{self, lua_State};
use slotwise_memory as memory;
use slotwise_runtime::sync::Mutex;

use crate::budget::BudgetShare;

/// The size of a C function without upvalues. Nothing that can hold other values is this small.
const C_FUNCTION_SIZE: usize = 5 * size_of::<usize>();
const SMALLEST_STRING_TABLE: usize = 32 * size_of::<usize>();

/// Only the thread that has the interpreter writes to it.
pub(super) struct Heap {
    state: *mut lua_State,
    /// `mlua`'s allocator and its argument.
    inner: (ffi::lua_Alloc, *mut c_void),
    used: AtomicUsize,
    limit: AtomicUsize,
    /// A copy of the share's size, to read without its lock.
    share_size: AtomicUsize,
    /// After a block was let through as a halved string table: the size of the old table, which
    /// must be freed before another is let through.
    awaited_free: AtomicUsize,
    ignores_limits: AtomicBool,
    share: Mutex<BudgetShare>,
}

// SAFETY: the pointers are used only from inside the interpreter, which `mlua` locks.
unsafe impl Send for Heap {}
// SAFETY: the same.
unsafe impl Sync for Heap {}

/// Keeps a [`Heap`] in place as an interpreter's allocator.
pub(super) struct HeapGuard {
    pub heap: Arc<Heap>,
    /// So that the state outlives this.
    _lua: Lua,
}

impl HeapGuard {
    pub fn new(lua: &Lua, limit: usize) -> mlua::Result<Self> {
        // With any limit set, `mlua` protects its calls against a refused allocation.
        lua.set_memory_limit(usize::MAX)?;
        let (mut state, mut argument) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: no Lua code is running, so this is the main state, which lives as long as `lua`.
        let allocator = unsafe {
            lua.exec_raw::<()>((), |main| state = main)?;
            ffi::lua_getallocf(state, &raw mut argument)
        };
        let (used, mut share) = (lua.used_memory(), BudgetShare::default());
        share.set(used);
        let heap = Arc::new(Heap {
            state,
            inner: (allocator, argument),
            used: used.into(),
            limit: limit.into(),
            share_size: share.size().into(),
            awaited_free: 0.into(),
            ignores_limits: false.into(),
            share: Mutex::new(share),
        });
        // SAFETY: `allocate` passes every block on to the old allocator, and `drop` puts that back
        // before the heap is freed.
        unsafe { ffi::lua_setallocf(state, allocate, Arc::as_ptr(&heap).cast_mut().cast()) };
        Ok(Self { heap, _lua: lua.clone() })
    }
}

impl Drop for HeapGuard {
    fn drop(&mut self) {
        let (allocator, argument) = self.heap.inner;
        // SAFETY: the state is alive, and its interpreter is being dropped, so it is not running.
        unsafe { ffi::lua_setallocf(self.heap.state, allocator, argument) };
    }
}

impl Heap {
    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    pub fn set_limit(&self, limit: usize) {
        self.limit.store(limit, Relaxed);
    }

    pub fn without_limits<R>(&self, work: impl FnOnce() -> R) -> R {
        self.ignores_limits.store(true, Relaxed);
        let result = work();
        self.ignores_limits.store(false, Relaxed);
        result
    }

    pub fn end_reservation(&self) {
        self.share.lock().end_reservation();
    }

    #[cold]
    fn shrink_share(&self) {
        let mut share = self.share.lock();
        share.set(self.used());
        self.share_size.store(share.size(), Relaxed);
    }

    #[cold]
    fn may_grow(&self, wanted: usize, old_size: usize, new_size: usize) -> bool {
        let mut share = self.share.lock();
        let fits = wanted <= self.limit() && share.try_grow(wanted);
        self.share_size.store(share.size(), Relaxed);
        fits || self.ignores_limits.load(Relaxed) || self.must_not_fail(old_size, new_size)
    }

    /// Refusing an allocation raises an error. `mlua` is ready for one everywhere but where it pushes a C
    /// function: that allocates the function, and may make the collector halve the string table.
    fn must_not_fail(&self, old_size: usize, new_size: usize) -> bool {
        let mut frame = MaybeUninit::<ffi::lua_Debug>::uninit();
        // SAFETY: it only reads the state's call stack, and writes to `frame`.
        let is_in_call = unsafe { ffi::lua_getstack(self.state, 0, frame.as_mut_ptr()) } != 0;
        if !is_in_call || (old_size == 0 && new_size <= C_FUNCTION_SIZE) {
            return true;
        }
        let may_be_string_table = old_size == 0
            && new_size.is_power_of_two()
            && (SMALLEST_STRING_TABLE..=self.used() / 2).contains(&new_size)
            && self.awaited_free.load(Relaxed) == 0;
        if may_be_string_table {
            self.awaited_free.store(2 * new_size, Relaxed);
        }
        may_be_string_table
    }
}

unsafe extern "C" fn allocate(
    heap: *mut c_void,
    block: *mut c_void,
    old_size: usize,
    new_size: usize,
) -> *mut c_void {
    // SAFETY: `HeapGuard` gave Lua this pointer, and keeps the heap alive.
    let heap = unsafe { &*heap.cast::<Heap>() };
    if new_size > isize::MAX as usize {
        return ptr::null_mut();
    }
    // In the allocator's size classes, or the rounding would be counted as data.
    let counted = |size| memory::block_size(size, ffi::SYS_MIN_ALIGN);
    let wanted = heap.used().saturating_sub(counted(old_size)) + counted(new_size);
    let share_size = heap.share_size.load(Relaxed);
    if new_size > old_size
        && wanted > share_size.min(heap.limit())
        && !heap.may_grow(wanted, old_size, new_size)
    {
        return ptr::null_mut();
    }
    // SAFETY: these are Lua's own arguments, for the allocator that made the block.
    let block = unsafe { (heap.inner.0)(heap.inner.1, block, old_size, new_size) };
    if new_size == 0 || !block.is_null() {
        heap.used.store(wanted, Relaxed);
    }
    if new_size < old_size {
        if old_size == heap.awaited_free.load(Relaxed) {
            heap.awaited_free.store(0, Relaxed);
        }
        if BudgetShare::is_excessive(share_size, wanted) {
            heap.shrink_share();
        }
    }
    block
}

#[cfg(test)]
mod tests {
    use crate::lua::test_host::{eval, interpreter};

    #[test]
    fn a_script_that_outgrows_the_limit_fails_and_its_memory_is_freed() {
        let lua = &mut interpreter();
        let at_start = lua.used_memory();
        lua.set_memory_limit(at_start + 300_000);
        for script in [
            "local s = 'x' while true do s = s .. s end",
            "local t = {} while true do t = {t} end",
            "local t = {} for i = 1, 1e9 do t[i] = redis.call('word', i) end",
        ] {
            let failure = eval(lua, script, "").unwrap_err();
            assert!(failure.contains("not enough memory"), "{script}: {failure}");
            assert!(lua.used_memory() < at_start + 100_000, "{script}");
        }
        assert_eq!(eval(lua, "return #string.rep('x', 1000)", "").as_deref(), Ok(":1000\r\n"));
    }

    #[test]
    fn the_lua_state_may_outlive_its_heap() {
        let lua = interpreter().lua.clone();
        assert_eq!(lua.create_string([7; 5000]).unwrap().as_bytes().len(), 5000);
    }
}
