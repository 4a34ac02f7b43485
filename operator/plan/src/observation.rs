use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::{Facts, MemberId, NodeView, ShardId};

/// The annotation by which a user gives up the data of slots that have no good copy left.
pub const ACCEPT_DATA_LOSS: &str = "slotwise.dev/accept-data-loss";
/// The annotation by which a user vouches that a process on an unreachable host has ended.
pub const CONFIRM_STOPPED: &str = "slotwise.dev/confirm-stopped";

/// Everything that is known about a cluster at one moment. All but `facts` may be a little stale.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Observation {
    pub facts: Facts,
    /// The shards that the platform runs: its StatefulSets.
    pub groups: BTreeMap<ShardId, Group>,
    /// Every member that has a process or a volume.
    pub members: Vec<Member>,
    /// Hosts whose reports about their processes can be trusted right now.
    pub ready_hosts: BTreeSet<String>,
    pub overrides: Overrides,
    pub restore: RestoreState,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Group {
    /// The platform keeps a process running for each ordinal below this.
    pub size: u32,
    /// A process created now would match the spec.
    pub template_current: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Member {
    pub id: MemberId,
    /// The pod's name. The node announces it as `cluster-announce-human-nodename`.
    pub name: String,
    pub process: Option<Process>,
    pub volume: Volume,
    /// What the node said. `None` means unknown, never empty.
    pub node: Option<NodeView>,
    /// Why a node that was asked gave no answer.
    pub silence: Option<String>,
}

/// A pod, or a local process.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Process {
    /// Differs each time the member is created again: the pod's UID.
    pub instance: String,
    pub state: ProcessState,
    pub address: Option<Address>,
    /// `None` until it is scheduled, and on a platform that has only one machine.
    pub host: Option<String>,
    pub zone: Option<String>,
    /// The host is being drained, so no master should move there.
    pub host_cordoned: bool,
    /// It was created from a template that matches the spec.
    pub current: bool,
    /// In bytes, of the running process rather than of the spec.
    pub memory_limit: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ProcessState {
    /// It has never run. The text says why, such as "ImagePullBackOff", or is empty.
    Pending(String),
    Running,
    /// Its deletion was asked for, and it may still be running.
    Stopping,
    /// Its host reported that it ended, and it has not started again. The text says why.
    Exited(String),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address {
    pub ip: IpAddr,
    pub port: u16,
    /// The name in the node's certificate, when it has one.
    pub tls_name: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Volume {
    /// Storage is ephemeral, or the claim does not exist.
    Absent,
    Present {
        uid: String,
    },
    /// Its deletion was asked for, and waits for the process to end.
    Deleting,
}

/// What the user has vouched for. Each value names one incident, so that an annotation left behind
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
