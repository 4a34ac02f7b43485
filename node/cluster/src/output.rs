//! What the state machine asks of the driver.

use std::net::SocketAddr;

use crate::{DataEpoch, LinkId, Message, Millis, NodeId, SlotSet, TransferId, TransferOutcome};

/// To be carried out in the order of its fields.
#[derive(Debug, Default)]
#[must_use]
pub struct Output {
    /// Write and fsync the durable state before anything else. If that fails, do nothing else.
    pub persist: bool,
    /// Routing, roles or health changed: publish a new view.
    pub view_changed: bool,
    pub effects: Vec<Effect>,
    pub network: Vec<NetworkAction>,
    pub notices: Vec<Notice>,
    pub wake_at: Millis,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum NetworkAction {
    /// Answered by `Connected`, `Refused` or `Closed`.
    Connect(LinkId, SocketAddr),
    Send(LinkId, Box<Message>),
    /// Needs no answer. Also cancels a connection that is still being made.
    Close(LinkId),
    /// A known peer is out of reach: resolve `cluster-seeds` and answer with `Seeds`.
    ResolveSeeds,
}

/// A change to the node's data path.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Effect {
    /// Stop following, begin a new replication history marked `epoch`, and serve as a master.
    Lead { epoch: DataEpoch },
    /// Replicate this node. The data stays until a sync replaces it.
    Follow { master: NodeId },
    /// Answered by `WritesPaused`.
    PauseWrites(PauseId),
    /// Ends every pause. After a `Follow`, the waiting clients are redirected.
    ResumeWrites,
    /// Another shard owns these slots now: delete their keys, on the replicas too.
    DropKeys(SlotSet),
    /// The recorded outcome of an atomic migration, on its source and on its target.
    TransferEnded { id: TransferId, outcome: TransferOutcome },
    /// Answers `Stopping`: there is nothing more to wait for.
    HandoverEnded(HandoverOutcome),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PauseId(pub u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum HandoverOutcome {
    /// This node served no slots.
    NotNeeded,
    To(NodeId),
    /// No replica can take over, or too few masters are there to elect one.
    Impossible,
}

/// A line for the log.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Notice {
    pub warning: bool,
    pub text: String,
}
