//! Tests that start real processes and need only this workspace's binaries.
#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod acl;
mod aof;
mod backup;
mod cluster;
mod collections;
mod config;
mod copies;
mod durability;
mod engine;
mod import;
mod isolation;
mod large_collections;
mod layers;
mod limits;
mod local;
mod memory;
mod migration;
mod release;
mod replication;
mod scripting;
mod shard_replication;
mod snapshots;
mod tls;
