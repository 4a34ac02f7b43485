//! The order of locks. Debug builds check it on every thread, real or simulated.
//!
//! A thread may wait for a lock only if that is of a later level than all the locks that it holds.
//! Attempts that give up (`try_lock`, `try_lock_for`) are exempt, since they cannot deadlock, but
//! what they get counts as held. The one exception: the holder of the node-wide lock may wait for
//! one slot while it holds another.

use std::marker::PhantomData;

pub trait Level: 'static {
    /// The place in the order. `None` is outside it.
    const RANK: Option<usize>;
}

macro_rules! levels {
    ($($(#[$meta:meta])* $name:ident,)*) => {
        #[allow(dead_code, reason = "only the numbers of the variants are used")]
        enum Rank { $($name,)* }

        #[cfg(debug_assertions)]
        const NAMES: &[&str] = &[$(stringify!($name),)*];

        $(
            $(#[$meta])*
            pub struct $name;

            impl Level for $name {
                const RANK: Option<usize> = Some(Rank::$name as usize);
            }
        )*
    };
}

// From the first to be taken to the last.
levels! {
    /// The right to hold several slots.
    NodeWide,
    /// One slot's keys.
    Slot,
    /// Nothing is locked under it.
    Leaf,
}

/// Neither checked, nor counted as held.
pub struct Unchecked;

impl Level for Unchecked {
    const RANK: Option<usize> = None;
}

#[cfg(debug_assertions)]
thread_local! {
    /// How many locks of each level this thread holds.
    static HELD: [std::cell::Cell<u32>; NAMES.len()] =
        const { [const { std::cell::Cell::new(0) }; NAMES.len()] };
}

/// Panics if this thread may not wait for a lock of level `L` now.
#[inline]
#[track_caller]
pub(super) fn check<L: Level>() {
    #[cfg(debug_assertions)]
    if let Some(rank) = L::RANK {
        let obstacle = HELD.with(|held| {
            let may_nest = rank == Rank::Slot as usize && held[Rank::NodeWide as usize].get() > 0;
            (rank + usize::from(may_nest)..held.len()).find(|&later| held[later].get() > 0)
        });
        if let Some(held) = obstacle {
            panic!("lock order: waiting for {} while holding {}", NAMES[rank], NAMES[held]);
        }
    }
}

/// Runs `suspend` with nothing counted as held, since simulated threads share one real thread.
#[cfg(feature = "simulation")]
pub(crate) fn set_aside(suspend: impl FnOnce()) {
    #[cfg(debug_assertions)]
    let counts = HELD.with(|held| held.each_ref().map(std::cell::Cell::take));
    suspend();
    #[cfg(debug_assertions)]
    HELD.with(|held| held.iter().zip(counts).for_each(|(cell, count)| cell.set(count)));
}

/// Counts one lock as held by this thread.
pub(super) struct Held<L: Level>(PhantomData<fn() -> L>);

impl<L: Level> Held<L> {
    #[inline(always)]
    pub fn new() -> Self {
        #[cfg(debug_assertions)]
        if let Some(rank) = L::RANK {
            HELD.with(|held| held[rank].set(held[rank].get() + 1));
        }
        Self(PhantomData)
    }
}

#[cfg(debug_assertions)]
impl<L: Level> Drop for Held<L> {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(rank) = L::RANK {
            HELD.with(|held| held[rank].set(held[rank].get() - 1));
        }
    }
}

#[cfg(all(test, debug_assertions))]
mod tests {
    use super::*;
    use crate::sync::Mutex;

    fn lock<L: Level>() -> Mutex<(), L> {
        Mutex::new(())
    }

    #[test]
    fn slots_nest_under_the_node_wide_lock() {
        let (wide, slots, leaf) = (lock::<NodeWide>(), [lock::<Slot>(), lock()], lock::<Leaf>());
        drop((wide.lock(), slots[0].lock(), slots[1].lock(), leaf.lock()));
        assert!(wide.try_lock().is_some());
    }

    #[test]
    #[should_panic = "waiting for Slot while holding Slot"]
    fn slots_do_not_nest_without_it() {
        let slots = [lock::<Slot>(), lock()];
        drop((slots[0].lock(), slots[1].lock()));
    }

    #[test]
    #[should_panic = "waiting for Slot while holding Leaf"]
    fn an_earlier_level_may_be_tried_but_not_waited_for() {
        let (wide, slot, leaf) = (lock::<NodeWide>(), lock::<Slot>(), lock::<Leaf>());
        drop((leaf.lock(), wide.try_lock().unwrap(), slot.lock()));
    }
}
