//! How close the resident size is to `memory-limit`.
//!
//! The threads that allocate also measure, whenever they have used up half of the distance to the
//! next watermark. So the answer stays true however fast they are, and costs a system call only
//! near the limit.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};

use slotwise_runtime::sync::Notify;
use slotwise_runtime::thread::{self, Thread};

use super::{allocator, jemalloc, resident};

/// The least that is allocated between two measurements.
const LEAST_ALLOWANCE: usize = 256 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    Low,
    /// Free pages are given back, data is compacted, and what can wait on disk goes there.
    Tight,
    /// Clients' writes wait, and whoever is furthest behind is dropped.
    Short,
    /// Nothing more is taken in, not even from a master.
    Full,
}

/// The resident sizes at which each [`Pressure`] begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Watermarks {
    pub tight: usize,
    pub short: usize,
    /// The rest is for the commands under way, and for the kernel's share of the cgroup.
    pub full: usize,
}

impl Watermarks {
    pub fn under(limit: usize) -> Self {
        let step = (limit / 32).clamp(2 << 20, 512 << 20).min(limit / 8);
        Self { tight: limit - 3 * step, short: limit - 2 * step, full: limit - step }
    }

    /// The distance between two of them.
    pub fn step(self) -> usize {
        self.full - self.short
    }

    pub fn of(self, level: Pressure) -> usize {
        [0, self.tight, self.short, self.full][level as usize]
    }

    /// The pressure at this size, and the bytes from there to the next.
    fn classify(self, resident: usize) -> (Pressure, usize) {
        match resident {
            _ if resident < self.tight => (Pressure::Low, self.tight - resident),
            _ if resident < self.short => (Pressure::Tight, self.short - resident),
            _ if resident < self.full => (Pressure::Short, self.full - resident),
            _ => (Pressure::Full, 0),
        }
    }
}

static LIMIT: AtomicUsize = AtomicUsize::new(0);
static PRESSURE: AtomicU8 = AtomicU8::new(Pressure::Low as u8);
/// Reserved for allocations that are not resident yet.
static RESERVED: AtomicUsize = AtomicUsize::new(0);
/// How many requests are waiting for room.
static WANTED: AtomicUsize = AtomicUsize::new(0);
static EASED: Notify = Notify::const_new();
slotwise_runtime::process_local! {
    static RELIEVER: OnceLock<Thread> = OnceLock::new();
}

#[inline]
pub fn limit() -> Option<usize> {
    Some(LIMIT.load(Relaxed)).filter(|limit| *limit > 0)
}

pub fn set_limit(limit: Option<usize>) {
    LIMIT.store(limit.unwrap_or(0), Relaxed);
    measure();
}

/// The size for a queue that would like `wanted` bytes: at most 1/128 of the limit.
pub fn queue_size(wanted: usize) -> usize {
    limit().map_or(wanted, |limit| wanted.min(limit / 128))
}

/// Has the calling thread unparked whenever the pressure rises.
pub fn wake_on_pressure() {
    RELIEVER.get_or_init(thread::current);
}

/// Cheap enough for every command.
#[inline]
pub fn pressure() -> Pressure {
    if allocator::allowance() < 0 {
        return measure();
    }
    [Pressure::Low, Pressure::Tight, Pressure::Short, Pressure::Full]
        [usize::from(PRESSURE.load(Relaxed) & 3)]
}

/// The pressure, from a fresh reading.
#[cold]
pub fn measure() -> Pressure {
    let (pressure, distance) = match limit() {
        Some(limit) => Watermarks::under(limit).classify(resident() + RESERVED.load(Relaxed)),
        None => (Pressure::Low, usize::MAX),
    };
    // Whatever can be given back or spooled should be, but writers need not wait for that.
    let pressure = if is_wanted() { pressure.max(Pressure::Tight) } else { pressure };
    allocator::set_allowance((distance / 2).max(LEAST_ALLOWANCE));
    let before = PRESSURE.swap(pressure as u8, Relaxed);
    if (pressure as u8) < before {
        EASED.notify_waiters();
    } else if pressure as u8 > before {
        RELIEVER.get().into_iter().for_each(Thread::unpark);
    }
    pressure
}

/// Waits until the pressure is below `level`. Whoever would relieve it must not wait here.
pub async fn below(level: Pressure) {
    loop {
        let eased = EASED.notified();
        if pressure() < level {
            return;
        }
        eased.await;
    }
}

/// The bytes that could be reserved now.
pub fn available() -> usize {
    limit().map_or(usize::MAX, |limit| {
        Watermarks::under(limit).full.saturating_sub(resident() + RESERVED.load(Relaxed))
    })
}

pub fn reserved() -> usize {
    RESERVED.load(Relaxed)
}

/// Keeps the pressure at [`Pressure::Tight`] or above until it is dropped.
#[must_use]
pub struct Want(());

/// For a request that waits for room.
pub fn want() -> Want {
    WANTED.fetch_add(1, Relaxed);
    measure();
    Want(())
}

impl Drop for Want {
    fn drop(&mut self) {
        WANTED.fetch_sub(1, Relaxed);
    }
}

pub fn is_wanted() -> bool {
    WANTED.load(Relaxed) > 0
}

/// Room for a large allocation. Drop it once that has been written, and so is resident.
#[derive(Debug, Default)]
#[must_use]
pub struct Reservation {
    bytes: usize,
}

impl Reservation {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// For the part that has been written.
    pub fn shrink(&mut self, bytes: usize) {
        let bytes = bytes.min(self.bytes);
        RESERVED.fetch_sub(bytes, Relaxed);
        self.bytes -= bytes;
    }
}

/// `None` if the resident size would come too close to the limit.
pub fn reserve(bytes: usize) -> Option<Reservation> {
    reserve_below(Pressure::Full, bytes)
}

/// `None` if the pressure would rise to `level`.
pub fn reserve_below(level: Pressure, bytes: usize) -> Option<Reservation> {
    let Some(limit) = limit() else { return Some(Reservation::default()) };
    let mark = Watermarks::under(limit).of(level);
    if bytes > mark {
        return None;
    }
    // Added before the resident size is read, so that the later of two threads counts both.
    let reserved = RESERVED.fetch_add(bytes, Relaxed) + bytes;
    let reservation = Reservation { bytes };
    if allocator::spend_allowance(bytes) >= 0 && pressure() == Pressure::Low {
        return Some(reservation);
    }
    let fits = || resident() + reserved <= mark;
    let fits_after_purge = || {
        jemalloc::purge();
        fits()
    };
    let granted = (fits() || fits_after_purge()).then_some(reservation);
    measure();
    granted
}

impl Drop for Reservation {
    #[inline]
    fn drop(&mut self) {
        if self.bytes > 0 {
            RESERVED.fetch_sub(self.bytes, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn watermarks_rise_in_order_and_leave_maxmemory_its_three_quarters() {
        for limit in [32 << 20, 256 << 20, 1 << 30, 1 << 40] {
            let marks = Watermarks::under(limit);
            assert!(limit / 4 * 3 < marks.tight && marks.full < limit, "{marks:?}");
            let sizes = [marks.tight - 1, marks.tight, marks.short, marks.full, usize::MAX];
            let expected =
                [Pressure::Low, Pressure::Tight, Pressure::Short, Pressure::Full, Pressure::Full];
            assert_eq!(sizes.map(|resident| marks.classify(resident).0), expected);
        }
    }
}
