//! The Services.

use k8s_openapi::api::core::v1::{Service, ServicePort, ServiceSpec};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use super::{BUS_PORT, Blueprint, CLIENT_PORT};

impl Blueprint {
    /// Until the cluster is `open` it selects no pod, so no client writes to a half-built cluster.
    pub fn client_service(&self, open: bool) -> Service {
        let mut selector = self.names.match_labels();
        if !open {
            selector.insert("slotwise.dev/closed".to_owned(), "until-formed".to_owned());
        }
        Service {
            metadata: self.metadata(self.names.client_service()),
            spec: Some(ServiceSpec {
                selector: Some(selector),
                ports: Some(vec![port("redis", CLIENT_PORT, CLIENT_PORT)]),
                ..Default::default()
            }),
            status: None,
        }
    }

    /// Publishes pods that are not ready, because nodes must find each other to become ready.
    pub fn nodes_service(&self) -> Service {
        Service {
            metadata: self.metadata(self.names.nodes_service()),
            spec: Some(ServiceSpec {
                cluster_ip: Some("None".to_owned()),
                publish_not_ready_addresses: Some(true),
                selector: Some(self.names.match_labels()),
                ports: Some(vec![
                    port("redis", CLIENT_PORT, CLIENT_PORT),
                    port("bus", BUS_PORT, BUS_PORT),
                ]),
                ..Default::default()
            }),
            status: None,
        }
    }
}

fn port(name: &str, port: u16, target: u16) -> ServicePort {
    ServicePort {
        name: Some(name.to_owned()),
        port: port.into(),
        target_port: Some(IntOrString::Int(target.into())),
        protocol: Some("TCP".to_owned()),
        ..Default::default()
    }
}
