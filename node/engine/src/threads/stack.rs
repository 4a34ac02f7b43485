//! Gives back the pages of a thread's stack that a deep recursion has made resident.
#![allow(unsafe_code)]

use std::cell::Cell;

/// Lua and its libraries recurse on the C stack.
pub const SIZE: usize = 16 << 20;
/// More than the guard page, and all that lies above a thread's first frame.
const MARGIN: usize = 1 << 20;
/// For ordinary commands, which would only fault it in again. A multiple of every page size.
const KEPT: usize = 64 * 1024;

thread_local! {
    /// An address near the stack's far end, on a thread that has a stack of [`SIZE`].
    static FLOOR: Cell<Option<usize>> = const { Cell::new(None) };
}

#[inline(always)]
fn position() -> usize {
    let local = 0u8;
    std::ptr::from_ref(std::hint::black_box(&local)).addr()
}

/// The first thing that a thread with a stack of [`SIZE`] does.
pub(super) fn register() {
    FLOOR.set(Some((position() - (SIZE - MARGIN)).next_multiple_of(KEPT)));
}

/// Does nothing on a thread that has not registered.
#[inline(never)]
pub fn trim() {
    let Some(floor) = FLOOR.get() else { return };
    let len = (position() / KEPT * KEPT).saturating_sub(floor + KEPT);
    let start = std::ptr::without_provenance_mut(floor);
    #[cfg(target_os = "linux")]
    // SAFETY: the range is inside this thread's stack, and at least `KEPT` below every live frame.
    // A failure only leaves the pages resident.
    let _ = unsafe { rustix::mm::madvise(start, len, rustix::mm::Advice::LinuxDontNeed) };
}
