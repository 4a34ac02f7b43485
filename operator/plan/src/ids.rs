//! The numbers of shards and of their members.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Shards are numbered from 0. Scaling in removes the highest.
pub type ShardIndex = u32;

/// A position for one node in a shard: a pod's name, with its volume. It implies no role.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct MemberId {
    pub shard: ShardIndex,
    pub ordinal: u32,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a member such as shard-0-1")]
pub struct InvalidMemberId(String);

impl fmt::Display for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "shard-{}-{}", self.shard, self.ordinal)
    }
}

impl fmt::Debug for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for MemberId {
    type Err = InvalidMemberId;

    fn from_str(text: &str) -> Result<Self, InvalidMemberId> {
        let parse = || {
            let (shard, ordinal) = text.strip_prefix("shard-")?.split_once('-')?;
            Some(Self { shard: shard.parse().ok()?, ordinal: ordinal.parse().ok()? })
        };
        parse().ok_or_else(|| InvalidMemberId(text.to_owned()))
    }
}

impl TryFrom<String> for MemberId {
    type Error = InvalidMemberId;

    fn try_from(text: String) -> Result<Self, InvalidMemberId> {
        text.parse()
    }
}

impl From<MemberId> for String {
    fn from(member: MemberId) -> Self {
        member.to_string()
    }
}
