//! The Redis Cluster protocol as a state machine without I/O.

mod command;
mod config;
mod data;
mod durable;
#[cfg(any(test, feature = "harness"))]
pub mod harness;
mod ids;
mod input;
mod ledger;
mod machine;
mod message;

pub mod nodes_conf;
mod output;
mod payload;
mod rpc;
mod view;
pub mod wire;

pub use command::{ClusterCommand, ClusterError, ClusterReply, FailoverMode};
pub use config::{ClusterConfig, Durability};
pub use data::{DataPosition, DataStatus, Holding, ReplicaProgress};
pub use durable::{DurableState, InvalidState, SlotwiseState};
pub use ids::{DataEpoch, Epoch, LinkId, Millis};
pub use input::Input;
pub use ledger::TransferOutcome;
pub use machine::Cluster;
pub use message::{
    Address, Body, Forgotten, Gossip, Header, Heartbeat, Message, MessageFlags, NodeFlags,
};
pub use output::{Effect, HandoverOutcome, NetworkAction, Notice, Output, PauseId};
pub use rpc::{BusVersion, InvalidPayload, NodeStatus, Rpc};
pub use slotwise_types::{InvalidId, InvalidSlots, NodeId, ShardId, Slot, SlotSet, TransferId};
pub use view::{
    AckPolicy, Counters, Coverage, InSyncRecord, LinkInfo, NodeInfo, NodeView, Role, View,
};
