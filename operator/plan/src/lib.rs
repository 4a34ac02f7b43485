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
pub use facts::{Facts, Phase, Sighting};
pub use ids::{InvalidMemberId, MemberId, ShardId};
pub use node_view::{InSyncRecord, Memory, NodeView, OpenSlot, Peer, ReplicaState};
pub use observation::{
    ACCEPT_DATA_LOSS, Address, CONFIRM_STOPPED, Group, Member, Observation, Overrides, Process,
    ProcessState, RestoreState, Volume,
};
pub use planner::plan;
pub use report::{Condition, Notice, Reason, Report, Role, ShardReport};
pub use step::{FailoverMode, NodeAction, NodeRef, NodeStep, Plan, PlatformStep};
