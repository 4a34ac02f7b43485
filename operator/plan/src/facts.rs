use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::{MemberId, NodeId, ShardId, SlotSet};

/// What the nodes cannot hold themselves. The platform stores it for as long as the volumes last,
/// and must never hand the planner an older version than it last wrote.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Facts {
    pub phase: Phase,
    /// Where each node last answered, which a node that has vanished can no longer say.
    pub nodes: BTreeMap<NodeId, Sighting>,
    /// Members found to hold nothing that is needed. Only their volumes are ever deleted.
    pub retired: BTreeSet<MemberId>,
    /// Slots whose data is given up, until the shard serves them again.
    pub reclaiming: BTreeMap<ShardId, SlotSet>,
    /// Live options that the operator has set, so that it can restore their defaults.
    pub options: BTreeSet<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Phase {
    /// Slots are being assigned for the first time. Clients are kept out.
    #[default]
    Forming,
    /// The initial data is being loaded. Clients are still kept out.
    Restoring,
    /// The cluster may hold users' data. It never leaves this phase.
    Formed,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Sighting {
    pub member: MemberId,
    /// [`crate::Process::instance`].
    pub instance: String,
    pub host: Option<String>,
    pub ip: IpAddr,
}
