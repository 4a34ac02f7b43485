//! The locks of one command, transaction or script: taken as needed, and held to its end.

use std::time::Duration;

use slotwise_runtime::collections::HashMap;
use slotwise_runtime::sync::order;
use slotwise_types::Slot;

use super::queue::{QueuedGuard, QueuedLock, STARVING};
use super::{BRIEF_WAIT, Keyspace, Permit, SlotData, SlotGuard, Ticket};

/// A method that returns a [`Ticket`] has found a lock busy. Drop all of this before waiting.
pub struct Locks {
    keyspace: &'static Keyspace,
    first: Option<SlotGuard>,
    wide: Option<Box<Wide>>,
    permit: Option<QueuedGuard<(), order::WorkerPermit>>,
    ticket: Option<Ticket>,
    /// The work can be thrown away and done again, so it need not wait for a busy slot.
    is_repeatable: bool,
    /// It has met a busy slot, which the ticket names.
    must_repeat: bool,
}

struct Wide {
    others: HashMap<Slot, SlotGuard>,
    _lock: QueuedGuard<(), order::NodeWide>,
}

impl Locks {
    /// `ticket` is from the work's last attempt.
    #[inline]
    pub fn new(keyspace: &'static Keyspace, ticket: Option<Ticket>) -> Self {
        let (first, wide, permit) = (None, None, None);
        Self { keyspace, first, wide, permit, ticket, is_repeatable: false, must_repeat: false }
    }

    #[cold]
    fn queue_for(&mut self, lock: &'static dyn QueuedLock) -> Ticket {
        self.ticket.take().unwrap_or_else(Ticket::new).wait_for(lock)
    }

    fn queue_for_slot(&mut self, id: Slot) -> Ticket {
        self.queue_for(&self.keyspace.cells[id.index()])
    }

    /// For slow work, before any lock. Unless it `is_urgent`, starving requests go first.
    pub fn take_permit(&mut self, permit: &'static Permit, is_urgent: bool) -> Result<(), Ticket> {
        if !is_urgent && STARVING.holds_back(self.ticket.as_ref()) {
            return Err(self.queue_for(&*STARVING));
        }
        let held = permit.queue().try_lock(&permit.mutex, self.ticket.as_ref());
        self.permit = Some(held.ok_or_else(|| self.queue_for(permit))?);
        Ok(())
    }

    /// Takes the node-wide lock if `wide`, and then `slot`. No lock may be held yet.
    #[inline]
    pub fn acquire(&mut self, slot: Option<Slot>, wide: bool) -> Result<(), Ticket> {
        if wide {
            let lock = &self.keyspace.wide;
            let held = lock.queue().try_lock(&lock.mutex, self.ticket.as_ref());
            let held = held.ok_or_else(|| self.queue_for(lock))?;
            self.hold_wide(held);
        }
        if let Some(id) = slot {
            self.acquire_uncounted(id)?;
            self.first.iter().for_each(SlotGuard::count_command);
        }
        Ok(())
    }

    #[inline]
    pub(super) fn acquire_uncounted(&mut self, id: Slot) -> Result<(), Ticket> {
        let guard = self.keyspace.lock_in_turn(id, self.ticket.as_ref());
        let mut guard = guard.ok_or_else(|| self.queue_for_slot(id))?;
        guard.mark_for_slow_work(self.permit.is_some());
        self.first = Some(guard);
        Ok(())
    }

    /// [`Self::acquire`] for a thread that may block.
    pub fn acquire_blocking(&mut self, slot: Option<Slot>, wide: bool) {
        if wide {
            self.hold_wide(self.keyspace.lock_wide());
        }
        self.first = slot.map(|id| self.keyspace.lock(id));
        self.first.iter().for_each(SlotGuard::count_command);
    }

    /// Takes a slot if that needs no waiting at all. Any but the first needs the node-wide lock.
    pub fn try_acquire(&mut self, id: Slot) -> bool {
        self.held(id).is_some() || self.keyspace.try_lock(id).map(|it| self.keep(it)).is_some()
    }

    /// The same, but it waits out an ordinary command.
    pub fn try_acquire_briefly(&mut self, id: Slot) -> bool {
        self.held(id).is_some()
            || self.keyspace.lock_one_of_many(id, None).map(|it| self.keep(it)).is_some()
    }

    /// Takes one more slot, under the node-wide lock.
    pub fn acquire_another(&mut self, id: Slot) -> Result<(), Ticket> {
        if self.held(id).is_none() {
            let guard = self.keyspace.lock_one_of_many(id, self.ticket.as_ref());
            let guard = guard.ok_or_else(|| self.queue_for_slot(id))?;
            self.keep(guard);
        }
        Ok(())
    }

    fn keep(&mut self, mut guard: SlotGuard) {
        guard.mark_for_slow_work(self.permit.is_some());
        if self.first.is_none() {
            self.first = Some(guard);
        } else {
            let wide = self.wide.as_mut().expect("a second slot needs the node-wide lock");
            wide.others.insert(guard.id, guard);
        }
    }

    /// The work has all that it asked for, so the next waiter need not wait for its end.
    #[inline]
    pub fn stop_waiting(&mut self) {
        if let Some(ticket) = &mut self.ticket {
            ticket.stop_waiting();
        }
    }

    /// From now on [`Self::visit`] does not wait. The caller asks [`Self::must_repeat`] at the end.
    pub fn make_repeatable(&mut self) {
        self.is_repeatable = true;
    }

    /// Whether the work has met a busy slot, so that its result must be discarded.
    #[inline]
    pub fn must_repeat(&self) -> bool {
        self.must_repeat
    }

    /// The ticket for work that must be repeated.
    #[inline]
    pub fn ticket_to_repeat(&mut self) -> Option<Ticket> {
        self.ticket.take_if(|_| self.must_repeat)
    }

    fn hold_wide(&mut self, lock: QueuedGuard<(), order::NodeWide>) {
        self.wide = Some(Box::new(Wide { others: HashMap::default(), _lock: lock }));
    }

    pub fn is_wide(&self) -> bool {
        self.wide.is_some()
    }

    /// The slot that was locked first.
    pub fn first(&self) -> Option<Slot> {
        self.first.as_ref().map(SlotGuard::id)
    }

    /// Takes the node-wide lock out of order, which is safe only because it gives up.
    pub fn try_widen(&mut self, limit: Duration) -> bool {
        if !self.is_wide()
            && let Some(lock) = self.keyspace.try_lock_wide(limit)
        {
            self.hold_wide(lock);
        }
        self.is_wide()
    }

    /// The same, for at most [`BRIEF_WAIT`], and not at all if others wait already.
    pub fn try_widen_briefly(&mut self) -> bool {
        let is_slow = self.keyspace.wide.queue().is_queued_before(None);
        self.try_widen(if is_slow { Duration::ZERO } else { BRIEF_WAIT })
    }

    /// The slot of a key. With one slot held and no right to another, there is nothing to compute.
    #[inline]
    pub fn slot_of(&self, key: &[u8]) -> Slot {
        match (&self.first, &self.wide) {
            (Some(only), None) => {
                debug_assert_eq!(only.id, Slot::of_key(key), "a key that no key spec declares");
                only.id
            }
            _ => Slot::of_key(key),
        }
    }

    /// Blocks if the slot is not held yet, and is busy.
    #[inline]
    pub fn slot(&mut self, id: Slot) -> &mut SlotData {
        let (keyspace, is_slow) = (self.keyspace, self.permit.is_some());
        let lock = || {
            let mut guard = keyspace.lock(id);
            guard.mark_for_slow_work(is_slow);
            guard
        };
        let first = self.first.get_or_insert_with(lock);
        if first.id == id {
            return first;
        }
        let wide = self.wide.as_mut().expect("a second slot needs the node-wide lock");
        wide.others.entry(id).or_insert_with(lock)
    }

    #[inline]
    pub fn held(&self, id: Slot) -> Option<&SlotData> {
        match &self.first {
            Some(first) if first.id == id => Some(first),
            _ => self.wide.as_ref()?.others.get(&id).map(|guard| &**guard),
        }
    }

    /// Looks at a slot, holding it afterwards only if it was held before. Once repeatable work has
    /// met a busy slot it is shown empty ones, which brings it to its end quickly.
    pub fn visit<R>(&mut self, id: Slot, look: impl FnOnce(&mut SlotData) -> R) -> R {
        if self.held(id).is_some() {
            return look(self.slot(id));
        }
        assert!(self.first.is_none() || self.is_wide(), "a second slot needs the node-wide lock");
        if !self.is_repeatable {
            return look(&mut self.keyspace.lock(id));
        }
        if !self.must_repeat {
            match self.keyspace.lock_one_of_many(id, self.ticket.as_ref()) {
                Some(mut slot) => return look(&mut slot),
                None => (self.ticket, self.must_repeat) = (Some(self.queue_for_slot(id)), true),
            }
        }
        look(&mut SlotData::default())
    }

    #[inline]
    pub fn for_each_held(&mut self, mut visit: impl FnMut(&mut SlotGuard)) {
        self.first.iter_mut().for_each(&mut visit);
        if let Some(wide) = &mut self.wide {
            wide.others.values_mut().for_each(visit);
        }
    }

    /// Makes the summaries of the held slots current, for a transaction that reads them.
    pub fn publish(&mut self) {
        self.for_each_held(SlotGuard::publish);
    }
}
