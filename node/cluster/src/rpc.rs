//! What Slotwise nodes say only to each other: a status on every frame, and RPCs.
//!
//! These types may change freely. `payload` holds their forms on the wire.

use std::fmt;

use crate::ledger::{Ledger, Offer, Record, Stamp};
use crate::{Epoch, Holding, NodeId, ShardId, TransferId, TransferOutcome};

/// How much of Slotwise's bus protocol a node understands. Each version includes the earlier ones.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct BusVersion(pub u8);

impl BusVersion {
    /// Only Redis's frames.
    pub const REDIS: Self = Self(0);
    /// Release 0.1.0: positional payloads, which cannot gain a field.
    pub const V1: Self = Self(1);
    /// Protocol Buffers payloads.
    pub const V2: Self = Self(2);
    pub const LATEST: Self = Self::V2;
}

impl fmt::Display for BusVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The sender's state, beyond what Redis's header holds.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NodeStatus {
    /// A random number for each start of the process. It and `sequence` order a node's frames,
    /// which can overtake each other because a pair of nodes has two links.
    pub(crate) boot: u32,
    pub(crate) sequence: u64,
    pub(crate) shard: ShardId,
    pub(crate) holding: Holding,
    pub(crate) stopping: bool,
    /// The sender is a restarted master that is waiting to learn which copy is best.
    pub(crate) held: bool,
    /// The epoch in which the sender is collecting votes.
    pub(crate) standing: Option<Epoch>,
    /// Nodes whose process the sender has seen die.
    pub(crate) crashed: Vec<NodeId>,
    /// The highest epoch in which the sender knows of a vote to replace the receiver.
    pub(crate) challenged_at: Epoch,
    /// The shard's record. Sent only to nodes of the same shard.
    pub(crate) record: Option<Record>,
    pub(crate) external_address: Option<String>,
}

/// A request or a reply that Redis has no frame type for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Rpc {
    /// From a replica that wants to be master, or a master that wants a new epoch.
    RequestVote {
        epoch: Epoch,
        forced: bool,
    },
    VoteReply {
        epoch: Epoch,
        answer: QuorumReply,
    },
    /// Asks a voter to store the record of the sender's shard, which is in `ledger`.
    Store {
        stamp: Stamp,
        ledger: Ledger,
    },
    StoreReply {
        stamp: Stamp,
        answer: QuorumReply,
    },
    /// A master asks its replica to start a manual failover.
    RequestFailover,
    /// Asks a migration's target for its decision. If `wanted` is false and the target has not
    /// decided yet, it must abort.
    OfferSlots {
        transfer: Offer,
        wanted: bool,
    },
    OfferReply {
        transfer: TransferId,
        outcome: TransferOutcome,
    },
}

/// A voter's reply to a request that needs a majority.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct QuorumReply {
    pub(crate) granted: bool,
    /// How many voters the sender knows of. The requester needs a majority of at least that many.
    pub(crate) voters: usize,
    pub(crate) ledger: Ledger,
}

/// Why a status or an RPC could not be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum InvalidPayload {
    #[error("it is in bus version {0}, and this node knows only up to {latest}", latest = BusVersion::LATEST)]
    UnknownVersion(BusVersion),
    #[error("it is of a kind that this node does not know")]
    UnknownKind,
    #[error("its {0} is missing or invalid")]
    Field(&'static str),
    #[error("it is malformed ({0})")]
    Malformed(String),
}
