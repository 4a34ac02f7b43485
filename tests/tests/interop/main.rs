//! Tests against Redis, Valkey, and their clients and tools.
#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod acl;
mod clients;
mod config;
mod differential;
mod files;
mod harness;
mod import;
mod lua;
mod mixed_cluster;
mod rdb_samples;
mod redis_cli;
mod released;
mod replication;
mod s3;
mod syncs;
