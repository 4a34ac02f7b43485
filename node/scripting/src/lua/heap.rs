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

use crate::budget::Grant;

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
    /// A copy of the grant's size, to read without its lock.
    granted: AtomicUsize,
    /// The size of the block that must be freed before another may pass for a string table.
    awaited_free: AtomicUsize,
    is_lenient: AtomicBool,
    grant: Mutex<Grant>,
}

// SAFETY: the pointers are used only from inside the interpreter, which `mlua` locks.
unsafe impl Send for Heap {}
// SAFETY: the same.
unsafe impl Sync for Heap {}

/// Keeps a [`Heap`] in place as an interpreter's allocator.
pub(super) struct Metered {
    pub heap: Arc<Heap>,
    /// So that the state outlives this.
    _lua: Lua,
}

impl Metered {
    pub fn new(lua: &Lua, limit: usize) -> mlua::Result<Self> {
        // With any limit set, `mlua` protects its calls against a refusal.
        lua.set_memory_limit(usize::MAX)?;
        let (mut state, mut argument) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: no Lua code is running, so this is the main state, which lives as long as `lua`.
        let allocator = unsafe {
            lua.exec_raw::<()>((), |main| state = main)?;
            ffi::lua_getallocf(state, &raw mut argument)
        };
        let (used, mut grant) = (lua.used_memory(), Grant::default());
        grant.set(used);
        let heap = Arc::new(Heap {
            state,
            inner: (allocator, argument),
            used: used.into(),
            limit: limit.into(),
            granted: grant.size().into(),
            awaited_free: 0.into(),
            is_lenient: false.into(),
            grant: Mutex::new(grant),
        });
        // SAFETY: `allocate` passes every block on to the old allocator, and `drop` puts that back
        // before the heap is freed.
        unsafe { ffi::lua_setallocf(state, allocate, Arc::as_ptr(&heap).cast_mut().cast()) };
        Ok(Self { heap, _lua: lua.clone() })
    }
}

impl Drop for Metered {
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
        self.is_lenient.store(true, Relaxed);
        let result = work();
        self.is_lenient.store(false, Relaxed);
        result
    }

    pub fn end_reservation(&self) {
        self.grant.lock().end_reservation();
    }

    #[cold]
    fn shrink_grant(&self) {
        let mut grant = self.grant.lock();
        grant.set(self.used());
        self.granted.store(grant.size(), Relaxed);
    }

    #[cold]
    fn may_grow(&self, wanted: usize, old_size: usize, new_size: usize) -> bool {
        let mut grant = self.grant.lock();
        let is_granted = wanted <= self.limit() && grant.try_grow(wanted);
        self.granted.store(grant.size(), Relaxed);
        is_granted || self.is_lenient.load(Relaxed) || self.must_not_fail(old_size, new_size)
    }

    /// A refusal raises an error. `mlua` is ready for one everywhere but where it pushes a C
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
    // SAFETY: `Metered` gave Lua this pointer, and keeps the heap alive.
    let heap = unsafe { &*heap.cast::<Heap>() };
    if new_size > isize::MAX as usize {
        return ptr::null_mut();
    }
    // As the node counts them, or the difference would pass for data.
    let counted = |size| memory::block_size(size, ffi::SYS_MIN_ALIGN);
    let wanted = heap.used().saturating_sub(counted(old_size)) + counted(new_size);
    let granted = heap.granted.load(Relaxed);
    if new_size > old_size
        && wanted > granted.min(heap.limit())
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
        if Grant::is_excessive(granted, wanted) {
            heap.shrink_grant();
        }
    }
    block
}
