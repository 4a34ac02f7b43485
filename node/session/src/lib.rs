//! One client's connection: bytes in, and replies out in order, once they may be shown.

mod connection;
mod socket;

pub use connection::{Accepted, serve};
use slotwise_engine::Engine;
use slotwise_persistence::Aof;
use slotwise_replication::Gate;

/// What runs a connection's requests, and what its replies wait for.
pub struct Backend {
    pub engine: &'static Engine,
    pub aof: &'static Aof,
    pub gate: &'static Gate,
}
