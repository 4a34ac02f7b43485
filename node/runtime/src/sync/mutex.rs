//! parking_lot's mutex and condition variable, with a place in the order of locks.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use super::Release;
use super::order::{self, Leaf, Level};
#[cfg(feature = "simulation")]
use crate::sim::{self, locks};

pub struct Mutex<T, L = Leaf> {
    inner: parking_lot::Mutex<T>,
    level: PhantomData<fn() -> L>,
}

#[must_use]
pub struct MutexGuard<'a, T, L: Level = Leaf> {
    inner: parking_lot::MutexGuard<'a, T>,
    _release: Release<L>,
}

impl<T, L: Level> Mutex<T, L> {
    pub const fn new(value: T) -> Self {
        Self { inner: parking_lot::Mutex::new(value), level: PhantomData }
    }

    #[inline]
    #[track_caller]
    pub fn lock(&self) -> MutexGuard<'_, T, L> {
        self.check_order();
        #[cfg(feature = "simulation")]
        if sim::is_active() {
            return self.guard(locks::acquire(&self.inner, || self.inner.try_lock()));
        }
        self.guard(self.inner.lock())
    }

    /// For a caller that tries first and then waits, and so reaches `lock` only under contention.
    #[inline]
    #[track_caller]
    pub fn check_order(&self) {
        order::check::<L>();
    }

    #[inline]
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T, L>> {
        Some(self.guard(self.inner.try_lock()?))
    }

    #[inline]
    pub fn try_lock_for(&self, limit: Duration) -> Option<MutexGuard<'_, T, L>> {
        #[cfg(feature = "simulation")]
        if sim::is_active() {
            let attempt = || self.try_lock();
            return attempt().or_else(|| locks::wait_for(&self.inner, Some(limit), attempt));
        }
        Some(self.guard(self.inner.try_lock_for(limit)?))
    }

    #[inline]
    pub fn is_locked(&self) -> bool {
        self.inner.is_locked()
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.inner.get_mut()
    }

    pub fn into_inner(self) -> T {
        self.inner.into_inner()
    }

    #[inline(always)]
    fn guard<'a>(&'a self, inner: parking_lot::MutexGuard<'a, T>) -> MutexGuard<'a, T, L> {
        MutexGuard { inner, _release: Release::of(&self.inner) }
    }
}

impl<T: Default, L: Level> Default for Mutex<T, L> {
    #[inline]
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T, L: Level> From<T> for Mutex<T, L> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T: fmt::Debug, L> fmt::Debug for Mutex<T, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt(f)
    }
}

impl<T, L: Level> MutexGuard<'_, T, L> {
    /// Hands the lock to a thread that waits for it, if there is one.
    pub fn unlock_fair(guard: Self) {
        parking_lot::MutexGuard::unlock_fair(guard.inner);
    }
}

impl<T, L: Level> Deref for MutexGuard<'_, T, L> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        &self.inner
    }
}

impl<T, L: Level> DerefMut for MutexGuard<'_, T, L> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.inner
    }
}

#[derive(Default)]
pub struct Condvar {
    inner: parking_lot::Condvar,
    #[cfg(feature = "simulation")]
    simulated: tokio::sync::Notify,
}

impl Condvar {
    pub fn wait<T, L: Level>(&self, guard: &mut MutexGuard<'_, T, L>) {
        #[cfg(feature = "simulation")]
        if sim::is_active() {
            let mutex = parking_lot::MutexGuard::mutex(&guard.inner);
            let notified = self.simulated.notified();
            return parking_lot::MutexGuard::unlocked(&mut guard.inner, || {
                locks::released(std::ptr::from_ref(mutex).addr());
                sim::block_on(notified);
                // `unlocked` takes the mutex again, and must find it free.
                locks::wait_for(mutex, None, || (!mutex.is_locked()).then_some(()));
            });
        }
        self.inner.wait(&mut guard.inner);
    }

    pub fn wait_while<T, L: Level>(
        &self,
        guard: &mut MutexGuard<'_, T, L>,
        mut condition: impl FnMut(&mut T) -> bool,
    ) {
        while condition(guard) {
            self.wait(guard);
        }
    }

    pub fn notify_all(&self) {
        #[cfg(feature = "simulation")]
        self.simulated.notify_waiters();
        self.inner.notify_all();
    }
}
