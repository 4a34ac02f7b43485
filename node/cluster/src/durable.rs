//! What must survive a restart: the contents of `nodes.conf`.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::ledger::Ledger;
use crate::{DataEpoch, Epoch, NodeId, NodeInfo, Slot, TransferId};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DurableState {
    pub current_epoch: Epoch,
    pub last_vote_epoch: Epoch,
    /// Exactly one has the `MYSELF` flag.
    pub nodes: Vec<NodeInfo>,
    pub migrating: BTreeMap<Slot, NodeId>,
    pub importing: BTreeMap<Slot, NodeId>,
    /// The default for a file that Redis wrote.
    pub native: NativeState,
}

/// The state that Redis has no field for. Its text form is one word, for the `vars` line.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NativeState {
    pub(crate) ledger: Ledger,
    /// The epoch in which this master won the right to write its shard's record.
    pub(crate) ballot: Option<Epoch>,
    /// A migration whose whole target shard was forgotten, so that nobody can be asked about it.
    pub(crate) orphaned_transfer: Option<TransferId>,
    /// The last history that this node began as a master.
    pub(crate) data_epoch: DataEpoch,
    /// The node changed shards and has not synced since, so its data is no copy of this shard.
    pub(crate) foreign_data: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum InvalidState {
    #[error("no node is marked as myself")]
    NoMyself,
    #[error("more than one node is marked as myself")]
    SeveralMyselves,
    #[error("node {0} is listed twice")]
    DuplicateNode(NodeId),
    #[error("slot {0} has two owners")]
    DuplicateSlot(Slot),
    #[error("the slotwise variable is damaged, or from a newer version")]
    NativeState,
}

const FORMAT: &str = "1:";

impl fmt::Display for NativeState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bytes = postcard::to_stdvec(self).map_err(|_| fmt::Error)?;
        write!(f, "{FORMAT}{}", hex::encode(bytes))
    }
}

impl FromStr for NativeState {
    type Err = InvalidState;

    fn from_str(word: &str) -> Result<Self, InvalidState> {
        let bytes = word.strip_prefix(FORMAT).and_then(|digits| hex::decode(digits).ok());
        bytes.and_then(|bytes| postcard::from_bytes(&bytes).ok()).ok_or(InvalidState::NativeState)
    }
}
