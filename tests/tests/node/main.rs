//! Tests that start real processes and need only this workspace's binaries.

mod engine;
mod replication;
