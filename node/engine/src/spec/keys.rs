//! Where a command's keys are among its arguments, as Redis's key specifications say it.

use slotwise_resp::{Args, parse_integer};

use crate::parse::Keyword;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct KeyFlags: u16 {
        const RO = 1 << 0;
        const RW = 1 << 1;
        const OW = 1 << 2;
        const RM = 1 << 3;
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        /// A shard channel, which is routed like a key.
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        const VARIABLE_FLAGS = 1 << 10;
    }
}

/// The usual combinations.
impl KeyFlags {
    /// `GET`. A command that shows only facts about the value, as `STRLEN` does, has plain `RO`.
    pub const READS: Self = Self::RO.union(Self::ACCESS);
    /// `LPUSH`
    pub const INSERTS: Self = Self::RW.union(Self::INSERT);
    /// `HSET`
    pub const UPDATES: Self = Self::RW.union(Self::UPDATE);
    /// `HDEL`
    pub const DELETES: Self = Self::RW.union(Self::DELETE);
    /// `INCR`
    pub const READS_AND_UPDATES: Self = Self::UPDATES.union(Self::ACCESS);
    /// `LPOP`
    pub const READS_AND_DELETES: Self = Self::DELETES.union(Self::ACCESS);
    /// `SETEX`, and the destination of a `…STORE`.
    pub const OVERWRITES: Self = Self::OW.union(Self::UPDATE);
    /// `DEL`
    pub const REMOVES: Self = Self::RM.union(Self::DELETE);
}

#[derive(Clone, Copy, Debug)]
pub enum Begin {
    Index(usize),
    /// After this word, searched forwards from `from`, or backwards if that is negative.
    Keyword {
        word: &'static str,
        from: isize,
    },
    Unknown,
}

#[derive(Clone, Copy, Debug)]
pub enum Extent {
    /// `last` counts from the first key, or from the end if it is negative. With a `limit`, the
    /// keys are only the first of that many equal parts of what follows.
    Range { last: isize, step: usize, limit: usize },
    /// A count, and then that many keys.
    Counted,
}

#[derive(Clone, Copy, Debug)]
pub struct KeySpec {
    pub begin: Begin,
    pub extent: Extent,
    pub flags: KeyFlags,
}

impl KeySpec {
    pub const fn at(index: usize, flags: KeyFlags) -> Self {
        Self {
            begin: Begin::Index(index),
            extent: Extent::Range { last: 0, step: 1, limit: 0 },
            flags,
        }
    }

    /// From `index` to the last argument.
    pub const fn from(index: usize, flags: KeyFlags) -> Self {
        Self::at(index, flags).range(-1, 1, 0)
    }

    /// The count is at `index`.
    pub const fn counted(index: usize, flags: KeyFlags) -> Self {
        Self { extent: Extent::Counted, ..Self::at(index, flags) }
    }

    pub const fn after(word: &'static str, from: isize, flags: KeyFlags) -> Self {
        Self { begin: Begin::Keyword { word, from }, ..Self::at(0, flags) }
    }

    pub const fn unknown(flags: KeyFlags) -> Self {
        Self { begin: Begin::Unknown, ..Self::at(0, flags) }
    }

    pub const fn range(self, last: isize, step: usize, limit: usize) -> Self {
        Self { extent: Extent::Range { last, step, limit }, ..self }
    }

    /// Always within `args`. Arguments that make no sense give no keys; the handler refuses them.
    #[inline]
    pub fn positions(&self, args: Args) -> impl Iterator<Item = usize> + use<> {
        let (first, end, step) = self.span(args).unwrap_or((0, 0, 1));
        (first..end.min(args.len())).step_by(step)
    }

    #[inline]
    fn span(&self, args: Args) -> Option<(usize, usize, usize)> {
        let first = match self.begin {
            Begin::Index(index) => index,
            Begin::Keyword { word, from: from @ 0.. } => {
                (from as usize..args.len()).find(|&at| args[at].is(word))? + 1
            }
            Begin::Keyword { word, from } => {
                (1..=args.len().checked_add_signed(from)?).rfind(|&at| args[at].is(word))? + 1
            }
            Begin::Unknown => return None,
        };
        match self.extent {
            Extent::Range { last: last @ 0.., step, .. } => {
                Some((first, first + last as usize + 1, step))
            }
            Extent::Range { last, step, limit } => {
                let keys = args.len().checked_sub(first)? / limit.max(1);
                Some((first, (first + keys + 1).checked_add_signed(last)?, step))
            }
            Extent::Counted => {
                let count = usize::try_from(parse_integer(args.get(first)?)?).ok()?;
                (count < args.len() - first).then(|| (first + 1, first + 1 + count, 1))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(spec: KeySpec, request: &str) -> Vec<&str> {
        let words: Vec<_> = request.split(' ').collect();
        let args: Vec<_> = words.iter().map(|word| word.as_bytes()).collect();
        spec.positions(&args).map(|at| words[at]).collect()
    }

    #[test]
    fn each_kind_of_spec_finds_its_keys() {
        let any = KeyFlags::RO;
        assert_eq!(keys(KeySpec::from(1, any).range(-1, 2, 0), "mset a 1 b 2"), ["a", "b"]);
        assert_eq!(keys(KeySpec::from(1, any).range(-2, 1, 0), "blpop a b 0"), ["a", "b"]);
        assert_eq!(keys(KeySpec::counted(2, any), "eval s 2 a b c"), ["a", "b"]);
        let streams = KeySpec::after("streams", 1, any).range(-1, 1, 2);
        assert_eq!(keys(streams, "xread count 1 STREAMS a b 0 0"), ["a", "b"]);
    }

    #[test]
    fn a_wrong_count_gives_no_keys() {
        for request in ["eval s 3 a b", "eval s -1", "eval s 9223372036854775807 a", "eval s"] {
            assert!(keys(KeySpec::counted(2, KeyFlags::RO), request).is_empty(), "{request}");
        }
    }
}
