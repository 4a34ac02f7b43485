//! Holds requests back: for `CLIENT PAUSE`, a failover, or the moment in which slots change hands.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use slotwise_runtime::sync::watch;
use slotwise_runtime::time;
use slotwise_store::UnixMillis;
use slotwise_types::Slot;

use super::Requirements;
use crate::spec::Flags;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PauseLevel {
    Writes,
    Everything,
}

pub struct Pause {
    writes_until: AtomicU64,
    everything_until: AtomicU64,
    node_holds: AtomicU32,
    slot_holds: AtomicU32,
    holds_by_slot: Box<[AtomicU32]>,
    lifted: watch::Sender<()>,
}

/// Writes stay paused until it is dropped.
#[must_use]
pub struct PauseGuard {
    pause: &'static Pause,
    slots: Option<Vec<Slot>>,
}

/// Resolves when a held request is worth trying again.
pub struct PauseEnd {
    lifted: watch::Receiver<()>,
    timeout: Option<Duration>,
}

impl Default for Pause {
    fn default() -> Self {
        Self {
            writes_until: 0.into(),
            everything_until: 0.into(),
            node_holds: 0.into(),
            slot_holds: 0.into(),
            holds_by_slot: Slot::all().map(|_| 0.into()).collect(),
            lifted: watch::Sender::new(()),
        }
    }
}

impl Pause {
    /// `CLIENT PAUSE`. It never shortens a pause.
    pub fn until(&self, level: PauseLevel, end: UnixMillis) {
        let end = self.writes_until.fetch_max(end, SeqCst).max(end);
        let stricter = self.everything_until.load(SeqCst) > crate::clock::now();
        if level == PauseLevel::Everything || stricter {
            self.everything_until.fetch_max(end, SeqCst);
        }
    }

    /// `CLIENT UNPAUSE`. It does not lift the node's own pauses.
    pub fn lift(&self) {
        self.writes_until.store(0, SeqCst);
        self.everything_until.store(0, SeqCst);
        self.lifted.send_replace(());
    }

    /// Stops new writes, expiry and eviction. `Keyspace::barrier` waits for those under way.
    pub fn writes(&'static self) -> PauseGuard {
        self.node_holds.fetch_add(1, SeqCst);
        PauseGuard { pause: self, slots: None }
    }

    /// The same for these slots, and for writes that may stray into them, as `FLUSHALL` and scripts do.
    pub fn writes_to(&'static self, slots: impl IntoIterator<Item = Slot>) -> PauseGuard {
        let slots: Vec<_> = slots.into_iter().collect();
        self.slot_holds.fetch_add(1, SeqCst);
        for slot in &slots {
            self.holds_by_slot[slot.index()].fetch_add(1, SeqCst);
        }
        PauseGuard { pause: self, slots: Some(slots) }
    }

    /// Has every held request tried again.
    pub fn wake(&self) {
        self.lifted.send_replace(());
    }

    /// For a request that something else holds, which calls [`Self::wake`] when it lets go.
    pub fn next_lift(&self, still_held: impl FnOnce() -> bool) -> PauseEnd {
        let lifted = self.lifted.subscribe();
        PauseEnd { lifted, timeout: (!still_held()).then_some(Duration::ZERO) }
    }

    #[inline]
    fn stops_slot(&self, slot: Slot) -> bool {
        self.slot_holds.load(SeqCst) > 0 && self.holds_by_slot[slot.index()].load(SeqCst) > 0
    }

    /// With `None`, whether writes are paused on the whole node.
    #[inline]
    pub fn stops_writes(&self, slot: Option<Slot>, now: UnixMillis) -> bool {
        self.node_holds.load(SeqCst) > 0
            || self.writes_until.load(SeqCst) > now
            || slot.is_some_and(|slot| self.stops_slot(slot))
    }

    #[inline]
    fn stops(&self, needs: &Requirements, now: UnixMillis) -> bool {
        if !needs.flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
            return self.everything_until.load(SeqCst) > now;
        }
        // What holds the node-wide lock may write to any slot, whatever keys it declares.
        self.stops_writes(needs.slot(), now) || (needs.wide && self.slot_holds.load(SeqCst) > 0)
    }

    #[inline]
    pub(super) fn holds(&self, needs: &Requirements, now: UnixMillis) -> Option<PauseEnd> {
        if !self.stops(needs, now) {
            return None;
        }
        // Subscribes and looks again, so that a pause lifted in between is not waited for.
        let lifted = self.lifted.subscribe();
        let ends = [&self.everything_until, &self.writes_until].map(|end| end.load(SeqCst));
        let timeout = ends
            .into_iter()
            .filter(|end| *end > now)
            .min()
            .map(|end| Duration::from_millis(end - now));
        self.stops(needs, now).then_some(PauseEnd { lifted, timeout })
    }
}

impl PauseEnd {
    pub async fn wait(mut self) {
        // Either way the request is tried again.
        let _ = time::timeout(self.timeout.unwrap_or(Duration::MAX), self.lifted.changed()).await;
    }
}

impl Drop for PauseGuard {
    fn drop(&mut self) {
        let pause = self.pause;
        for slot in self.slots.iter().flatten() {
            let before = pause.holds_by_slot[slot.index()].fetch_sub(1, SeqCst);
            debug_assert!(before > 0, "this guard counted the slot");
        }
        let holds = if self.slots.is_some() { &pause.slot_holds } else { &pause.node_holds };
        holds.fetch_sub(1, SeqCst);
        pause.lifted.send_replace(());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use slotwise_log::Scope;

    #[test]
    fn pausing_a_slot_holds_every_request_that_could_write_to_it() {
        let pause: &Pause = Box::leak(Box::default());
        let [paused, other] = [1, 2].map(|number| Slot::new(number).unwrap());
        let is_held = |flags, scope, wide| {
            let command = &const { crate::spec::CommandSpec::new("any", 1, "") };
            pause.holds(&Requirements { command, args: &[], flags, scope, wide }, 1).is_some()
        };
        let guard = pause.writes_to([paused]);
        assert!(is_held(Flags::WRITE, Scope::One(paused), false));
        assert!(is_held(Flags::MAY_REPLICATE, Scope::Nothing, true), "a script with no keys");
        assert!(is_held(Flags::MAY_REPLICATE, Scope::One(other), true), "a script that may stray");
        assert!(!is_held(Flags::WRITE, Scope::One(other), false));
        assert!(!is_held(Flags::READONLY, Scope::One(paused), false));
        drop(guard);
        assert!(!is_held(Flags::WRITE, Scope::One(paused), true));
    }
}
