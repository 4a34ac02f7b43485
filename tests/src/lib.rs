//! What tests need to run real server processes on loopback.
//!
//! Helpers panic on failure, with the reason. Processes are killed when their handle is dropped,
//! and a failing test keeps their folders and prints the end of their logs.

mod client;
mod cluster;
mod dataset;
mod history;
mod node;
mod ports;
mod process;
mod proxy;
mod random_commands;
mod random_writes;
mod tools;
mod transfer;
mod wait;
mod write_load;
mod writer;

pub use client::{Client, text};
pub use cluster::{Cluster, ClusterBuilder, NodeLine, SLOT_COUNT, key_in_slot, slot_of};
pub use dataset::Dataset;
pub use history::Appenders;
pub use node::{Node, NodeBuilder, Server};
pub use ports::Port;
pub use process::{Folder, Process};
pub use proxy::Proxy;
pub use random_commands::RandomCommands;
pub use random_writes::RandomWrites;
pub use tools::{find_tool, own_binary, tool};
pub use transfer::TransferCommand;
pub use wait::{WAIT_TIMEOUT, wait_eq, wait_for, wait_until, wait_within};
pub use write_load::{WriteLoad, WriteLoadTotals};
pub use writer::{Writer, WriterReport};
