//! A Redis Cluster server that is safe in a pod without help.

pub mod acl;
pub mod client;
pub mod clock;
pub mod cluster;
pub mod commands;
pub mod config;
pub mod engine;
#[cfg(test)]
mod generated;
pub mod glob;
pub mod keyspace;
pub mod log;
pub mod memory;
pub mod messaging;
pub mod migration;
pub mod net;
pub mod node;
pub mod persistence;
pub mod replication;
pub mod scripting;
pub mod shutdown;
pub mod startup;
pub mod supervision;
pub mod telemetry;
mod threads;
pub mod tls;
pub mod upkeep;
mod vital;

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The release whose behaviour the node has. Clients switch features on by this number.
pub const REDIS_VERSION: &str = "7.2.4";
