//! Slows the writers that a migration cannot keep up with, so that it ends and stays in its memory.

use std::time::Duration;

use slotwise_engine::{Pause, PauseGuard};
use slotwise_memory as memory;
use slotwise_memory::Pressure;
use slotwise_runtime::time::Instant;
use slotwise_types::{Slot, SlotSet};

/// Slowed writers wait this long, and then get a turn.
const SPELL: Duration = Duration::from_millis(50);
const TURN: Duration = Duration::from_millis(1);

/// In bytes of backlog.
#[derive(Clone, Copy)]
pub struct Bounds {
    pub slow: usize,
    pub stop: usize,
}

impl Bounds {
    /// For each of this many exports.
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
enum Verdict {
    Free,
    Slow(Writers),
    Stop(Writers),
}

fn judge(backlog: Backlog, bounds: Bounds, pressure: Pressure, is_engaged: bool) -> Verdict {
    // Writers go free only well below the mark that slowed them.
    let slow = if is_engaged { bounds.slow / 2 } else { bounds.slow };
    let writers = match backlog.pinned.or(backlog.copying) {
        Some(slot) if backlog.ready <= slow / 2 => Writers::OfSlot(slot),
        _ => Writers::OfMovingSlots,
    };
    let queued = backlog.ready + backlog.held;
    if backlog.unread > bounds.stop {
        return Verdict::Stop(Writers::All);
    }
    if queued > bounds.stop || (backlog.shares_large_value && pressure >= Pressure::Short) {
        return Verdict::Stop(writers);
    }
    if backlog.pinned.is_some() {
        return Verdict::Stop(writers);
    }
    if queued + backlog.unread > slow || (backlog.shares_large_value && pressure >= Pressure::Tight)
    {
        return Verdict::Slow(writers);
    }
    Verdict::Free
}

pub struct Throttle<'a> {
    pause: &'static Pause,
    slots: &'a SlotSet,
    state: State,
}

enum State {
    Free,
    Paused { writers: Writers, since: Instant, _guard: PauseGuard },
    Turn { until: Instant },
}

impl<'a> Throttle<'a> {
    pub fn new(pause: &'static Pause, slots: &'a SlotSet) -> Self {
        Self { pause, slots, state: State::Free }
    }

    pub fn is_engaged(&self) -> bool {
        !matches!(self.state, State::Free)
    }

    pub fn stops_every_writer(&self) -> bool {
        matches!(self.state, State::Paused { writers: Writers::All, .. })
    }

    /// To be called every few milliseconds.
    pub fn adjust(&mut self, backlog: Backlog, bounds: Bounds) {
        let now = Instant::now();
        match (judge(backlog, bounds, memory::pressure(), self.is_engaged()), &self.state) {
            (Verdict::Free, _) => self.state = State::Free,
            (Verdict::Slow(_), State::Turn { until }) if now < *until => {}
            (Verdict::Slow(_), State::Paused { since, .. }) if now >= *since + SPELL => {
                self.state = State::Turn { until: now + TURN };
            }
            (Verdict::Slow(writers) | Verdict::Stop(writers), _) => self.hold(writers, now),
        }
    }

    fn hold(&mut self, wanted: Writers, now: Instant) {
        let since = match self.state {
            State::Paused { writers, .. } if writers == wanted => return,
            State::Paused { since, .. } => since,
            State::Free | State::Turn { .. } => now,
        };
        let _guard = match wanted {
            Writers::OfSlot(slot) => self.pause.writes_to([slot]),
            Writers::OfMovingSlots => self.pause.writes_to(self.slots.iter()),
            Writers::All => self.pause.writes(),
        };
        self.state = State::Paused { writers: wanted, since, _guard };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_writers_that_add_to_the_backlog_are_slowed_and_then_stopped() {
        let (slot, bounds) = (Slot::of_key(b"a"), Bounds { slow: 100, stop: 400 });
        let (one, moving) = (Writers::OfSlot(slot), Writers::OfMovingSlots);
        let idle = Backlog { copying: Some(slot), ..Backlog::default() };
        let sharing = Backlog { shares_large_value: true, ..idle };
        for (backlog, pressure, expected) in [
            (Backlog { ready: 50, held: 50, ..idle }, Pressure::Short, Verdict::Free),
            (Backlog { held: 101, ..idle }, Pressure::Low, Verdict::Slow(one)),
            (Backlog { held: 401, ..idle }, Pressure::Low, Verdict::Stop(one)),
            (Backlog { ready: 101, ..idle }, Pressure::Low, Verdict::Slow(moving)),
            (Backlog { ready: 201, held: 200, ..idle }, Pressure::Low, Verdict::Stop(moving)),
            (Backlog { unread: 401, ..idle }, Pressure::Low, Verdict::Stop(Writers::All)),
            (Backlog { pinned: Some(slot), ..idle }, Pressure::Low, Verdict::Stop(one)),
            (sharing, Pressure::Low, Verdict::Free),
            (sharing, Pressure::Tight, Verdict::Slow(one)),
            (sharing, Pressure::Short, Verdict::Stop(one)),
        ] {
            assert_eq!(judge(backlog, bounds, pressure, false), expected);
        }
        let easing = Backlog { ready: 60, ..idle };
        assert_eq!(judge(easing, bounds, Pressure::Low, true), Verdict::Slow(moving));
    }
}
