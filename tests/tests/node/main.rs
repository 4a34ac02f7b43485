//! Tests that start real processes and need only this workspace's binaries.
#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod aof;
mod backup;
mod cluster;
mod collections;
mod copies;
mod engine;
mod import;
mod large_collections;
mod replication;
mod shard_replication;
mod snapshots;
