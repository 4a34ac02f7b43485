use std::collections::BTreeMap;
use std::time::Duration;

use slotwise_types::{NodeId, Slot, SlotSet};

use crate::{Facts, MemberId, PlanEvent, ShardIndex, StatusReport};

/// What to do next. `facts` is stored first, and if that fails nothing else is done. After that any
/// subset of the steps is safe, so the operator may be killed at any point.
#[derive(Debug, Clone, PartialEq)]
pub struct Plan {
    /// `None` when they have not changed.
    pub facts: Option<Facts>,
    pub platform: Vec<PlatformStep>,
    /// In order for each node, stopping at its first failure; concurrently across nodes.
    pub nodes: Vec<NodeStep>,
    pub events: Vec<PlanEvent>,
    pub report: StatusReport,
    /// When to observe again, if the platform reports no change sooner.
    pub recheck_after: Duration,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum PlatformStep {
    /// Creates the shard from the current template, or changes only its size.
    CreateOrScale {
        shard: ShardIndex,
        size: u32,
    },
    /// Deletes the shard's pods. Their volumes stay.
    RemoveShard {
        shard: ShardIndex,
    },
    /// Makes the shard's template match the spec. It restarts nothing.
    UpdateTemplate {
        shard: ShardIndex,
    },
    /// Evicts a serving pod, within the disruption budget, if it still has that UID.
    Evict {
        member: MemberId,
        pod_uid: String,
    },
    /// Deletes a pod that serves nothing, if it still has that UID.
    Delete {
        member: MemberId,
        pod_uid: String,
    },
    /// Deletes a retired member's volume, if it is still that one.
    DeleteVolume {
        member: MemberId,
        uid: String,
    },
    StartRestore,
}

impl PlatformStep {
    /// A label for metrics.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::CreateOrScale { .. } => "provide",
            Self::RemoveShard { .. } => "remove_shard",
            Self::UpdateTemplate { .. } => "update_template",
            Self::Evict { .. } => "evict",
            Self::Delete { .. } => "delete",
            Self::DeleteVolume { .. } => "delete_volume",
            Self::StartRestore => "start_restore",
        }
    }
}

/// A node and where to find it. A step is carried out only if that member still has that ID.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeRef {
    pub member: MemberId,
    pub id: NodeId,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NodeStep {
    pub node: NodeRef,
    pub action: NodeAction,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum NodeAction {
    /// Gives a node that knows no other its first epoch.
    SetEpoch(u64),
    /// Takes slots that have no owner in this node's view.
    AddSlots(SlotSet),
    /// Takes a new epoch, so that its claims beat those of a destroyed node.
    BumpEpoch,
    Meet(NodeRef),
    Forget(NodeId),
    Replicate(NodeId),
    /// Turns a replica of the given master into an empty master that knows no other node.
    Detach(NodeId),
    /// Makes a replica of the given master take its place.
    Failover {
        master: NodeId,
        mode: FailoverMode,
    },
    /// Starts an atomic migration.
    Migrate {
        slots: SlotSet,
        to: NodeId,
    },
    /// Completes a classic migration from this node, the slot's owner.
    FinishOpenSlot {
        slot: Slot,
        to: NodeRef,
    },
    /// Clears a slot's `MIGRATING` or `IMPORTING` state when there are no keys to move.
    CloseSlot(Slot),
    Configure(BTreeMap<String, String>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FailoverMode {
    /// The master pauses writes until the replica has them all.
    Handover,
    /// Without the master, by a vote.
    Force,
    /// Without the master and without a vote.
    Takeover,
    /// A takeover from a restarted master that is running but held, and would wait for ever for a
    /// better copy.
    TakeoverFromHeld,
}

impl NodeStep {
    /// A label for metrics.
    pub fn kind(&self) -> &'static str {
        match self.action {
            NodeAction::SetEpoch(_) => "set_epoch",
            NodeAction::AddSlots(_) => "add_slots",
            NodeAction::BumpEpoch => "bump_epoch",
            NodeAction::Meet(_) => "meet",
            NodeAction::Forget(_) => "forget",
            NodeAction::Replicate(_) => "replicate",
            NodeAction::Detach(_) => "detach",
            NodeAction::Failover { mode: FailoverMode::Handover, .. } => "handover",
            NodeAction::Failover { .. } => "promote",
            NodeAction::Migrate { .. } => "migrate",
            NodeAction::FinishOpenSlot { .. } => "finish_open_slot",
            NodeAction::CloseSlot(_) => "close_slot",
            NodeAction::Configure(_) => "configure",
        }
    }
}
