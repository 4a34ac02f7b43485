//! What scripts may draw from the node's memory budget.

use slotwise_memory as memory;
use slotwise_memory::{Charge, Purpose, Reservation, Watermarks};
use slotwise_resp::Reply;

/// An ordinary script needs no more, and so runs to its end however short memory is.
const ALWAYS_ALLOWED: usize = 512 * 1024;
/// A size may grow this much between two looks at the budget.
const STEP: usize = 32 * 1024;

/// Reserves `growth` bytes for something that will then have `size`. A large request fails before
/// the pressure reaches `Short`, so that a script never delays a write or causes an eviction.
pub(super) fn reserve(size: usize, growth: usize) -> Option<Reservation> {
    let Some(limit) = memory::limit().filter(|_| size > ALWAYS_ALLOWED) else {
        return Some(Reservation::default());
    };
    let marks = Watermarks::under(limit);
    let left_to_others = size.min(marks.full - marks.short.midpoint(marks.tight));
    let fits = || memory::available() >= growth.saturating_add(left_to_others);
    if !fits() {
        memory::jemalloc::purge();
        if !fits() {
            return None;
        }
    }
    memory::reserve(growth)
}

/// For a reply on its way into or out of Lua. A small one is not worth a write to the shared total.
pub(super) fn charge_for(reply: &mut Reply) -> Charge {
    reply.close_budget();
    let capacity = reply.capacity();
    Charge::new(Purpose::Scripts, if capacity > STEP { capacity } else { 0 })
}

/// The share of the budget of something that grows and shrinks.
pub(super) struct BudgetShare {
    size: usize,
    charge: Charge,
    /// For the latest growth, which is written, and so resident, before the next.
    reservation: Reservation,
}

impl Default for BudgetShare {
    fn default() -> Self {
        let charge = Charge::new(Purpose::Scripts, 0);
        Self { size: STEP, charge, reservation: Reservation::default() }
    }
}

impl BudgetShare {
    /// Up to this size there is no need to ask.
    pub fn size(&self) -> usize {
        self.size
    }

    /// Whether a share of `share_size` is far more than `size` needs.
    #[inline]
    pub fn is_excessive(share_size: usize, size: usize) -> bool {
        share_size > size + 2 * STEP
    }

    #[inline]
    pub fn try_grow(&mut self, size: usize) -> bool {
        size <= self.size || self.ask(size)
    }

    #[cold]
    fn ask(&mut self, size: usize) -> bool {
        self.end_reservation();
        let growth = (size - self.size).saturating_add(STEP);
        let Some(reservation) = reserve(size, growth) else { return false };
        self.set(size);
        self.reservation = reservation;
        true
    }

    /// Takes `size` without asking.
    pub fn set(&mut self, size: usize) {
        self.size = size.saturating_add(STEP);
        self.charge.set(size);
        self.end_reservation();
    }

    pub fn end_reservation(&mut self) {
        self.reservation = Reservation::default();
    }
}
