//! parking_lot's readers-writer lock, with a place in the order of locks.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use super::Release;
use super::order::{self, Leaf, Level};
#[cfg(feature = "simulation")]
use crate::sim::{self, locks};

pub struct RwLock<T, L = Leaf> {
    inner: parking_lot::RwLock<T>,
    level: PhantomData<fn() -> L>,
}

#[must_use]
pub struct RwLockReadGuard<'a, T, L: Level = Leaf> {
    inner: parking_lot::RwLockReadGuard<'a, T>,
    _release: Release<L>,
}

#[must_use]
pub struct RwLockWriteGuard<'a, T, L: Level = Leaf> {
    inner: parking_lot::RwLockWriteGuard<'a, T>,
    _release: Release<L>,
}

impl<T, L: Level> RwLock<T, L> {
    pub const fn new(value: T) -> Self {
        Self { inner: parking_lot::RwLock::new(value), level: PhantomData }
    }

    #[inline]
    #[track_caller]
    pub fn read(&self) -> RwLockReadGuard<'_, T, L> {
        order::check::<L>();
        let guard = |inner| RwLockReadGuard { inner, _release: Release::of(&self.inner) };
        #[cfg(feature = "simulation")]
        if sim::is_active() {
            return guard(locks::acquire(&self.inner, || self.inner.try_read()));
        }
        guard(self.inner.read())
    }

    #[inline]
    #[track_caller]
    pub fn write(&self) -> RwLockWriteGuard<'_, T, L> {
        order::check::<L>();
        let guard = |inner| RwLockWriteGuard { inner, _release: Release::of(&self.inner) };
        #[cfg(feature = "simulation")]
        if sim::is_active() {
            return guard(locks::acquire(&self.inner, || self.inner.try_write()));
        }
        guard(self.inner.write())
    }
}

impl<T: Default, L: Level> Default for RwLock<T, L> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T, L: Level> Deref for RwLockReadGuard<'_, T, L> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        &self.inner
    }
}

impl<T, L: Level> Deref for RwLockWriteGuard<'_, T, L> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        &self.inner
    }
}

impl<T, L: Level> DerefMut for RwLockWriteGuard<'_, T, L> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.inner
    }
}
