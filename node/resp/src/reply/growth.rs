//! Lets a reply grow only as far as there is memory for it.

use std::fmt;

use super::Reply;

/// A buffer grows to this size before anyone is asked, and then in steps of at least as much.
const UNASKED: usize = 64 * 1024;
/// Room for a string's header and line end.
const FRAMING: usize = 32;

/// What a large reply asks for memory. It lasts until [`Reply::close_budget`].
pub trait Budget: Send + Sync {
    /// Whether the buffer may grow by this much.
    fn grant(&mut self, bytes: usize) -> bool;
}

/// A reply is incomplete, because its [`Budget`] refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overflow {
    at: usize,
    /// It would have needed more than this.
    pub bytes: usize,
}

pub(super) struct Growth {
    /// The length up to which strings are written without asking.
    allowed: usize,
    start: usize,
    open_budget: Option<fn() -> Box<dyn Budget>>,
    budget: Option<Box<dyn Budget>>,
    overflow: Option<Overflow>,
}

impl Default for Growth {
    fn default() -> Self {
        Self { allowed: usize::MAX, start: 0, open_budget: None, budget: None, overflow: None }
    }
}

impl fmt::Debug for Growth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.overflow.fmt(f)
    }
}

impl Growth {
    pub fn rewind(&mut self, len: usize) {
        self.overflow.take_if(|overflow| overflow.at >= len);
    }
}

impl Reply {
    /// Until [`Self::end_budget`], strings for which there is no room are left out, and
    /// [`Self::overflow`] says so. The first `free` bytes are always written.
    #[inline]
    pub fn begin_budget(&mut self, free: usize, open: fn() -> Box<dyn Budget>) {
        let (growth, start) = (&mut self.growth, self.bytes.len());
        growth.allowed = self.bytes.capacity().min(start + UNASKED).max(UNASKED).max(start + free);
        (growth.open_budget, growth.start) = (Some(open), start);
    }

    #[inline]
    pub fn end_budget(&mut self) {
        (self.growth.allowed, self.growth.open_budget) = (usize::MAX, None);
    }

    /// Drops the [`Budget`], for an owner that now counts the buffer itself.
    #[inline]
    pub fn close_budget(&mut self) {
        self.growth.budget = None;
    }

    /// Rewinding to a mark from before the overflow ends it.
    #[inline]
    pub fn overflow(&self) -> Option<Overflow> {
        self.growth.overflow
    }

    #[inline]
    pub(super) fn has_room(&mut self, len: usize) -> bool {
        self.bytes.len() + len < self.growth.allowed || self.grow(len + FRAMING)
    }

    #[cold]
    fn grow(&mut self, len: usize) -> bool {
        let (bytes, growth) = (&mut self.bytes, &mut self.growth);
        let Some(open) = growth.open_budget else { return true };
        if let Some(overflow) = growth.overflow {
            // Numbers and headers are written without asking.
            bytes.truncate(overflow.at);
            return false;
        }
        let step = len.max(UNASKED).max(bytes.len() / 4);
        if growth.budget.get_or_insert_with(open).grant(step) {
            bytes.reserve_exact(step + 2 * FRAMING);
            growth.allowed = bytes.len() + step;
        } else {
            let needed = bytes.len() - growth.start + step;
            (growth.allowed, growth.overflow) =
                (0, Some(Overflow { at: bytes.len(), bytes: needed }));
        }
        growth.overflow.is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct OneMegabyte(usize);

    impl Budget for OneMegabyte {
        fn grant(&mut self, bytes: usize) -> bool {
            self.0 += bytes;
            self.0 <= 1 << 20
        }
    }

    #[test]
    fn a_reply_stops_growing_at_its_budget_and_what_came_before_it_is_whole() {
        let mut out = Reply::default();
        out.ok();
        let mark = out.mark();
        out.begin_budget(0, || Box::new(OneMegabyte(0)));
        for n in 0..100_000 {
            let pair = out.mark();
            out.bulk([b'x'; 100]);
            out.integer(n);
            out.array_at(pair, 2);
        }
        assert!(out.overflow().is_some() && out.capacity() < 3 << 20, "{}", out.capacity());
        out.rewind(mark);
        out.end_budget();
        out.bulk(vec![b'y'; 2 << 20]);
        assert!(out.as_bytes().starts_with(b"+OK\r\n$2097152\r\nyyy"));
    }
}
