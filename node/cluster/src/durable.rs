//! What must survive a restart: the contents of `nodes.conf`.

use std::collections::BTreeMap;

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
    pub slotwise: SlotwiseState,
}

/// The state that Redis has no field for.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct SlotwiseState {
    pub(crate) ledger: Ledger,
    /// The epoch in which this master won the right to write its shard's record.
    pub(crate) ballot: Option<Epoch>,
    /// A migration whose target shard was forgotten entirely. It is aborted, since nobody can be
    /// asked for the decision.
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
}
