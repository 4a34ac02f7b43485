//! The Redis Cluster protocol as a state machine without I/O.

mod command;
mod config;
mod durable;
mod ids;
mod input;
mod ledger;
mod machine;
mod message;
mod native;
pub mod nodes_conf;
mod output;
#[cfg(any(test, feature = "simulator"))]
pub mod sim;
mod view;
pub mod wire;

pub use command::{Command, FailoverMode, Refusal, Reply};
pub use config::{Config, Durability};
pub use durable::{DurableState, InvalidState, NativeState};
pub use ids::{DataEpoch, Epoch, LinkId, Millis};
pub use input::{DataStatus, Holding, Input, Position, ReplicaProgress};
pub use machine::Cluster;
pub use message::{
    Address, Body, Forgotten, Gossip, Header, Heartbeat, Message, MessageFlags, NodeFlags,
};
pub use native::{InvalidPayload, Native, Status};
pub use output::{Effect, Handover, NetworkAction, Notice, Outcome, Output, PauseId};
pub use slotwise_types::{InvalidId, InvalidSlots, NodeId, ShardId, Slot, SlotSet, TransferId};
pub use view::{
    Acknowledge, Counters, Coverage, InSyncRecord, LinkInfo, NodeInfo, NodeView, Role, View,
};
