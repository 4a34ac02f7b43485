//! Tells each node the address at which clients outside Kubernetes reach it.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Service;
use slotwise_plan::{Member, NodeAction, NodeRef, NodeStep, Observation};

use super::hosts::Hosts;
use super::inventory::Inventory;
use crate::crd::ServiceType;
use crate::objects::{Blueprint, CLIENT_PORT, ExternalAddress};

#[derive(Default)]
pub struct ExternalAddresses {
    /// By pod name.
    pub addresses: BTreeMap<String, ExternalAddress>,
    /// For the nodes that announce something else.
    pub steps: Vec<NodeStep>,
    /// Running pods that outside clients could not yet be sent to.
    pub unreachable: Vec<String>,
}

pub fn observe(
    blueprint: &Blueprint,
    inventory: &Inventory,
    hosts: &Hosts,
    observation: &Observation,
) -> ExternalAddresses {
    let mut external = ExternalAddresses::default();
    let Some(access) = &blueprint.spec.external_access else { return external };
    for member in &observation.members {
        let service = inventory.services.named(&blueprint.names.external_service(&member.name));
        let address = service.and_then(|service| match access.service_type {
            ServiceType::NodePort => node_port(service, member, hosts),
            ServiceType::LoadBalancer => load_balancer(service),
        });
        if let Some(node) = &member.node {
            let options = address.as_ref().map(ExternalAddress::options);
            let is_announced = |options: &BTreeMap<_, _>| {
                options.iter().all(|(name, value)| node.options.get(name) == Some(value))
            };
            if !options.as_ref().is_some_and(is_announced) {
                external.unreachable.push(member.name.clone());
                let node = NodeRef { member: member.id, id: node.id };
                external.steps.extend(
                    options
                        .map(|options| NodeStep { node, action: NodeAction::Configure(options) }),
                );
            }
        }
        external.addresses.extend(address.map(|address| (member.name.clone(), address)));
    }
    external
}

/// The pod's own host, so that the address fails only when the pod does.
fn node_port(service: &Service, member: &Member, hosts: &Hosts) -> Option<ExternalAddress> {
    let port = service.spec.as_ref()?.ports.as_ref()?.first()?.node_port?.try_into().ok()?;
    let host = hosts.get(member.pod.as_ref()?.host.as_ref()?)?.address()?;
    Some(ExternalAddress { host, port })
}

fn load_balancer(service: &Service) -> Option<ExternalAddress> {
    let ingress = service.status.as_ref()?.load_balancer.as_ref()?.ingress.as_ref()?.first()?;
    Some(ExternalAddress {
        host: ingress.hostname.clone().or(ingress.ip.clone())?,
        port: CLIENT_PORT,
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_load_balancer_has_an_address_only_once_the_cloud_reports_one() {
        let host = |ingress| {
            let service = json!({"status": {"loadBalancer": {"ingress": ingress}}});
            load_balancer(&serde_json::from_value(service).unwrap()).map(|address| address.host)
        };
        assert_eq!(host(json!([])), None);
        assert_eq!(host(json!([{"ip": "192.0.2.7"}])).as_deref(), Some("192.0.2.7"));
        assert_eq!(host(json!([{"hostname": "lb.example"}])).as_deref(), Some("lb.example"));
    }
}
