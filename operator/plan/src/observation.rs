use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::{Facts, MemberId, NodeView, ShardIndex};

/// The annotation with which a user accepts the loss of slots that have no good copy left.
pub const ACCEPT_DATA_LOSS: &str = "slotwise.dev/accept-data-loss";
/// The annotation with which a user confirms that a node on an unreachable host has stopped.
pub const CONFIRM_STOPPED: &str = "slotwise.dev/confirm-stopped";

/// Everything that is known about a cluster at one moment. All but `facts` may be a little stale.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Observation {
    pub facts: Facts,
    /// One for each shard that the platform runs.
    pub stateful_sets: BTreeMap<ShardIndex, StatefulSetView>,
    /// Every member that has a pod or a volume.
    pub members: Vec<Member>,
    /// Hosts that are `Ready`. Only their pods' states can be trusted.
    pub ready_hosts: BTreeSet<String>,
    pub overrides: Overrides,
    pub restore: RestoreState,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StatefulSetView {
    /// The platform keeps a pod running for each ordinal below this.
    pub size: u32,
    /// A pod created now would match the spec.
    pub template_up_to_date: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Member {
    pub id: MemberId,
    /// The pod's name. The node announces it as `cluster-announce-human-nodename`.
    pub name: String,
    pub pod: Option<PodView>,
    pub volume: VolumeState,
    /// What the node said. `None` means unknown, never empty.
    pub node: Option<NodeView>,
    /// Why the node could not be queried.
    pub node_error: Option<String>,
}

/// A pod. In local mode, a process stands in for it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PodView {
    /// Differs each time the member's pod is created again.
    pub uid: String,
    pub state: PodState,
    pub address: Option<PodAddress>,
    /// `None` until it is scheduled, and on a platform that has only one machine.
    pub host: Option<String>,
    pub zone: Option<String>,
    /// The host is being drained, so no master should move there.
    pub host_cordoned: bool,
    /// It was created from a template that matches the spec.
    pub up_to_date: bool,
    /// In bytes, of the running process rather than of the spec.
    pub memory_limit: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum PodState {
    /// It has never run. The text says why, such as "ImagePullBackOff", or is empty.
    Pending(String),
    Running,
    /// It is being deleted, and may still be running.
    Stopping,
    /// Its host reported that it ended, and it has not started again. The text says why.
    Exited(String),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PodAddress {
    pub ip: IpAddr,
    pub port: u16,
    /// The name in the node's certificate, when it has one.
    pub tls_name: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum VolumeState {
    /// Storage is ephemeral, or the claim does not exist.
    Absent,
    Present {
        uid: String,
    },
    /// It is being deleted, which waits for its pod to end.
    Deleting,
}

/// The values of the two annotations. Each names one incident, so that an annotation left behind
/// cannot apply to the next.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Overrides {
    pub accept_data_loss: BTreeSet<String>,
    pub confirm_stopped: BTreeSet<String>,
}

impl Overrides {
    pub fn from_annotations(annotations: &BTreeMap<String, String>) -> Self {
        let values = |name: &str| {
            let listed = annotations.get(name).into_iter().flat_map(|list| list.split(','));
            listed.map(|value| value.trim().to_owned()).collect()
        };
        Self {
            accept_data_loss: values(ACCEPT_DATA_LOSS),
            confirm_stopped: values(CONFIRM_STOPPED),
        }
    }
}

/// The job that loads a new cluster's initial data.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum RestoreState {
    #[default]
    NotStarted,
    Running,
    Failed(String),
    Succeeded,
}
