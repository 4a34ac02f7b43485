//! Slows the writers that a migration cannot keep up with, so that it ends and stays in its memory.

use std::time::Duration;

use slotwise_engine::{Pause, PauseGuard};
use slotwise_memory as memory;
use slotwise_memory::Pressure;
use slotwise_runtime::time::Instant;
use slotwise_types::{Slot, SlotSet};

/// Slowed writers are paused for `PAUSE_TIME`, and then run for `RUN_TIME`.
const PAUSE_TIME: Duration = Duration::from_millis(50);
const RUN_TIME: Duration = Duration::from_millis(1);

/// In bytes of backlog.
#[derive(Clone, Copy)]
pub struct BacklogLimits {
    pub slow: usize,
    pub stop: usize,
}

impl BacklogLimits {
    /// One export's share, when this many are running.
    pub fn now(exports: usize) -> Self {
        let shares = exports.max(1) * if memory::pressure() >= Pressure::Tight { 2 } else { 1 };
        let (slow, stop) = (memory::queue_size(16 << 20), 4 * memory::queue_size(64 << 20));
        Self { slow: slow / shares, stop: stop / shares }
    }
}

/// What waits in memory because of one export, in bytes.
#[derive(Clone, Copy, Default)]
pub struct Backlog {
    /// The log that it has not read.
    pub unread: usize,
    /// Changes that can be sent.
    pub ready: usize,
    /// Changes to the slot that is being copied, and the old values that they have replaced.
    pub held: usize,
    pub copying: Option<Slot>,
    /// Each write to a large value that is being sent copies a part of it, which `held` leaves out.
    pub shares_large_value: bool,
    /// A slot that may take no write until it has been copied.
    pub pinned: Option<Slot>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Writers {
    OfSlot(Slot),
    OfMovingSlots,
    All,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Throttling {
    Free,
    Slow(Writers),
    Stop(Writers),
}

fn decide(
    backlog: Backlog,
    bounds: BacklogLimits,
    pressure: Pressure,
    is_engaged: bool,
) -> Throttling {
    // Hysteresis: throttling ends only at half the backlog that started it.
    let slow = if is_engaged { bounds.slow / 2 } else { bounds.slow };
    let writers = match backlog.pinned.or(backlog.copying) {
        Some(slot) if backlog.ready <= slow / 2 => Writers::OfSlot(slot),
        _ => Writers::OfMovingSlots,
    };
    let queued = backlog.ready + backlog.held;
    if backlog.unread > bounds.stop {
        return Throttling::Stop(Writers::All);
    }
    if queued > bounds.stop || (backlog.shares_large_value && pressure >= Pressure::Short) {
        return Throttling::Stop(writers);
    }
    if backlog.pinned.is_some() {
        return Throttling::Stop(writers);
    }
    if queued + backlog.unread > slow || (backlog.shares_large_value && pressure >= Pressure::Tight)
    {
        return Throttling::Slow(writers);
    }
    Throttling::Free
}

pub struct Throttle<'a> {
    pause: &'static Pause,
    slots: &'a SlotSet,
    state: ThrottleState,
}

enum ThrottleState {
    Free,
    Paused { writers: Writers, since: Instant, _guard: PauseGuard },
    Running { until: Instant },
}

impl<'a> Throttle<'a> {
    pub fn new(pause: &'static Pause, slots: &'a SlotSet) -> Self {
        Self { pause, slots, state: ThrottleState::Free }
    }

    pub fn is_engaged(&self) -> bool {
        !matches!(self.state, ThrottleState::Free)
    }

    pub fn stops_every_writer(&self) -> bool {
        matches!(self.state, ThrottleState::Paused { writers: Writers::All, .. })
    }

    /// To be called every few milliseconds.
    pub fn adjust(&mut self, backlog: Backlog, bounds: BacklogLimits) {
        let now = Instant::now();
        match (decide(backlog, bounds, memory::pressure(), self.is_engaged()), &self.state) {
            (Throttling::Free, _) => self.state = ThrottleState::Free,
            (Throttling::Slow(_), ThrottleState::Running { until }) if now < *until => {}
            (Throttling::Slow(_), ThrottleState::Paused { since, .. })
                if now >= *since + PAUSE_TIME =>
            {
                self.state = ThrottleState::Running { until: now + RUN_TIME };
            }
            (Throttling::Slow(writers) | Throttling::Stop(writers), _) => self.hold(writers, now),
        }
    }

    fn hold(&mut self, wanted: Writers, now: Instant) {
        let since = match self.state {
            ThrottleState::Paused { writers, .. } if writers == wanted => return,
            ThrottleState::Paused { since, .. } => since,
            ThrottleState::Free | ThrottleState::Running { .. } => now,
        };
        let _guard = match wanted {
            Writers::OfSlot(slot) => self.pause.writes_to([slot]),
            Writers::OfMovingSlots => self.pause.writes_to(self.slots.iter()),
            Writers::All => self.pause.writes(),
        };
        self.state = ThrottleState::Paused { writers: wanted, since, _guard };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_writers_that_add_to_the_backlog_are_slowed_and_then_stopped() {
        let (slot, bounds) = (Slot::of_key(b"a"), BacklogLimits { slow: 100, stop: 400 });
        let (one, moving) = (Writers::OfSlot(slot), Writers::OfMovingSlots);
        let idle = Backlog { copying: Some(slot), ..Backlog::default() };
        let sharing = Backlog { shares_large_value: true, ..idle };
        for (backlog, pressure, expected) in [
            (Backlog { ready: 50, held: 50, ..idle }, Pressure::Short, Throttling::Free),
            (Backlog { held: 101, ..idle }, Pressure::Low, Throttling::Slow(one)),
            (Backlog { held: 401, ..idle }, Pressure::Low, Throttling::Stop(one)),
            (Backlog { ready: 101, ..idle }, Pressure::Low, Throttling::Slow(moving)),
            (Backlog { ready: 201, held: 200, ..idle }, Pressure::Low, Throttling::Stop(moving)),
            (Backlog { unread: 401, ..idle }, Pressure::Low, Throttling::Stop(Writers::All)),
            (Backlog { pinned: Some(slot), ..idle }, Pressure::Low, Throttling::Stop(one)),
            (sharing, Pressure::Low, Throttling::Free),
            (sharing, Pressure::Tight, Throttling::Slow(one)),
            (sharing, Pressure::Short, Throttling::Stop(one)),
        ] {
            assert_eq!(decide(backlog, bounds, pressure, false), expected);
        }
        let easing = Backlog { ready: 60, ..idle };
        assert_eq!(decide(easing, bounds, Pressure::Low, true), Throttling::Slow(moving));
    }
}
