//! Tests against Redis, Valkey, and their clients and tools.
#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod differential;
mod harness;
mod replication;
