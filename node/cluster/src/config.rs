//! The options that shape the protocol.

use crate::{Address, Millis};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ClusterConfig {
    /// The announced ports, and `cluster-announce-ip` if it is set.
    pub address: Address,
    pub hostname: Option<String>,
    pub human_name: Option<String>,
    /// How clients outside the cluster's network reach this node. Passed to peers as it is.
    pub external_address: Option<String>,
    pub node_timeout: Millis,
    pub require_full_coverage: bool,
    pub replica_validity_factor: u64,
    pub repl_ping_replica_period: Millis,
    pub replica_no_failover: bool,
    pub migration_barrier: usize,
    pub allow_replica_migration: bool,
    pub fast_failover: bool,
    pub durability: Durability,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Durability {
    #[default]
    Async,
    Replicated,
}

impl Default for ClusterConfig {
    fn default() -> Self {
        Self {
            address: Address { ip: None, port: 6379, secondary_port: 0, bus_port: 16_379 },
            hostname: None,
            human_name: None,
            external_address: None,
            node_timeout: 15_000,
            require_full_coverage: true,
            replica_validity_factor: 10,
            repl_ping_replica_period: 10_000,
            replica_no_failover: false,
            migration_barrier: 1,
            allow_replica_migration: true,
            fast_failover: true,
            durability: Durability::Async,
        }
    }
}
