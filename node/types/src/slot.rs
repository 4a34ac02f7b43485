//! Hash slots, and which one a key belongs to.

use std::fmt;

/// One of the 16,384 hash slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub(crate) u16);

impl Slot {
    pub const COUNT: usize = 16_384;
    pub const FIRST: Self = Self(0);
    pub const LAST: Self = Self(Self::COUNT as u16 - 1);

    pub fn new(number: impl TryInto<u16>) -> Option<Self> {
        number.try_into().ok().filter(|number| usize::from(*number) < Self::COUNT).map(Self)
    }

    /// The slot of a key whose CRC16 is `hash`; a slot's own number maps to itself.
    #[inline]
    pub const fn from_hash(hash: u16) -> Self {
        Self(hash % Self::COUNT as u16)
    }

    /// Only what stands between the first `{` and the next `}` counts, unless that is nothing.
    #[inline]
    pub fn of_key(key: &[u8]) -> Self {
        let tag = key.iter().position(|byte| *byte == b'{').and_then(|open| {
            let rest = &key[open + 1..];
            rest.iter()
                .position(|byte| *byte == b'}')
                .filter(|len| *len > 0)
                .map(|len| &rest[..len])
        });
        Self::from_hash(crc16::State::<crc16::XMODEM>::calculate(tag.unwrap_or(key)))
    }

    pub fn all() -> impl ExactSizeIterator<Item = Self> + Clone {
        (0..Self::COUNT as u16).map(Self)
    }

    #[inline]
    pub const fn number(self) -> u16 {
        self.0
    }

    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_hash_as_the_specification_says() {
        let slot = |key: &str| Slot::of_key(key.as_bytes()).number();
        assert_eq!(slot("123456789"), 0x31c3);
        assert_eq!(slot("{user1000}.following"), slot("user1000"));
        assert_eq!(slot("foo{{bar}}zap"), slot("{bar"));
        assert_eq!(slot("foo{bar}{zap}"), slot("bar"));
        assert_ne!(slot("foo{}{bar}"), slot("bar"));
    }
}
