//! Replication by Redis's PSYNC2, as a master and as a replica, and the holding of replies that
//! `durability replicated` asks for. `slotwise-shard` decides; this crate has the links and threads.
//!
//! One thread changes the node's role and applies its master's stream, so the two never overlap.

mod commands;
mod failover;
mod gate;
mod hold_switch;
mod master;
mod replica;
mod replicas;
mod replication;
mod report;
mod role;
mod role_requests;
mod wait;

pub use commands::COMMANDS;
pub use gate::{Gate, Indeterminate};
pub use replicas::{Replica, Replicas};
pub use replication::Replication;
pub use report::{info, metrics, stats};
pub use role::start;
pub use wait::let_replicas_catch_up;
