//! A value on the heap that is copied when it is written while shared.
#![allow(unsafe_code)]

use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::counted::{CountedPtr, Released};
use super::{Footprint, release, retain};
use crate::defrag::Defrag;
use crate::size_class::block_size;

type WidePtr = CountedPtr<32>;

#[repr(C)]
struct Block<T> {
    counts: AtomicU64,
    value: T,
}

/// As an `Arc`, but each pointer is an owner or a loan. A clone has the role of its original.
pub struct Shared<T: Footprint> {
    pointer: WidePtr,
    send_and_sync_as: PhantomData<Arc<T>>,
}

impl<T: Footprint> Shared<T> {
    pub fn new(value: T) -> Self {
        let block = Box::new(Block { counts: AtomicU64::new(WidePtr::ONE_OWNER), value });
        // SAFETY: the block starts with its counts, and only `drop` frees it.
        Self::of(unsafe { CountedPtr::new(NonNull::from(Box::leak(block)).cast()) })
    }

    fn of(pointer: WidePtr) -> Self {
        Self { pointer, send_and_sync_as: PhantomData }
    }

    #[inline]
    fn block(&self) -> *mut Block<T> {
        self.pointer.block().cast()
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
        Self::of(self.pointer.lend())
    }

    /// `None` while it is shared.
    #[inline]
    pub fn get_mut(&mut self) -> Option<&mut T> {
        // SAFETY: there is no other pointer, and this one is borrowed exclusively.
        self.pointer.is_unique().then(|| unsafe { &mut (*self.block()).value })
    }

    /// Moves its own block, and returns the value for its parts to follow. `None` while it is shared.
    pub fn defragment(&mut self, defrag: &mut Defrag) -> Option<&mut T> {
        if self.pointer.is_unique() && defrag.picks(self.block(), size_of::<Block<T>>()) {
            let place = Box::<Block<T>>::new_uninit();
            // SAFETY: `new` made the block from a box, and its only pointer is replaced at once.
            unsafe {
                let moved = Box::write(place, *Box::from_raw(self.block()));
                self.pointer = CountedPtr::new(NonNull::from(Box::leak(moved)).cast());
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
        if !self.pointer.is_unique() {
            self.unshare();
        }
        // SAFETY: there is no other pointer, and this one is borrowed exclusively.
        unsafe { &mut (*self.block()).value }
    }

    #[cold]
    fn unshare(&mut self) {
        *self = Self::new(T::clone(self));
    }
}

impl Shared<Vec<u8>> {
    /// Whether a copy should take its place, in this pointer and in every other.
    pub fn should_move(&self, defrag: &mut Defrag) -> bool {
        !self.pointer.has_loans()
            && (defrag.picks(self.block(), size_of::<Block<Vec<u8>>>())
                || defrag.picks(self.as_ptr(), self.capacity()))
    }

    pub fn is_shared(&self) -> bool {
        !self.pointer.is_unique()
    }

    /// Makes this loan the owner, if there is none. Only bytes can go back to being data: the
    /// parts of a retained collection have become loans.
    pub fn adopt(&mut self) -> bool {
        let is_adopted = self.pointer.adopt();
        if is_adopted {
            release(self.bytes());
        }
        is_adopted
    }
}

impl<T: Footprint> Footprint for Shared<T> {
    fn disown(&self) {
        if self.pointer.disown() {
            self.retire();
        }
    }
}

impl<T: Footprint> Drop for Shared<T> {
    fn drop(&mut self) {
        // SAFETY: the pointer is not used again, except to free the block.
        let released = unsafe { self.pointer.release(|| self.retire()) };
        if matches!(released, Released::StillHeld) {
            return;
        }
        // SAFETY: `new` made the block from a box, and no other pointer is left.
        let block = unsafe { Box::from_raw(self.block()) };
        if matches!(released, Released::FreeRetained) {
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
        // SAFETY: the block lives as long as this pointer, and only a unique pointer changes it.
        unsafe { &(*self.block()).value }
    }
}

impl<T: Footprint> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self::of(self.pointer.share())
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::defrag::move_everything;

    fn defragment(shared: &mut Shared<Vec<u8>>) {
        move_everything(|defrag| {
            shared.defragment(defrag);
            Ok(())
        });
    }

    #[test]
    fn a_loan_keeps_the_value_that_its_owner_changes_and_drops() {
        let mut owner = Shared::new(vec![1u8]);
        let mut loan = owner.lend();
        assert!(owner.get_mut().is_none() && !loan.adopt());
        owner.make_mut().push(2);
        assert_eq!(*owner, [1, 2]);
        drop(owner);
        assert!(loan.adopt());
        loan.get_mut().unwrap().push(3);
        assert_eq!(*loan, [1, 3]);
    }

    #[test]
    fn nested_blocks_outlive_their_owner_on_another_thread() {
        let owner = Shared::new(vec![Shared::new(vec![1u8]), Shared::new(vec![2])]);
        let loan = owner.lend();
        std::thread::spawn(move || drop(owner)).join().unwrap();
        assert_eq!([loan[0][0], loan[1][0]], [1, 2]);
    }

    #[test]
    fn a_block_moves_only_while_nothing_shares_it() {
        let mut owner = Shared::new(vec![1u8]);
        let (loan, before) = (owner.lend(), owner.block());
        defragment(&mut owner);
        assert_eq!((owner.block(), loan[0]), (before, 1));
        drop(loan);
        defragment(&mut owner);
        assert_ne!(owner.block(), before);
        assert_eq!(*owner, [1]);
    }
}
