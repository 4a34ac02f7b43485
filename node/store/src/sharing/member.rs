//! The bytes of one member of a large collection, behind one thin pointer.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::fmt;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::counted::{CountedPtr, Released};
use super::{Footprint, release, retain};
use crate::Keyed;
use crate::defrag::Defrag;
use crate::size_class::block_size;

/// The two counts leave 36 bits of the header for the length.
const COUNT_BITS: u32 = 14;
const LENGTH_SHIFT: u32 = 2 * COUNT_BITS;
const HEADER: usize = size_of::<AtomicU64>();

/// It never changes, and is shared by itself, so copying a segment copies none of its members.
pub struct Member(CountedPtr<COUNT_BITS>);

fn layout(len: usize) -> Layout {
    Layout::from_size_align(HEADER + len, HEADER).expect("a member is far smaller than isize::MAX")
}

impl Member {
    #[inline]
    pub fn concat(parts: &[&[u8]]) -> Self {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        assert!(len as u64 <= u64::MAX >> LENGTH_SHIFT, "a member is shorter than 64 GiB");
        let header = (len as u64) << LENGTH_SHIFT | CountedPtr::<COUNT_BITS>::ONE_OWNER;
        // SAFETY: the layout is never empty, and has room for the header and then every part.
        // Only `drop` frees the block.
        unsafe {
            let start = NonNull::new(alloc::alloc(layout(len)))
                .unwrap_or_else(|| alloc::handle_alloc_error(layout(len)));
            start.cast().write(AtomicU64::new(header));
            let mut place = start.add(HEADER).as_ptr();
            for part in parts {
                place.copy_from_nonoverlapping(part.as_ptr(), part.len());
                place = place.add(part.len());
            }
            Self(CountedPtr::new(start.cast()))
        }
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        block_size(HEADER + self.len())
    }

    /// Whether a copy should take its place, in this pointer and in every other.
    pub fn should_move(&self, defrag: &mut Defrag) -> bool {
        !self.0.has_loans() && defrag.picks(self.0.block(), HEADER + self.len())
    }
}

impl From<&[u8]> for Member {
    #[inline]
    fn from(bytes: &[u8]) -> Self {
        Self::concat(&[bytes])
    }
}

impl Deref for Member {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        let len = (self.0.word().load(Relaxed) >> LENGTH_SHIFT) as usize;
        // SAFETY: `concat` wrote that many bytes after the header, and they never change.
        unsafe { std::slice::from_raw_parts(self.0.block().cast::<u8>().add(HEADER), len) }
    }
}

impl Clone for Member {
    #[inline]
    fn clone(&self) -> Self {
        if self.0.has_room() { Self(self.0.share()) } else { Self::from(&**self) }
    }
}

impl Footprint for Member {
    fn disown(&self) {
        if self.0.disown() {
            retain(self.bytes());
        }
    }
}

impl Drop for Member {
    #[inline]
    fn drop(&mut self) {
        let layout = layout(self.len());
        // SAFETY: the pointer is not used again, except to free the block.
        let released = unsafe { self.0.release(|| retain(block_size(layout.size()))) };
        if !matches!(released, Released::StillHeld) {
            // SAFETY: `concat` allocated with this layout, and no other pointer is left.
            unsafe { alloc::dealloc(self.0.block().cast(), layout) };
        }
        if matches!(released, Released::FreeRetained) {
            release(block_size(layout.size()));
        }
    }
}

impl Keyed for Member {
    #[inline]
    fn key(&self) -> &[u8] {
        self
    }

    #[inline]
    fn prefetch(&self) {
        crate::prefetch(self.0.block());
    }
}

impl fmt::Debug for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.escape_ascii())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn its_bytes_last_until_the_last_owner_or_loan_is_dropped() {
        for len in [0, 1, 8, 9, 5000] {
            for is_loan in [false, true] {
                let tail = vec![b't'; len];
                let member = Member::concat(&[&tail[..len / 2], b"", &tail[len / 2..]]);
                let other = member.clone();
                if is_loan {
                    other.disown();
                }
                drop(member);
                assert_eq!(*other, *tail);
            }
        }
    }

    #[test]
    fn it_is_copied_once_its_counts_are_full() {
        let member = Member::from(&b"popular"[..]);
        let clones = vec![member.clone(); 1 << COUNT_BITS];
        assert!(clones.iter().any(|clone| clone.as_ptr() != member.as_ptr()));
        drop(member);
        assert!(clones.iter().all(|clone| **clone == *b"popular"));
    }
}
