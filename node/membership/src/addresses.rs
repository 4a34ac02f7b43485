//! The addresses that a client is given, which depend on how it came in.

use std::borrow::Cow;

use slotwise_cluster::{Address, NodeView};
use slotwise_config::{Config, EndpointType};
use slotwise_engine::Client;

#[derive(Clone, Copy)]
pub struct Addressing<'a> {
    config: &'a Config,
    external: bool,
    pub tls: bool,
}

pub struct Endpoint<'a> {
    /// `None` tells the client to reuse the host that it is connected to.
    pub host: Option<Cow<'a, str>>,
    pub port: u16,
}

/// Everything that a client may be told about where one node is.
pub struct Location<'a> {
    /// Empty while the node does not know its own.
    pub ip: Cow<'a, str>,
    pub hostname: Option<&'a str>,
    pub preferred: EndpointType,
    /// Of the kind that the client uses.
    pub port: u16,
    /// Of the other kind, or 0.
    pub other_port: u16,
}

impl<'a> Addressing<'a> {
    pub fn of(config: &'a Config, client: &Client) -> Self {
        Self { config, external: client.external, tls: client.handle.endpoints.tls }
    }

    pub fn locate(self, node: &NodeView) -> Location<'_> {
        if let Some((host, port)) = external_address(node).filter(|_| self.external) {
            let preferred = EndpointType::Ip;
            return Location { ip: host.into(), hostname: None, preferred, port, other_port: 0 };
        }
        let address = node.info.address;
        let port = client_port(address, self.config, self.tls);
        Location {
            ip: address.ip.map(|ip| ip.to_string()).unwrap_or_default().into(),
            hostname: node.info.hostname.as_deref(),
            preferred: self.config.cluster_preferred_endpoint_type,
            port,
            other_port: if port == address.port { address.secondary_port } else { address.port },
        }
    }

    pub fn endpoint(self, node: &NodeView) -> Endpoint<'_> {
        self.locate(node).endpoint()
    }
}

impl<'a> Location<'a> {
    pub fn endpoint(&self) -> Endpoint<'a> {
        let host = match self.preferred {
            EndpointType::Ip => Some(self.ip.clone()),
            EndpointType::Hostname => Some(self.hostname.unwrap_or("?").into()),
            EndpointType::UnknownEndpoint => None,
        };
        Endpoint { host, port: self.port }
    }
}

/// The port of the wanted kind, or the only one that the node announces.
pub fn client_port(address: Address, config: &Config, tls: bool) -> u16 {
    let wants_primary = tls == config.tls_cluster || address.secondary_port == 0;
    if wants_primary { address.port } else { address.secondary_port }
}

fn external_address(node: &NodeView) -> Option<(&str, u16)> {
    let (host, port) = node.external_address.as_ref()?.rsplit_once(':')?;
    let port = port.parse().ok().filter(|&port| port != 0)?;
    slotwise_cluster::nodes_conf::is_safe_name(host).then_some((host, port))
}
