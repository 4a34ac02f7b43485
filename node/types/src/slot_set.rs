//! Sets of hash slots.

use std::borrow::Borrow;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::Slot;

/// The edge after the last slot.
const END: u16 = Slot::COUNT as u16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("slots are ascending, separate ranges within 0-16383")]
pub struct InvalidSlots;

/// A set of slots, kept as ranges: real shards own a few, so comparing two sets is a few words.
#[derive(Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "Vec<u16>", into = "Vec<u16>")]
pub struct SlotSet {
    /// Ascending points at which membership flips, starting outside the set.
    edges: Vec<u16>,
}

impl SlotSet {
    pub const BITMAP_BYTES: usize = Slot::COUNT / 8;

    pub const fn new() -> Self {
        Self { edges: Vec::new() }
    }

    pub fn all() -> Self {
        Self::range(Slot::FIRST, Slot::LAST)
    }

    /// Both ends are included. Empty if `last` comes before `first`.
    pub fn range(first: Slot, last: Slot) -> Self {
        if first <= last { Self { edges: vec![first.0, last.0 + 1] } } else { Self::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.edges.is_empty()
    }

    pub fn len(&self) -> usize {
        self.ranges().map(|(first, last)| last.index() - first.index() + 1).sum()
    }

    pub fn first(&self) -> Option<Slot> {
        self.edges.first().copied().map(Slot)
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.edges.partition_point(|&edge| edge <= slot.0) % 2 == 1
    }

    pub fn insert(&mut self, slot: Slot) {
        match self.edges.last_mut() {
            Some(end) if *end == slot.0 => *end += 1,
            Some(end) if *end > slot.0 => *self = self.union(&slot.into()),
            _ => self.edges.extend([slot.0, slot.0 + 1]),
        }
    }

    pub fn remove(&mut self, slot: Slot) {
        *self = self.difference(&slot.into());
    }

    /// The maximal ranges, ascending, with both ends included.
    pub fn ranges(&self) -> impl Iterator<Item = (Slot, Slot)> + '_ {
        self.edges.chunks_exact(2).map(|pair| (Slot(pair[0]), Slot(pair[1] - 1)))
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> + '_ {
        self.edges.chunks_exact(2).flat_map(|pair| (pair[0]..pair[1]).map(Slot))
    }

    pub fn union(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours || theirs)
    }

    pub fn intersection(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours && theirs)
    }

    pub fn difference(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours && !theirs)
    }

    pub fn complement(&self) -> Self {
        Self::all().difference(self)
    }

    /// The `count` lowest slots, or all of them if there are fewer.
    pub fn lowest(&self, count: usize) -> Self {
        match self.iter().nth(count) {
            Some(first_left_out) => self.difference(&Self::range(first_left_out, Slot::LAST)),
            None => self.clone(),
        }
    }

    /// The `count` highest slots, or all of them if there are fewer.
    pub fn highest(&self, count: usize) -> Self {
        self.difference(&self.lowest(self.len().saturating_sub(count)))
    }

    pub fn intersects(&self, other: &Self) -> bool {
        !self.is_empty() && !other.is_empty() && !self.intersection(other).is_empty()
    }

    pub fn is_subset(&self, other: &Self) -> bool {
        self.difference(other).is_empty()
    }

    /// Reads the bus's bitmap, in which slot `n` is bit `n % 8` of byte `n / 8`.
    pub fn from_bitmap(bitmap: &[u8; Self::BITMAP_BYTES]) -> Self {
        let mut edges = Vec::new();
        let mut carry = 0;
        for (base, word) in (0..END).step_by(64).zip(bitmap.as_chunks::<8>().0) {
            let word = u64::from_le_bytes(*word);
            let mut flips = word ^ (word << 1 | carry);
            while flips != 0 {
                edges.push(base + flips.trailing_zeros() as u16);
                flips &= flips - 1;
            }
            carry = word >> 63;
        }
        if carry == 1 {
            edges.push(END);
        }
        Self { edges }
    }

    pub fn to_bitmap(&self) -> [u8; Self::BITMAP_BYTES] {
        let mut bitmap = [0; Self::BITMAP_BYTES];
        for (first, last) in self.ranges() {
            let (first, last) = (first.index(), last.index());
            let (head, tail) = (0xff << (first % 8), 0xff >> (7 - last % 8));
            if first / 8 == last / 8 {
                bitmap[first / 8] |= head & tail;
            } else {
                bitmap[first / 8] |= head;
                bitmap[first / 8 + 1..last / 8].fill(0xff);
                bitmap[last / 8] |= tail;
            }
        }
        bitmap
    }

    fn combine(&self, other: &Self, keep: impl Fn(bool, bool) -> bool) -> Self {
        let mut edges = Vec::new();
        let (mut ours, mut theirs) = (0, 0);
        loop {
            let our_edge = self.edges.get(ours).copied().unwrap_or(u16::MAX);
            let their_edge = other.edges.get(theirs).copied().unwrap_or(u16::MAX);
            let edge = our_edge.min(their_edge);
            if edge == u16::MAX {
                return Self { edges };
            }
            ours += usize::from(our_edge == edge);
            theirs += usize::from(their_edge == edge);
            if keep(ours % 2 == 1, theirs % 2 == 1) != (edges.len() % 2 == 1) {
                edges.push(edge);
            }
        }
    }
}

impl From<Slot> for SlotSet {
    fn from(slot: Slot) -> Self {
        Self::range(slot, slot)
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        let mut bitmap = [0; Self::BITMAP_BYTES];
        for slot in slots {
            bitmap[slot.index() / 8] |= 1 << (slot.index() % 8);
        }
        Self::from_bitmap(&bitmap)
    }
}

/// The union of sets in any order.
impl<S: Borrow<SlotSet>> FromIterator<S> for SlotSet {
    fn from_iter<I: IntoIterator<Item = S>>(sets: I) -> Self {
        let mut ranges = Vec::new();
        for set in sets {
            ranges.extend(set.borrow().ranges());
        }
        ranges.sort_unstable();
        let mut edges: Vec<u16> = Vec::new();
        for (first, last) in ranges {
            match edges.last_mut() {
                Some(end) if first.0 <= *end => *end = (*end).max(last.0 + 1),
                _ => edges.extend([first.0, last.0 + 1]),
            }
        }
        Self { edges }
    }
}

impl TryFrom<Vec<u16>> for SlotSet {
    type Error = InvalidSlots;

    fn try_from(edges: Vec<u16>) -> Result<Self, InvalidSlots> {
        let valid = edges.len().is_multiple_of(2)
            && edges.is_sorted_by(|a, b| a < b)
            && edges.last().is_none_or(|&end| end <= END);
        if valid { Ok(Self { edges }) } else { Err(InvalidSlots) }
    }
}

impl From<SlotSet> for Vec<u16> {
    fn from(slots: SlotSet) -> Self {
        slots.edges
    }
}

/// Writes `0-99,512`.
impl fmt::Display for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (position, (first, last)) in self.ranges().enumerate() {
            let comma = if position == 0 { "" } else { "," };
            if first == last {
                write!(f, "{comma}{first}")?;
            } else {
                write!(f, "{comma}{first}-{last}")?;
            }
        }
        Ok(())
    }
}

impl FromStr for SlotSet {
    type Err = InvalidSlots;

    fn from_str(text: &str) -> Result<Self, InvalidSlots> {
        let slot =
            |digits: &str| digits.parse::<u16>().ok().and_then(Slot::new).ok_or(InvalidSlots);
        let mut edges = Vec::new();
        for range in text.split_terminator(',') {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            edges.extend([slot(first)?.0, slot(last)?.0 + 1]);
        }
        edges.try_into()
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{self}]")
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    /// Dense near both ends, where ranges touch each other and the limits.
    fn model() -> impl Strategy<Value = BTreeSet<Slot>> {
        let slot = prop_oneof![0..80u16, END - 20..END].prop_map(Slot);
        proptest::collection::vec(slot, 0..200).prop_map(BTreeSet::from_iter)
    }

    proptest! {
        #[test]
        fn set_operations_agree_with_a_btree(a in model(), b in model()) {
            let set = |slots: &BTreeSet<Slot>| slots.iter().copied().collect::<SlotSet>();
            let (x, y) = (set(&a), set(&b));
            prop_assert_eq!(&x.iter().collect::<BTreeSet<_>>(), &a);
            prop_assert_eq!(x.len(), a.len());
            prop_assert_eq!(x.union(&y), set(&(&a | &b)));
            prop_assert_eq!(x.intersection(&y), set(&(&a & &b)));
            prop_assert_eq!(x.difference(&y), set(&(&a - &b)));
            prop_assert_eq!([&y, &x, &y].into_iter().collect::<SlotSet>(), x.union(&y));
            prop_assert!(!x.complement().intersects(&x));
            prop_assert_eq!(x.complement().union(&x), SlotSet::all());
            prop_assert_eq!(x.lowest(b.len()), a.iter().copied().take(b.len()).collect());
            prop_assert_eq!(x.highest(b.len()), a.iter().copied().rev().take(b.len()).collect());
            let mut grown = x.clone();
            for &slot in &b {
                prop_assert_eq!(x.contains(slot), a.contains(&slot));
                grown.insert(slot);
            }
            prop_assert_eq!(grown, x.union(&y));
        }

        #[test]
        fn a_set_survives_its_bitmap_and_its_text(slots in model()) {
            let set: SlotSet = slots.into_iter().collect();
            prop_assert_eq!(&SlotSet::from_bitmap(&set.to_bitmap()), &set);
            prop_assert_eq!(set.to_string().parse(), Ok(set));
        }
    }

    #[test]
    fn disordered_or_oversized_ranges_are_refused() {
        for text in ["5-3", "0-16384", "7,2", "1-5,5-9", "x"] {
            assert_eq!(text.parse::<SlotSet>(), Err(InvalidSlots), "{text}");
        }
    }
}
