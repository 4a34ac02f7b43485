//! A value on the heap that is copied when it is written while shared.
#![allow(unsafe_code)]

use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::handle::{Handle, Remains};
use super::{Footprint, block_size, release, retain};
use crate::defrag::Defrag;

type WideHandle = Handle<32>;

#[repr(C)]
struct Block<T> {
    counts: AtomicU64,
    value: T,
}

/// As an `Arc`, but each handle is an owner or a loan. A clone has the role of its original.
pub struct Shared<T: Footprint> {
    handle: WideHandle,
    send_and_sync_as: PhantomData<Arc<T>>,
}

impl<T: Footprint> Shared<T> {
    pub fn new(value: T) -> Self {
        let block = Box::new(Block { counts: AtomicU64::new(WideHandle::ONE_OWNER), value });
        // SAFETY: the block starts with its counts, and only `drop` frees it.
        Self::of(unsafe { Handle::new(NonNull::from(Box::leak(block)).cast()) })
    }

    fn of(handle: WideHandle) -> Self {
        Self { handle, send_and_sync_as: PhantomData }
    }

    #[inline]
    fn block(&self) -> *mut Block<T> {
        self.handle.block().cast()
    }

    /// The allocation that holds the counts and the value itself.
    pub fn block_size() -> usize {
        block_size(size_of::<Block<T>>())
    }

    /// Its own block, and those that the value has to itself.
    pub fn bytes(&self) -> usize {
        Self::block_size() + T::exclusive_bytes(self)
    }

    pub fn lend(&self) -> Self {
        Self::of(self.handle.lend())
    }

    /// `None` while it is shared.
    #[inline]
    pub fn get_mut(&mut self) -> Option<&mut T> {
        // SAFETY: there is no other handle, and this one is borrowed exclusively.
        self.handle.is_unique().then(|| unsafe { &mut (*self.block()).value })
    }

    /// Moves its own block, and returns the value for its parts to follow. `None` while it is shared.
    pub fn defragment(&mut self, defrag: &mut Defrag) -> Option<&mut T> {
        if self.handle.is_unique() && defrag.picks(self.block(), size_of::<Block<T>>()) {
            let place = Box::<Block<T>>::new_uninit();
            // SAFETY: `new` made the block from a box, and its only handle is replaced at once.
            unsafe {
                let moved = Box::write(place, *Box::from_raw(self.block()));
                self.handle = Handle::new(NonNull::from(Box::leak(moved)).cast());
            }
        }
        self.get_mut()
    }

    fn retire(&self) {
        retain(self.bytes());
        T::disown(self);
    }
}

impl<T: Footprint + Clone> Shared<T> {
    #[inline]
    pub fn make_mut(&mut self) -> &mut T {
        if !self.handle.is_unique() {
            self.unshare();
        }
        // SAFETY: there is no other handle, and this one is borrowed exclusively.
        unsafe { &mut (*self.block()).value }
    }

    #[cold]
    fn unshare(&mut self) {
        *self = Self::new(T::clone(self));
    }
}

impl Shared<Vec<u8>> {
    /// Whether a copy should take its place, in this handle and in every other.
    pub fn should_move(&self, defrag: &mut Defrag) -> bool {
        !self.handle.has_loans()
            && (defrag.picks(self.block(), size_of::<Block<Vec<u8>>>())
                || defrag.picks(self.as_ptr(), self.capacity()))
    }

    pub fn is_shared(&self) -> bool {
        !self.handle.is_unique()
    }

    /// Makes this loan the owner, if there is none. Only bytes can go back to being data: the
    /// parts of a retained collection have become loans.
    pub fn adopt(&mut self) -> bool {
        let is_adopted = self.handle.adopt();
        if is_adopted {
            release(self.bytes());
        }
        is_adopted
    }
}

impl<T: Footprint> Footprint for Shared<T> {
    fn disown(&self) {
        if self.handle.disown() {
            self.retire();
        }
    }
}

impl<T: Footprint> Drop for Shared<T> {
    fn drop(&mut self) {
        // SAFETY: the handle is not used again, except to free the block.
        let remains = unsafe { self.handle.release(|| self.retire()) };
        if matches!(remains, Remains::StillHeld) {
            return;
        }
        // SAFETY: `new` made the block from a box, and no other handle is left.
        let block = unsafe { Box::from_raw(self.block()) };
        if matches!(remains, Remains::FreeRetained) {
            // Nothing changes a retained value, so this is what `retire` counted.
            let bytes = Self::block_size() + block.value.exclusive_bytes();
            drop(block);
            release(bytes);
        }
    }
}

impl<T: Footprint> Deref for Shared<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the block lives as long as this handle, and only a unique handle changes it.
        unsafe { &(*self.block()).value }
    }
}

impl<T: Footprint> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self::of(self.handle.share())
    }
}

impl<T: Footprint + Default> Default for Shared<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T: Footprint + fmt::Debug> fmt::Debug for Shared<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}
