//! What the voters remember for each shard: one Paxos register, written by the shard's master.
//!
//! An election is the register's first phase, so whoever wins one has read every record that a
//! majority stored, and the master it replaces can store no more.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Epoch, NodeId, Outcome, Position, ShardId, SlotSet, TransferId};

/// Orders a shard's records: the epoch that the writer won, then its count of writes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub ballot: Epoch,
    pub version: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Record {
    pub stamp: Stamp,
    pub master: NodeId,
    /// The shard counts towards majorities.
    pub voting: bool,
    /// Under `durability replicated`, the nodes that hold every acknowledged write.
    pub in_sync: Option<Vec<NodeId>>,
    /// A copy short of this lacks imported slots, and cannot be elected.
    pub floor: Position,
    /// Slots that came and went by atomic migration, which a lagging replica may not have heard.
    pub gained: SlotSet,
    pub ceded: SlotSet,
    pub outgoing: Option<Outgoing>,
    /// The latest decision on an offer from each other shard.
    pub decisions: BTreeMap<ShardId, Decision>,
}

/// Slots that are offered to another shard, and that nobody here serves until it has decided.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Outgoing {
    pub id: TransferId,
    /// Orders one shard's offers.
    pub opened: Stamp,
    pub target: ShardId,
    pub slots: SlotSet,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Decision {
    pub id: TransferId,
    pub opened: Stamp,
    pub outcome: Outcome,
    /// Accepted slots that the master may not have claimed yet.
    pub unclaimed: SlotSet,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Page {
    /// The highest epoch voted for in this shard. Records from lower ballots are refused.
    pub promised: Epoch,
    /// Candidates that got a vote, and are not known to have lost.
    pub contenders: BTreeMap<NodeId, Epoch>,
    pub record: Option<Record>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ledger {
    pub pages: BTreeMap<ShardId, Page>,
}
