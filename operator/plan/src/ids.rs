use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {expected}")]
pub struct ParseError {
    text: String,
    expected: &'static str,
}

impl ParseError {
    pub(crate) fn new(text: &str, expected: &'static str) -> Self {
        Self { text: text.to_owned(), expected }
    }
}

/// Stores a type as its text, which also lets it be a key in JSON.
macro_rules! stored_as_text {
    ($name:ty) => {
        impl TryFrom<String> for $name {
            type Error = $crate::ParseError;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(value: $name) -> Self {
                value.to_string()
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(self, f)
            }
        }
    };
}
pub(crate) use stored_as_text;

/// Shards are numbered from 0. Scaling in removes the highest.
pub type ShardId = u32;

/// A place for one node in a shard: a pod's name, with its volume. It implies no role.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct MemberId {
    pub shard: ShardId,
    pub ordinal: u32,
}

impl fmt::Display for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "shard-{}-{}", self.shard, self.ordinal)
    }
}

impl FromStr for MemberId {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let parse = || {
            let (shard, ordinal) = text.strip_prefix("shard-")?.split_once('-')?;
            Some(Self { shard: shard.parse().ok()?, ordinal: ordinal.parse().ok()? })
        };
        parse().ok_or_else(|| ParseError::new(text, "a member such as shard-0-1"))
    }
}

stored_as_text!(MemberId);

/// A node's identity. It lives in the node's data folder, so it lasts as long as the data does.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct NodeId([u8; 40]);

impl NodeId {
    /// The first digits, which are enough for a person to tell nodes apart.
    pub fn short(&self) -> String {
        self.0[..8].iter().copied().map(char::from).collect()
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.0))
    }
}

impl FromStr for NodeId {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        <[u8; 40]>::try_from(text.as_bytes())
            .ok()
            .filter(|digits| digits.iter().all(u8::is_ascii_hexdigit))
            .map(Self)
            .ok_or_else(|| ParseError::new(text, "a node ID of 40 hex digits"))
    }
}

stored_as_text!(NodeId);
