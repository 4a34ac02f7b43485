//! The commands. Each family's rows stand beside their handlers.

mod connection;
mod dump;
mod expiry;
mod keys;
pub mod long_double;
mod pubsub;
mod save;
mod string;
mod transaction;

use crate::engine::Family;

pub const FAMILIES: &[&Family] = &[
    &connection::COMMANDS,
    &dump::COMMANDS,
    &expiry::COMMANDS,
    &keys::COMMANDS,
    &pubsub::COMMANDS,
    &save::COMMANDS,
    &string::COMMANDS,
    &transaction::COMMANDS,
    &crate::acl::commands::ACL,
    &crate::acl::commands::AUTH,
    &crate::config::commands::CONFIG,
    &crate::scripting::commands::SCRIPTING,
    &crate::shutdown::COMMANDS,
    &crate::telemetry::LatencyMonitor::COMMANDS,
    &crate::telemetry::Slowlog::COMMANDS,
];
