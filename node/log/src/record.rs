//! What the log knows of each record besides its bytes.

use slotwise_types::{Offset, Slot};

/// Which slots a request or a record may touch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Scope {
    #[default]
    Nothing,
    One(Slot),
    Many,
}

impl Scope {
    #[inline]
    pub fn union(self, other: Self) -> Self {
        match (self, other) {
            (Self::Nothing, scope) | (scope, Self::Nothing) => scope,
            _ if self == other => self,
            _ => Self::Many,
        }
    }
}

/// Why a command is in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// A client sent it, or a client's script called it.
    Client,
    Expiry,
    Eviction,
    /// The source of a migration sent it.
    Import,
    /// The node's own work, such as dropping the keys of a slot that has moved, or a keep-alive.
    Node,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordType {
    /// One command. A transaction or a script makes a record for each command that it ran.
    Command { scope: Scope, cause: Cause },
    /// The `MULTI` or `EXEC` around records that were appended together.
    TransactionBoundary,
    /// The set of slots that are being imported.
    StagedSlots,
    /// The master's stream as it arrived: one command, or one whole transaction.
    Replicated,
}

/// Describes the next `len` bytes of an append.
#[derive(Clone, Copy, Debug)]
pub struct RecordHeader {
    pub record_type: RecordType,
    pub len: usize,
}

/// A whole record, or one of the consecutive parts of a large one.
#[derive(Clone, Copy, Debug)]
pub struct RecordPart<'a> {
    pub record_type: RecordType,
    /// Where in the log the whole record starts.
    pub start: Offset,
    pub bytes: &'a [u8],
    /// How many of the record's bytes are in later parts.
    pub remaining: u64,
}
