use std::collections::BTreeMap;

use slotwise_types::{NodeId, SlotSet};

use crate::{MemberId, ShardIndex};

/// What the status shows. It holds no time or counter, so it is constant for an idle cluster.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StatusReport {
    /// Every slot is served.
    pub available: Condition,
    /// The cluster also matches the spec.
    pub ready: Condition,
    /// A shard lacks a synced replica, or its copies share a host.
    pub degraded: Condition,
    /// Masters that own slots.
    pub masters: u32,
    pub slots_served: u32,
    /// Slots that have still to move before the masters are balanced. 0 outside a reshard.
    pub slots_to_move: u32,
    pub shards: Vec<ShardReport>,
    /// Members whose role is known. Each shard has at most one master here.
    pub roles: BTreeMap<MemberId, Role>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Condition {
    pub is_true: bool,
    pub reason: Reason,
    pub message: String,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ShardReport {
    pub shard: ShardIndex,
    /// The master's [`crate::Member::name`].
    pub master: Option<String>,
    pub master_id: Option<NodeId>,
    pub slots: SlotSet,
    pub synced_replicas: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Master,
    Replica,
}

/// Something that the plan does, to be published as a Kubernetes Event.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PlanEvent {
    pub warning: bool,
    pub reason: &'static str,
    pub message: String,
}

/// Why a condition is as it is. Of several reasons not to be ready, the first here is reported.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Paused,
    DataLost,
    ConfirmationNeeded,
    InvalidSpec,
    RestoreFailed,
    ForeignNode,
    Forming,
    FailingOver,
    SlotsUnserved,
    Restoring,
    ScaleInHeld,
    RepairingSlots,
    Resharding,
    Rolling,
    WaitingForPods,
    Joining,
    SyncingReplicas,
    RemovingNodes,
    Configuring,
    SpreadingMasters,
    Ready,
    AllSlotsServed,
    ReplicaMissing,
    CopiesShareHost,
    Redundant,
    NoReplicasWanted,
}

impl Reason {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Paused => "Paused",
            Self::DataLost => "DataLost",
            Self::ConfirmationNeeded => "ConfirmationNeeded",
            Self::InvalidSpec => "InvalidSpec",
            Self::RestoreFailed => "RestoreFailed",
            Self::ForeignNode => "ForeignNode",
            Self::Forming => "Forming",
            Self::FailingOver => "FailingOver",
            Self::SlotsUnserved => "SlotsUnserved",
            Self::Restoring => "Restoring",
            Self::ScaleInHeld => "ScaleInHeld",
            Self::RepairingSlots => "RepairingSlots",
            Self::Resharding => "Resharding",
            Self::Rolling => "Rolling",
            Self::WaitingForPods => "WaitingForPods",
            Self::Joining => "Joining",
            Self::SyncingReplicas => "SyncingReplicas",
            Self::RemovingNodes => "RemovingNodes",
            Self::Configuring => "Configuring",
            Self::SpreadingMasters => "SpreadingMasters",
            Self::Ready => "Ready",
            Self::AllSlotsServed => "AllSlotsServed",
            Self::ReplicaMissing => "ReplicaMissing",
            Self::CopiesShareHost => "CopiesShareHost",
            Self::Redundant => "Redundant",
            Self::NoReplicasWanted => "NoReplicasWanted",
        }
    }
}
