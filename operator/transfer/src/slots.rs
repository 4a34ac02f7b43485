//! Hash slots, and sets of them.

use std::fmt;

use serde::{Deserialize, Serialize};

pub const SLOT_COUNT: u16 = 16_384;

pub fn slot_of(key: &[u8]) -> u16 {
    let tag = key.iter().position(|&byte| byte == b'{').and_then(|open| {
        let rest = &key[open + 1..];
        Some(&rest[..rest.iter().position(|&byte| byte == b'}')?])
    });
    let hashed = tag.filter(|tag| !tag.is_empty()).unwrap_or(key);
    crc16::State::<crc16::XMODEM>::calculate(hashed) % SLOT_COUNT
}

/// In JSON, a list of first and last slots.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "Vec<(u16, u16)>", try_from = "Vec<(u16, u16)>")]
pub struct Slots(Vec<bool>);

impl Slots {
    pub fn all() -> Self {
        Self(vec![true; SLOT_COUNT.into()])
    }

    pub fn none() -> Self {
        Self(vec![false; SLOT_COUNT.into()])
    }

    pub fn contains(&self, slot: u16) -> bool {
        self.0.get(usize::from(slot)) == Some(&true)
    }

    pub fn is_empty(&self) -> bool {
        !self.0.contains(&true)
    }

    pub fn iter(&self) -> impl Iterator<Item = u16> {
        (0..SLOT_COUNT).filter(|&slot| self.contains(slot))
    }

    pub fn shared_with(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(ours, theirs)| *ours && *theirs).collect())
    }

    pub fn without(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(ours, theirs)| *ours && !theirs).collect())
    }

    fn ranges(&self) -> Vec<(u16, u16)> {
        let mut ranges: Vec<(u16, u16)> = Vec::new();
        for slot in self.iter() {
            match ranges.last_mut() {
                Some((_, last)) if *last + 1 == slot => *last = slot,
                _ => ranges.push((slot, slot)),
            }
        }
        ranges
    }
}

impl From<Slots> for Vec<(u16, u16)> {
    fn from(slots: Slots) -> Self {
        slots.ranges()
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0}-{1} is not a range of slots")]
pub struct BadRange(u16, u16);

impl TryFrom<Vec<(u16, u16)>> for Slots {
    type Error = BadRange;

    fn try_from(ranges: Vec<(u16, u16)>) -> Result<Self, BadRange> {
        let mut slots = Self::none();
        for (first, last) in ranges {
            let range = slots.0.get_mut(first.into()..=last.into()).filter(|_| first <= last);
            range.ok_or(BadRange(first, last))?.fill(true);
        }
        Ok(slots)
    }
}

impl fmt::Display for Slots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 8;
        let ranges = self.ranges();
        for (index, &(first, last)) in ranges.iter().take(SHOWN).enumerate() {
            write!(f, "{}{first}", if index == 0 { "" } else { " " })?;
            if last != first {
                write!(f, "-{last}")?;
            }
        }
        if ranges.len() > SHOWN {
            write!(f, " and {} more ranges", ranges.len() - SHOWN)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_first_and_filled_tag_decides_the_slot() {
        assert_eq!(slot_of(b"123456789"), 0x31c3);
        assert_eq!(slot_of(b"a{123456789}{b}"), 0x31c3);
        assert_ne!(slot_of(b"{}{123456789}"), 0x31c3);
    }

    #[test]
    fn ranges_are_checked_and_merged() {
        let slots = Slots::try_from(vec![(7, 7), (0, 2), (3, 4)]).unwrap();
        assert_eq!(slots.to_string(), "0-4 7");
        assert!(Slots::try_from(vec![(0, 16_384)]).is_err());
        assert!(Slots::try_from(vec![(5, 4)]).is_err());
    }
}
