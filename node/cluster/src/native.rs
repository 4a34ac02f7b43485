//! What Slotwise nodes say only to each other.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::ledger::{Ledger, Outgoing, Record, Stamp};
use crate::{Epoch, Holding, NodeId, Outcome, ShardId, TransferId};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("malformed Slotwise payload: {0}")]
pub struct InvalidPayload(#[from] postcard::Error);

/// The sender's state, beyond what Redis's header holds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    /// With `sequence`, exposes a frame that was overtaken on the pair's other link.
    pub(crate) boot: u32,
    pub(crate) sequence: u64,
    pub(crate) shard: ShardId,
    pub(crate) holding: Holding,
    pub(crate) stopping: bool,
    /// A restarted master that is waiting for the best copy.
    pub(crate) held: bool,
    /// The epoch in which the sender is collecting votes.
    pub(crate) standing: Option<Epoch>,
    /// Nodes whose process the sender has seen die.
    pub(crate) crashed: Vec<NodeId>,
    /// The highest epoch in which the sender knows of a vote to replace the receiver.
    pub(crate) challenged_at: Epoch,
    /// The shard's record, between members of one shard.
    pub(crate) record: Option<Record>,
    pub(crate) external_address: Option<String>,
}

/// A message that Redis has no type for.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Native(pub(crate) Request);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Request {
    /// From a replica that wants to be master, or a master that wants a new epoch.
    AskVote {
        epoch: Epoch,
        forced: bool,
    },
    Vote {
        epoch: Epoch,
        answer: Answer,
    },
    /// Asks a voter to keep the sender's shard's record, which is in `ledger`.
    Store {
        stamp: Stamp,
        ledger: Ledger,
    },
    Stored {
        stamp: Stamp,
        answer: Answer,
    },
    /// A master asks this replica to start a manual failover.
    Invite,
    /// Asks the target for its decision. Unless `wanted`, an open question is to be refused.
    Offer {
        transfer: Outgoing,
        wanted: bool,
    },
    Decided {
        transfer: TransferId,
        outcome: Outcome,
    },
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Answer {
    pub granted: bool,
    /// How many voters the sender knows of. An asker that knows fewer must not aim lower.
    pub voters: usize,
    pub ledger: Ledger,
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    // Only a sequence of unknown length can fail, and these types have none.
    postcard::to_stdvec(value).unwrap_or_default()
}

/// Bytes after the value are left for later versions to define.
fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, InvalidPayload> {
    Ok(postcard::from_bytes(bytes)?)
}

impl Status {
    pub fn to_bytes(&self) -> Vec<u8> {
        encode(self)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, InvalidPayload> {
        decode(bytes)
    }
}

impl Native {
    pub fn to_bytes(&self) -> Vec<u8> {
        encode(self)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, InvalidPayload> {
        decode(bytes)
    }
}
