//! The operator's decisions, as a pure function from what the user wants and what was observed to
//! the next steps. Kubernetes and local mode are two platforms under this one planner.

mod desired;
mod facts;
mod ids;
#[cfg(test)]
mod model;
mod node_view;
mod observation;
mod planner;
mod report;
mod step;

pub use desired::{Desired, LiveOptions, maxmemory_for};
pub use facts::{ClusterPhase, Facts, LastSeen};
pub use ids::{InvalidMemberId, MemberId, ShardIndex};
pub use node_view::{InSyncRecord, MemoryUsage, NodeView, OpenSlot, PeerView, ReplicaState};
pub use observation::{
    ACCEPT_DATA_LOSS, CONFIRM_STOPPED, Member, Observation, Overrides, PodAddress, PodState,
    PodView, RestoreState, StatefulSetView, VolumeState,
};
pub use planner::plan;
pub use report::{Condition, PlanEvent, Reason, Role, ShardReport, StatusReport};
pub use step::{FailoverMode, NodeAction, NodeRef, NodeStep, Plan, PlatformStep};
