//! A Redis Cluster server that is safe in a pod without help. This crate puts the layers together,
//! and has the process's start, ports, reports and end.
#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod listen;
#[cfg(test)]
mod manual;
mod node;
mod pending_shutdowns;
mod shutdown;
pub mod startup;
mod supervision;
mod table;
mod telemetry;

pub use node::Node;
pub use table::commands;
