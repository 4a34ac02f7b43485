//! The NetworkPolicy that admits only the cluster's own pods to the bus.

use k8s_openapi::api::networking::v1::{
    NetworkPolicy, NetworkPolicyIngressRule, NetworkPolicyPeer, NetworkPolicyPort,
    NetworkPolicySpec,
};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use super::names::NAME_LABEL;
use super::{BUS_PORT, Blueprint, CLIENT_PORT, EXTERNAL_PORT, METRICS_PORT, matching};

impl Blueprint {
    pub fn network_policy(&self, operator_namespace: &str) -> Option<NetworkPolicy> {
        let mut clients = self.spec.network_policy.as_ref()?.clients.clone();
        if clients.is_empty() {
            clients.push(pods(LabelSelector::default()));
        }
        let label = |key: &str, value: &str| matching([(key.to_owned(), value.to_owned())].into());
        let operator = NetworkPolicyPeer {
            namespace_selector: Some(label("kubernetes.io/metadata.name", operator_namespace)),
            ..pods(label(NAME_LABEL, "slotwise-operator"))
        };
        clients.extend([operator, pods(matching(self.names.job_pod_labels()))]);
        let nodes = matching(self.names.match_labels());
        let mut ingress = vec![
            rule(&[CLIENT_PORT, BUS_PORT], Some(vec![pods(nodes.clone())])),
            rule(&[CLIENT_PORT], Some(clients)),
            rule(&[METRICS_PORT], None),
        ];
        // External traffic arrives from a host's address, so it cannot be filtered by source.
        ingress.extend(self.spec.external_access.as_ref().map(|_| rule(&[EXTERNAL_PORT], None)));
        Some(NetworkPolicy {
            metadata: self.metadata(self.names.nodes_service()),
            spec: Some(NetworkPolicySpec {
                pod_selector: Some(nodes),
                policy_types: Some(vec!["Ingress".to_owned()]),
                ingress: Some(ingress),
                egress: None,
            }),
        })
    }
}

fn pods(selector: LabelSelector) -> NetworkPolicyPeer {
    NetworkPolicyPeer { pod_selector: Some(selector), ..Default::default() }
}

fn rule(ports: &[u16], from: Option<Vec<NetworkPolicyPeer>>) -> NetworkPolicyIngressRule {
    let port = |port: &u16| NetworkPolicyPort {
        port: Some(IntOrString::Int((*port).into())),
        protocol: Some("TCP".to_owned()),
        end_port: None,
    };
    NetworkPolicyIngressRule { ports: Some(ports.iter().map(port).collect()), from }
}
