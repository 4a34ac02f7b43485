//! The order of locks. Debug builds check it on every thread, real or simulated.
//!
//! A thread may wait for a lock only if that is of a later level than all the locks that it holds.
//! Attempts that give up (`try_lock`, `try_lock_for`) are exempt, since they cannot deadlock, but
//! what they get counts as held. The one exception: the holder of the node-wide lock may wait for
//! one slot while it holds another.
//!
//! Async mutexes and semaphores are not checked. No task awaits while it holds a lock of this
//! table, so they all come before it.

use std::marker::PhantomData;

pub trait Level: 'static {
    /// The place in the order.
    const RANK: usize;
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
                const RANK: usize = Rank::$name as usize;
            }
        )*
    };
}

// From the first to be taken to the last.
levels! {
    /// A worker's permit for one kind of slow work. It is only ever tried.
    WorkerPermit,
    /// The AOF's open file. A rewrite holds it while it freezes the keyspace.
    AofAppender,
    /// A snapshot that is being written out, which locks each slot in turn.
    SnapshotReader,
    /// The right to hold several slots.
    NodeWide,
    /// One slot's keys.
    Slot,
    /// A blocked client's answer, held while its command runs again.
    BlockedClient,
    /// A change of the configuration, held while the other layers react to it.
    Config,
    /// The node's role and replication history.
    Shard,
    /// A standalone server's `FAILOVER`.
    Failover,
    /// A master's links to its replicas.
    ReplicaList,
    /// The list of slot migrations.
    MigrationList,
    /// A worker's idle Lua VM, and a VM's `cjson` settings. Lua allocates and frees under both.
    LuaVm,
    /// How far the AOF is written and synced.
    AofState,
    /// The write log.
    Log,
    /// A set of clients: subscribers, monitors, tracking clients, or unauthenticated connections.
    ClientSet,
    /// What `CLIENT LIST` shows of one client.
    ClientProfile,
    /// The channels and patterns of one subscriber.
    Subscriptions,
    /// The default. No other lock is taken under it.
    Leaf,
    /// The waiters for a slot or a permit. Releasing one takes this, whatever else is held.
    LockQueue,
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
    {
        let rank = L::RANK;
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
        HELD.with(|held| held[L::RANK].set(held[L::RANK].get() + 1));
        Self(PhantomData)
    }
}

#[cfg(debug_assertions)]
impl<L: Level> Drop for Held<L> {
    #[inline(always)]
    fn drop(&mut self) {
        HELD.with(|held| held[L::RANK].set(held[L::RANK].get() - 1));
    }
}

#[cfg(all(test, debug_assertions))]
mod tests {
    use super::*;
    use crate::sync::{Mutex, RwLock};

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

    #[test]
    #[should_panic = "waiting for Leaf while holding Leaf"]
    fn locks_without_a_declared_level_do_not_nest() {
        let (mutex, rwlock): (Mutex<()>, RwLock<()>) = Default::default();
        drop((mutex.lock(), rwlock.read()));
    }

    #[test]
    #[should_panic = "waiting for Shard while holding Log"]
    fn the_wrong_order_panics_though_no_other_thread_holds_either_lock() {
        let (shard, log) = (lock::<Shard>(), lock::<Log>());
        drop((shard.lock(), log.lock()));
        drop((log.lock(), shard.lock()));
    }
}
