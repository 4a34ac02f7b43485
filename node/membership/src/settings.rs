//! The node's options, as the state machine wants them.

use std::time::Duration;

use slotwise_cluster::nodes_conf::PrimaryPort;
use slotwise_cluster::{Address, ClusterCommand, Durability, Millis};
use slotwise_config as config;
use slotwise_config::Config;

use crate::requests::BusSender;
use crate::secret::BusSecrets;
use crate::seeds;

pub const BUS_PORT_OFFSET: u16 = 10_000;

pub fn primary_port(config: &Config) -> PrimaryPort {
    if config.tls_cluster { PrimaryPort::Tls } else { PrimaryPort::Plain }
}

/// The port that the bus listens on.
pub fn bus_port(config: &Config) -> Result<u16, String> {
    let (name, port) =
        if config.tls_cluster { ("tls-port", config.tls_port) } else { ("port", config.port) };
    if port == 0 {
        return Err(format!(
            "{name} must not be 0 in a cluster whose tls-cluster is {}",
            if config.tls_cluster { "yes" } else { "no" }
        ));
    }
    if config.cluster_port != 0 {
        return Ok(config.cluster_port);
    }
    port.checked_add(BUS_PORT_OFFSET).ok_or_else(|| {
        format!("the bus listens on {name} + 10000, so {name} must be at most 55535; or set cluster-port")
    })
}

pub fn read_secrets(config: &Config) -> Result<Option<BusSecrets>, String> {
    let read = |path| BusSecrets::read(&config.in_dir(path)).map_err(|error| error.to_string());
    config.cluster_secret_file.as_ref().map(read).transpose()
}

pub fn protocol(config: &Config) -> Result<slotwise_cluster::ClusterConfig, String> {
    if let Some(seed) = config.cluster_seeds.iter().find(|seed| seeds::split(seed).is_none()) {
        return Err(format!("cluster-seeds: {seed:?} is neither NAME nor NAME:BUS-PORT"));
    }
    Ok(slotwise_cluster::ClusterConfig {
        address: announced_address(config)?,
        hostname: config.cluster_announce_hostname.clone(),
        human_name: config.cluster_announce_human_nodename.clone(),
        external_address: external_address(config)?,
        node_timeout: millis(config.cluster_node_timeout),
        require_full_coverage: config.cluster_require_full_coverage,
        replica_validity_factor: config.cluster_replica_validity_factor.into(),
        repl_ping_replica_period: millis(config.repl_ping_replica_period),
        replica_no_failover: config.cluster_replica_no_failover,
        migration_barrier: config.cluster_migration_barrier,
        allow_replica_migration: config.cluster_allow_replica_migration,
        fast_failover: config.cluster_fast_failover,
        durability: match config.durability {
            config::Durability::Async => Durability::Async,
            config::Durability::Replicated => Durability::Replicated,
        },
    })
}

/// Runs inside `CONFIG SET`, which an error vetoes.
pub fn reconfigure(bus: &BusSender, old: &Config, new: &Config) -> Result<(), String> {
    if new.cluster_secret_file != old.cluster_secret_file {
        read_secrets(new)?;
    }
    let wanted = protocol(new)?;
    if protocol(old).as_ref() != Ok(&wanted) {
        let command = ClusterCommand::Configure(Box::new(wanted));
        bus.command_blocking(command).map_err(|error| error.to_string())?;
    }
    Ok(())
}

fn announced_address(config: &Config) -> Result<Address, String> {
    let ip = config.cluster_announce_ip.as_ref().map(|ip| {
        ip.parse().map_err(|_| {
            format!(
                "cluster-announce-ip: {ip:?} is not an IP address; for a name, set \
                 cluster-announce-hostname and cluster-preferred-endpoint-type hostname"
            )
        })
    });
    let plain = announced(config.cluster_announce_port, config.port);
    let tls = announced(config.cluster_announce_tls_port, config.tls_port);
    let (port, secondary_port) = if config.tls_cluster { (tls, plain) } else { (plain, tls) };
    let bus_port = announced(config.cluster_announce_bus_port, bus_port(config)?);
    Ok(Address { ip: ip.transpose()?, port, secondary_port, bus_port })
}

fn external_address(config: &Config) -> Result<Option<String>, String> {
    let Some(host) = &config.cluster_announce_external_host else { return Ok(None) };
    match announced(config.cluster_announce_external_port, config.external_port) {
        0 => Err(
            "cluster-announce-external-host needs cluster-announce-external-port or external-port"
                .into(),
        ),
        port => Ok(Some(format!("{host}:{port}"))),
    }
}

fn announced(given: u16, listening: u16) -> u16 {
    if given == 0 { listening } else { given }
}

/// Capped at decades, so that sums and multiples of it cannot overflow.
fn millis(time: Duration) -> Millis {
    slotwise_engine::clock::millis(time).min(1 << 40)
}
