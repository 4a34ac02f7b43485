//! A counted pointer that knows whether it is an owner or a loan.
#![allow(unsafe_code)]

use std::ptr::NonNull;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
#[cfg(not(loom))]
use std::sync::atomic::{AtomicPtr, AtomicU64};

#[cfg(loom)]
use crate::atomic::*;

/// Set in the pointer of a loan.
const LOAN: usize = 1;

/// Points to a block that starts with one word: `BITS` bits that count its pointers, `BITS` that
/// count the owners among them, and the rest for the block's own use.
///
/// The pointer is atomic because an owner becomes a loan while a snapshot may be reading it.
pub(super) struct CountedPtr<const BITS: u32>(AtomicPtr<AtomicU64>);

/// Whether the caller must now free the block, and what it was counted as.
pub(super) enum Released {
    StillHeld,
    FreeLive,
    FreeRetained,
}

impl<const BITS: u32> CountedPtr<BITS> {
    const MASK: u64 = (1 << BITS) - 1;
    const OWNER: u64 = 1 << BITS;
    /// The counts of a new block.
    pub const ONE_OWNER: u64 = Self::OWNER | 1;

    /// # Safety
    /// `block` must count this pointer as an owner, and stay allocated until [`Self::release`]
    /// says otherwise.
    pub unsafe fn new(block: NonNull<AtomicU64>) -> Self {
        Self(AtomicPtr::new(block.as_ptr()))
    }

    #[inline]
    pub fn block(&self) -> *mut AtomicU64 {
        self.0.load(Relaxed).map_addr(|address| address & !LOAN)
    }

    #[inline]
    pub fn word(&self) -> &AtomicU64 {
        // SAFETY: the block lives as long as any pointer to it.
        unsafe { &*self.block() }
    }

    #[inline]
    pub fn is_owner(&self) -> bool {
        self.0.load(Relaxed).addr() & LOAN == 0
    }

    /// Whether this is an owner, and the only pointer.
    #[inline]
    pub fn is_unique(&self) -> bool {
        self.is_owner() && self.word().load(Acquire) & Self::MASK == 1
    }

    /// Whether any pointer to the block is a loan.
    pub fn has_loans(&self) -> bool {
        let word = self.word().load(Relaxed);
        word & Self::MASK != Self::owners(word)
    }

    /// Half of the range is kept free, for threads that add a pointer at the same moment.
    #[inline]
    pub fn has_room(&self) -> bool {
        self.word().load(Relaxed) & Self::MASK < Self::MASK / 2
    }

    #[inline]
    fn owners(word: u64) -> u64 {
        (word >> BITS) & Self::MASK
    }

    pub fn lend(&self) -> Self {
        assert!(self.has_room(), "too many pointers to one block");
        self.word().fetch_add(1, Relaxed);
        Self(AtomicPtr::new(self.block().map_addr(|address| address | LOAN)))
    }

    /// Another pointer in the same role. It is a loan if the last owner has just gone.
    #[inline]
    pub fn share(&self) -> Self {
        assert!(self.has_room(), "too many pointers to one block");
        let add_owner = |word| (Self::owners(word) > 0).then_some(word + Self::ONE_OWNER);
        if self.is_owner() && self.word().try_update(Relaxed, Relaxed, add_owner).is_ok() {
            return Self(AtomicPtr::new(self.block()));
        }
        self.lend()
    }

    /// Makes this loan the owner, if the block has none.
    pub fn adopt(&mut self) -> bool {
        let first_owner = |word| (Self::owners(word) == 0).then_some(word + Self::OWNER);
        let is_adopted = self.word().try_update(Relaxed, Relaxed, first_owner).is_ok();
        if is_adopted {
            self.0.store(self.block(), Relaxed);
        }
        is_adopted
    }

    /// Makes this a loan. Returns whether that left the block without an owner.
    #[inline]
    pub fn disown(&self) -> bool {
        // Of two threads that disown the same pointer, only the one that sets the bit counts it.
        let was_owner = self.is_owner() && self.0.fetch_or(LOAN, Relaxed).addr() & LOAN == 0;
        was_owner && Self::owners(self.word().fetch_sub(Self::OWNER, Relaxed)) == 1
    }

    /// Gives up this pointer. Calls `retire` if it was the last owner and loans remain.
    ///
    /// # Safety
    /// Afterwards only [`Self::block`] may be used, to free the block if the result says so.
    #[inline]
    pub unsafe fn release(&self, retire: impl FnOnce()) -> Released {
        if self.is_unique() {
            return Released::FreeLive;
        }
        if self.disown() {
            retire();
        }
        match self.word().fetch_sub(1, AcqRel) & Self::MASK {
            1 => Released::FreeRetained,
            _ => Released::StillHeld,
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn only_the_last_pointer_is_told_to_free_the_block() {
        let block = Box::new(AtomicU64::new(CountedPtr::<8>::ONE_OWNER));
        let mut retirements = 0;
        // SAFETY: the block counts one owner and outlives all pointers, each released once.
        unsafe {
            let owner = CountedPtr::<8>::new(NonNull::from(&*block));
            let (second_owner, loan) = (owner.share(), owner.lend());
            assert!(matches!(owner.release(|| retirements += 1), Released::StillHeld));
            assert_eq!(retirements, 0);
            assert!(matches!(second_owner.release(|| retirements += 1), Released::StillHeld));
            assert!(matches!(loan.release(|| retirements += 1), Released::FreeRetained));
        }
        assert_eq!((retirements, block.load(Relaxed)), (1, 0));
    }
}
