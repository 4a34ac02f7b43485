//! The commands. Each family's rows stand beside their handlers.

mod bitmap;
pub mod client;
mod collection;
mod connection;
mod dump;
mod expiry;
mod geo;
mod hash;
mod hyperloglog;
mod introspection;
mod keys;
mod list;
pub mod long_double;
mod memory;
mod pubsub;
#[cfg(test)]
mod reference;
mod save;
mod server;
mod set;
mod sort;
mod sorted_set;
mod stream;
mod string;
mod transaction;

use crate::engine::Family;

pub const FAMILIES: &[&Family] = &[
    &bitmap::COMMANDS,
    &client::COMMANDS,
    &connection::COMMANDS,
    &dump::COMMANDS,
    &expiry::COMMANDS,
    &geo::COMMANDS,
    &hash::COMMANDS,
    &hyperloglog::COMMANDS,
    &introspection::COMMANDS,
    &keys::COMMANDS,
    &list::COMMANDS,
    &memory::COMMANDS,
    &pubsub::COMMANDS,
    &save::COMMANDS,
    &server::COMMANDS,
    &set::COMMANDS,
    &sort::COMMANDS,
    &sorted_set::COMMANDS,
    &stream::COMMANDS,
    &string::COMMANDS,
    &transaction::COMMANDS,
    &crate::acl::commands::ACL,
    &crate::acl::commands::AUTH,
    &crate::cluster::commands::COMMANDS,
    &crate::cluster::migrate::COMMANDS,
    &crate::config::commands::CONFIG,
    &crate::scripting::commands::SCRIPTING,
    &crate::migration::COMMANDS,
    &crate::replication::COMMANDS,
    &crate::shutdown::COMMANDS,
    &crate::telemetry::info::COMMANDS,
    &crate::telemetry::LatencyMonitor::COMMANDS,
    &crate::telemetry::Slowlog::COMMANDS,
];
