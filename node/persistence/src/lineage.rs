//! Which history the data belongs to. It is kept with the data, so that a restarted node can
//! resume replication, and so that copies can be compared.

use std::fmt;
use std::str::FromStr;

use slotwise_types::Offset;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lineage {
    /// The replication ID.
    pub id: String,
    pub epoch: u64,
    /// The ID that this history had before, and the offset at which that one ends.
    pub previous: Option<(String, Offset)>,
}

/// What was loaded at the start.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Restored {
    pub lineage: Option<Lineage>,
    pub offset: Offset,
    /// A clean shutdown left exactly this, so no write is missing from it.
    pub clean: bool,
}

pub(super) fn is_replication_id(text: &str) -> bool {
    text.len() == 40 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

impl fmt::Display for Lineage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.id, self.epoch)?;
        self.previous.iter().try_for_each(|(id, end)| write!(f, " {id} {end}"))
    }
}

impl FromStr for Lineage {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let id = |word: &str| is_replication_id(word).then(|| word.to_owned()).ok_or(());
        let number = |word: &str| word.parse().map_err(drop);
        let words: Vec<_> = text.split(' ').collect();
        let previous = match words[..] {
            [_, _] => None,
            [_, _, previous, end] => Some((id(previous)?, number(end)?)),
            _ => return Err(()),
        };
        Ok(Self { id: id(words[0])?, epoch: number(words[1])?, previous })
    }
}

/// Bounded as Redis's are, which leaves room to count on from it.
pub(super) fn parse_offset(text: &str) -> Option<Offset> {
    text.parse::<i64>().ok()?.try_into().ok()
}
