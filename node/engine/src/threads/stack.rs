//! Gives back the pages of a thread's stack that a deep recursion has made resident.
#![allow(unsafe_code)]

use std::cell::Cell;

/// Lua and its libraries recurse on the C stack.
pub const SIZE: usize = 16 << 20;
/// More than the guard page, and all that lies above a thread's first frame.
const MARGIN: usize = 1 << 20;
/// Not given back, since ordinary commands would fault it in again. A multiple of every page size.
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

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::hint::black_box;
    use std::os::unix::fs::FileExt;

    use super::*;

    /// Returns the address of a byte in the deepest frame, which it leaves as 7.
    fn recurse(depth: usize) -> usize {
        let frame = [7u8; 16 * 1024];
        let here = black_box(&frame)[8 * 1024..].as_ptr().addr();
        if depth == 0 { here } else { black_box(recurse(depth - 1)) }
    }

    #[test]
    #[allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "it needs a real stack")]
    fn trimming_gives_back_the_dead_frames_and_keeps_the_live_ones() {
        let thread = std::thread::Builder::new().stack_size(SIZE).spawn(|| {
            register();
            let live = [9u8; 3 * KEPT];
            black_box(&live);
            // Through the kernel, since the program itself may not read below its stack pointer.
            let memory = std::fs::File::open("/proc/self/mem").unwrap();
            let dead = recurse(100) as u64;
            let mut byte = [0];
            memory.read_exact_at(&mut byte, dead).unwrap();
            assert_eq!(byte, [7]);
            trim();
            memory.read_exact_at(&mut byte, dead).unwrap();
            assert_eq!(byte, [0]);
            assert!(black_box(&live).iter().all(|byte| *byte == 9));
        });
        thread.unwrap().join().unwrap();
    }
}
