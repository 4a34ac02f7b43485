//! The commands. Each family's rows stand beside their handlers.

pub mod client;
mod connection;
mod dump;
mod expiry;
mod introspection;
mod keys;
pub mod long_double;
mod memory;
mod pubsub;
mod save;
mod server;
mod string;
mod transaction;

use crate::engine::Family;

pub const FAMILIES: &[&Family] = &[
    &client::COMMANDS,
    &connection::COMMANDS,
    &dump::COMMANDS,
    &expiry::COMMANDS,
    &introspection::COMMANDS,
    &keys::COMMANDS,
    &memory::COMMANDS,
    &pubsub::COMMANDS,
    &save::COMMANDS,
    &server::COMMANDS,
    &string::COMMANDS,
    &transaction::COMMANDS,
    &crate::acl::commands::ACL,
    &crate::acl::commands::AUTH,
    &crate::config::commands::CONFIG,
    &crate::scripting::commands::SCRIPTING,
    &crate::replication::COMMANDS,
    &crate::shutdown::COMMANDS,
    &crate::telemetry::info::COMMANDS,
    &crate::telemetry::LatencyMonitor::COMMANDS,
    &crate::telemetry::Slowlog::COMMANDS,
];
