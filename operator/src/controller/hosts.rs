//! Kubernetes' Nodes, called hosts here because a node is a server: their zones and readiness.

use std::sync::Arc;

use futures::StreamExt;
use k8s_openapi::api::core::v1::{Node, NodeStatus};
use kube::runtime::reflector::{self, ObjectRef, Store};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, ResourceExt};
use tracing::warn;

const ZONE_LABEL: &str = "topology.kubernetes.io/zone";

pub struct Hosts(Store<Node>);

pub struct Host(Arc<Node>);

impl Hosts {
    /// Returns once every host is known.
    pub async fn watch(client: Client) -> anyhow::Result<Self> {
        let (store, writer) = reflector::store();
        let events = watcher(Api::all(client), watcher::Config::default().page_size(100))
            .default_backoff()
            .modify(trim)
            .reflect(writer);
        tokio::spawn(events.for_each(|event| async move {
            if let Err(error) = event {
                warn!(%error, "cannot watch Nodes");
            }
        }));
        store.wait_until_ready().await?;
        Ok(Self(store))
    }

    pub fn get(&self, name: &str) -> Option<Host> {
        self.0.get(&ObjectRef::new(name)).map(Host)
    }
}

/// A large Kubernetes has thousands of hosts, each with a long list of images.
fn trim(node: &mut Node) {
    node.metadata.managed_fields = None;
    node.metadata.annotations = None;
    node.labels_mut().retain(|key, _| key == ZONE_LABEL);
    let NodeStatus { mut conditions, addresses, .. } = node.status.take().unwrap_or_default();
    conditions.iter_mut().for_each(|all| all.retain(|condition| condition.type_ == "Ready"));
    node.status = Some(NodeStatus { conditions, addresses, ..Default::default() });
}

impl Host {
    pub fn zone(&self) -> Option<String> {
        self.0.labels().get(ZONE_LABEL).cloned()
    }

    pub fn is_ready(&self) -> bool {
        let mut conditions =
            self.0.status.iter().flat_map(|status| status.conditions.iter().flatten());
        conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True")
    }

    /// Its public address, or failing that its private one.
    pub fn address(&self) -> Option<String> {
        let addresses = self.0.status.as_ref()?.addresses.as_ref()?;
        let of_type = |wanted: &str| addresses.iter().find(|address| address.type_ == wanted);
        of_type("ExternalIP").or(of_type("InternalIP")).map(|address| address.address.clone())
    }

    pub fn is_cordoned(&self) -> bool {
        self.0.spec.as_ref().is_some_and(|spec| spec.unschedulable == Some(true))
    }
}
