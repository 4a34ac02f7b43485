//! A counted pointer that knows whether it is an owner or a loan.
#![allow(unsafe_code)]

use std::ptr::NonNull;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicU64};

/// Set in the pointer of a loan.
const LOAN: usize = 1;

/// Points to a block that starts with one word: `BITS` bits that count its handles, `BITS` that
/// count the owners among them, and the rest for the block's own use.
///
/// The pointer is atomic because an owner becomes a loan while a snapshot may be reading it.
pub(super) struct Handle<const BITS: u32>(AtomicPtr<AtomicU64>);

/// What is left for the last handle to do.
pub(super) enum Remains {
    StillHeld,
    FreeLive,
    FreeRetained,
}

impl<const BITS: u32> Handle<BITS> {
    const MASK: u64 = (1 << BITS) - 1;
    const OWNER: u64 = 1 << BITS;
    /// The counts of a new block.
    pub const ONE_OWNER: u64 = Self::OWNER | 1;

    /// # Safety
    /// `block` must count this handle as an owner, and stay allocated until [`Self::release`]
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
        // SAFETY: the block lives as long as any handle to it.
        unsafe { &*self.block() }
    }

    #[inline]
    pub fn is_owner(&self) -> bool {
        self.0.load(Relaxed).addr() & LOAN == 0
    }

    /// Whether this is an owner, and the only handle.
    #[inline]
    pub fn is_unique(&self) -> bool {
        self.is_owner() && self.word().load(Acquire) & Self::MASK == 1
    }

    /// Whether any handle to the block is a loan.
    pub fn has_loans(&self) -> bool {
        let word = self.word().load(Relaxed);
        word & Self::MASK != Self::owners(word)
    }

    /// Half of the range is kept free, for threads that add a handle at the same moment.
    #[inline]
    pub fn has_room(&self) -> bool {
        self.word().load(Relaxed) & Self::MASK < Self::MASK / 2
    }

    #[inline]
    fn owners(word: u64) -> u64 {
        (word >> BITS) & Self::MASK
    }

    pub fn lend(&self) -> Self {
        assert!(self.has_room(), "too many handles to one block");
        self.word().fetch_add(1, Relaxed);
        Self(AtomicPtr::new(self.block().map_addr(|address| address | LOAN)))
    }

    /// Another handle in the same role. It is a loan if the last owner has just gone.
    #[inline]
    pub fn share(&self) -> Self {
        assert!(self.has_room(), "too many handles to one block");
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
            *self.0.get_mut() = self.block();
        }
        is_adopted
    }

    /// Makes this a loan. Returns whether that left the block without an owner.
    #[inline]
    pub fn disown(&self) -> bool {
        self.is_owner()
            && self.0.fetch_or(LOAN, Relaxed).addr() & LOAN == 0
            && Self::owners(self.word().fetch_sub(Self::OWNER, Relaxed)) == 1
    }

    /// Gives up this handle. Calls `retire` if it was the last owner and loans remain.
    ///
    /// # Safety
    /// Afterwards only [`Self::block`] may be used, to free the block if the result says so.
    #[inline]
    pub unsafe fn release(&self, retire: impl FnOnce()) -> Remains {
        if self.is_unique() {
            return Remains::FreeLive;
        }
        if self.disown() {
            retire();
        }
        match self.word().fetch_sub(1, AcqRel) & Self::MASK {
            1 => Remains::FreeRetained,
            _ => Remains::StillHeld,
        }
    }
}
