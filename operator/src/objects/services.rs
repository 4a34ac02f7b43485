//! The Services.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{Service, ServicePort, ServiceSpec};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use super::{BUS_PORT, Blueprint, CLIENT_PORT, EXTERNAL_PORT};

impl Blueprint {
    pub fn client_service(&self, open: bool) -> Service {
        Service {
            metadata: self.metadata(self.names.client_service()),
            spec: Some(ServiceSpec {
                selector: Some(self.selector(open)),
                ports: Some(vec![port("redis", CLIENT_PORT, CLIENT_PORT)]),
                ..Default::default()
            }),
            status: None,
        }
    }

    /// One Service for clients to start at, and one for each pod.
    pub fn external_services(
        &self,
        pods: impl Iterator<Item = String>,
        open: bool,
    ) -> Vec<Service> {
        let Some(access) = &self.spec.external_access else { return Vec::new() };
        let service = |pod: Option<String>| {
            let target = pod.as_ref().unwrap_or(&self.names.cluster);
            let mut metadata = self.metadata(self.names.external_service(target));
            metadata.annotations = Some(access.annotations.clone());
            // Clients are sent to a new master before its probe has passed.
            let publish_not_ready_addresses = pod.as_ref().map(|_| true);
            let mut selector = self.selector(open);
            selector.extend(pod.map(|pod| ("statefulset.kubernetes.io/pod-name".to_owned(), pod)));
            let spec = ServiceSpec {
                type_: Some(access.service_type.as_str().to_owned()),
                selector: Some(selector),
                publish_not_ready_addresses,
                ports: Some(vec![port("redis", CLIENT_PORT, EXTERNAL_PORT)]),
                ..Default::default()
            };
            Service { metadata, spec: Some(spec), status: None }
        };
        [None].into_iter().chain(pods.map(Some)).map(service).collect()
    }

    /// Until the cluster is `open` it matches no pod, so no client writes to a half-built cluster.
    fn selector(&self, open: bool) -> BTreeMap<String, String> {
        let mut selector = self.names.match_labels();
        if !open {
            selector.insert("slotwise.dev/closed".to_owned(), "until-formed".to_owned());
        }
        selector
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
