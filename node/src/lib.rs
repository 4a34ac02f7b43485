//! A Redis Cluster server that is safe in a pod without help.

pub mod config;
pub mod glob;
pub mod tls;
