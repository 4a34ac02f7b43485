use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::ids::{ParseError, stored_as_text};

pub const SLOT_COUNT: u32 = 16_384;
const LAST_SLOT: u16 = 16_383;

/// A set of hash slots, written as `0-99,200`.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct SlotSet {
    /// Inclusive and sorted, with a gap between neighbours, so that equal sets compare equal.
    ranges: Vec<(u16, u16)>,
}

impl SlotSet {
    pub fn all() -> Self {
        Self { ranges: vec![(0, LAST_SLOT)] }
    }

    fn from_ranges(mut unsorted: Vec<(u16, u16)>) -> Self {
        unsorted.sort_unstable();
        let mut ranges: Vec<(u16, u16)> = Vec::with_capacity(unsorted.len());
        for (first, last) in unsorted {
            match ranges.last_mut() {
                Some((_, end)) if first <= *end + 1 => *end = last.max(*end),
                _ => ranges.push((first, last)),
            }
        }
        Self { ranges }
    }

    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<u16>> + '_ {
        self.ranges.iter().map(|&(first, last)| first..=last)
    }

    pub fn len(&self) -> u32 {
        self.ranges.iter().map(|&(first, last)| u32::from(last - first) + 1).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    pub fn contains(&self, slot: u16) -> bool {
        self.ranges().any(|range| range.contains(&slot))
    }

    #[must_use]
    pub fn union(&self, other: &Self) -> Self {
        Self::from_ranges([self.ranges.as_slice(), &other.ranges].concat())
    }

    #[must_use]
    pub fn complement(&self) -> Self {
        let mut ranges = Vec::with_capacity(self.ranges.len() + 1);
        let mut next = 0;
        for &(first, last) in &self.ranges {
            if first > next {
                ranges.push((next, first - 1));
            }
            next = last + 1;
        }
        if next <= LAST_SLOT {
            ranges.push((next, LAST_SLOT));
        }
        Self { ranges }
    }

    #[must_use]
    pub fn without(&self, other: &Self) -> Self {
        self.complement().union(other).complement()
    }

    #[must_use]
    pub fn intersection(&self, other: &Self) -> Self {
        self.without(&other.complement())
    }

    /// The `count` lowest slots, or all of them if there are fewer.
    #[must_use]
    pub fn lowest(&self, mut count: u32) -> Self {
        let mut ranges = Vec::new();
        for &(first, last) in &self.ranges {
            if count == 0 {
                break;
            }
            let extra = (last - first).min(u16::try_from(count - 1).unwrap_or(u16::MAX));
            ranges.push((first, first + extra));
            count -= u32::from(extra) + 1;
        }
        Self { ranges }
    }

    /// The `count` highest slots, or all of them if there are fewer.
    #[must_use]
    pub fn highest(&self, count: u32) -> Self {
        self.without(&self.lowest(self.len().saturating_sub(count)))
    }
}

impl<'a> FromIterator<&'a SlotSet> for SlotSet {
    fn from_iter<I: IntoIterator<Item = &'a SlotSet>>(sets: I) -> Self {
        Self::from_ranges(sets.into_iter().flat_map(|set| set.ranges.iter().copied()).collect())
    }
}

impl fmt::Display for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, &(first, last)) in self.ranges.iter().enumerate() {
            let comma = if index == 0 { "" } else { "," };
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
    type Err = ParseError;

    /// Ranges are separated by commas or, as in `CLUSTER NODES`, by spaces.
    fn from_str(text: &str) -> Result<Self, ParseError> {
        let parse = |part: &str| {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            let (first, last): (u16, u16) = (first.parse().ok()?, last.parse().ok()?);
            (first <= last && last <= LAST_SLOT).then_some((first, last))
        };
        text.split([',', ' '])
            .filter(|part| !part.is_empty())
            .map(|part| parse(part).ok_or_else(|| ParseError::new(part, "a range of slots")))
            .collect::<Result<_, _>>()
            .map(Self::from_ranges)
    }
}

stored_as_text!(SlotSet);

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn listed(set: &SlotSet) -> BTreeSet<u16> {
        set.ranges().flatten().collect()
    }

    /// Clustered at both ends of the range, where the arithmetic can go wrong.
    fn random_set(rng: &mut fastrand::Rng) -> SlotSet {
        let ranges = (0..rng.usize(0..6)).map(|_| {
            let first = if rng.bool() { rng.u16(0..30) } else { LAST_SLOT - rng.u16(0..30) };
            (first, (first + rng.u16(0..8)).min(LAST_SLOT))
        });
        SlotSet::from_ranges(ranges.collect())
    }

    #[test]
    fn operations_agree_with_a_plain_set() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let (a, b) = (random_set(&mut rng), random_set(&mut rng));
            assert_eq!(listed(&a.union(&b)), &listed(&a) | &listed(&b));
            assert_eq!(listed(&a.without(&b)), &listed(&a) - &listed(&b));
            assert_eq!(listed(&a.intersection(&b)), &listed(&a) & &listed(&b));
            assert_eq!(a.len() + a.complement().len(), SLOT_COUNT);
            let count = rng.u32(0..20);
            let slots = a.ranges().flatten().collect::<Vec<_>>().into_iter();
            assert_eq!(listed(&a.lowest(count)), slots.clone().take(count as usize).collect());
            assert_eq!(listed(&a.highest(count)), slots.rev().take(count as usize).collect());
            assert_eq!(a.to_string().parse(), Ok(a));
        }
    }

    #[test]
    fn text_that_names_no_slots_is_refused() {
        for text in ["16384", "5-4", "-1", "a", "1-2-3", "0-65535"] {
            assert!(text.parse::<SlotSet>().is_err(), "{text}");
        }
    }
}
