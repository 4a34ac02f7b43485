//! The commands that need only the engine. Each family's rows stand beside their handlers.

mod acl;
mod bitmap;
mod client;
mod collection;
mod config;
mod connection;
mod dump;
mod expiry;
mod geo;
mod hash;
mod hyperloglog;
mod introspection;
mod keys;
mod latency;
mod list;
mod long_double;
mod memory;
mod pubsub;
mod server;
mod set;
mod slowlog;
mod sort;
mod sorted_set;
mod stream;
mod string;
mod transaction;

use slotwise_engine::Family;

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
    &acl::ACL,
    &acl::AUTH,
    &config::CONFIG,
    &latency::COMMANDS,
    &slowlog::COMMANDS,
    &server::COMMANDS,
    &set::COMMANDS,
    &sort::COMMANDS,
    &sorted_set::COMMANDS,
    &stream::COMMANDS,
    &string::COMMANDS,
    &transaction::COMMANDS,
];
