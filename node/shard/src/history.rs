//! Which history the data belongs to. It is kept with the data, so that a restarted node can
//! resume replication, and so that copies can be compared.

use std::fmt;
use std::str::FromStr;

use slotwise_cluster::DataEpoch;
use slotwise_types::Offset;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct History {
    /// The replication ID.
    pub id: String,
    pub epoch: DataEpoch,
    /// The ID that this history had before, and the offset at which that one ends.
    pub previous: Option<(String, Offset)>,
}

impl History {
    /// One that continues no other.
    pub fn new(id: String, epoch: DataEpoch) -> Self {
        Self { id, epoch, previous: None }
    }

    /// This history up to `end`, going on under another ID. Other copies may hold more of the old
    /// one, which is then no part of the new one.
    pub(crate) fn branch(&self, id: String, end: Offset) -> Self {
        Self { id, epoch: self.epoch, previous: Some((self.id.clone(), end)) }
    }

    /// Whether a copy that holds history `id` up to `offset` holds a beginning of this one.
    pub(crate) fn includes(&self, id: &str, offset: Offset) -> bool {
        if self.id.eq_ignore_ascii_case(id) {
            return true;
        }
        match &self.previous {
            Some((previous, end)) => previous.eq_ignore_ascii_case(id) && offset <= *end,
            None => false,
        }
    }
}

pub fn is_replication_id(text: &str) -> bool {
    text.len() == 40 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// At most `i64::MAX`, as in Redis, so that adding to it cannot overflow.
pub fn parse_offset(text: &str) -> Option<Offset> {
    text.parse::<i64>().ok()?.try_into().ok()
}

/// As snapshots and the AOF store it.
impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.id, self.epoch.0)?;
        self.previous.iter().try_for_each(|(id, end)| write!(f, " {id} {end}"))
    }
}

impl FromStr for History {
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
        Ok(Self { id: id(words[0])?, epoch: DataEpoch(number(words[1])?), previous })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_branch_includes_the_old_history_only_up_to_where_it_left_it() {
        let [old, new, other] = ["a", "b", "c"].map(|digit| digit.repeat(40));
        let branch = History::new(old.clone(), DataEpoch(1)).branch(new.clone(), 100);
        assert!(branch.includes(&old, 100));
        assert!(!branch.includes(&old, 101));
        assert!(branch.includes(&new, 101));
        assert!(!branch.includes(&other, 0));
        assert_eq!(branch.to_string(), format!("{new} 1 {old} 100"));
        assert_eq!(branch.to_string().parse(), Ok(branch));
    }
}
