//! The Kubernetes objects of one cluster, as pure functions of its spec.

mod config;
mod credentials;
mod jobs;
mod names;
mod network_policy;
mod pod;
mod services;
mod shard;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, ObjectMeta, OwnerReference};
use ring::digest::{SHA256, digest};

pub use config::ExternalAddress;
pub use credentials::{
    AclUser, Credentials, DesiredUser, NoRandomness, OPERATOR_USER, PASSWORD_KEY, random_password,
};
pub use names::{ALL_CLUSTERS_SELECTOR, INSTANCE_LABEL, Names, REVISION_ANNOTATION, ROLE_LABEL};
pub use pod::CONTAINER;

use crate::crd::RedisClusterSpec;

pub const CLIENT_PORT: u16 = 6379;
const BUS_PORT: u16 = CLIENT_PORT + 10_000;
const METRICS_PORT: u16 = 9121;
/// Clients on this port are given external addresses. Behind a NodePort their source address does
/// not show that they are external.
const EXTERNAL_PORT: u16 = 6380;
/// The authority, the certificate and its key, as cert-manager names them.
pub const TLS_KEYS: [&str; 3] = ["ca.crt", "tls.crt", "tls.key"];

/// Everything that a cluster's objects are built from.
pub struct Blueprint {
    pub names: Names,
    pub owner: OwnerReference,
    pub spec: RedisClusterSpec,
    /// Used when the spec names no image.
    pub pinned_image: String,
    /// The checked node options, as lines of a redis.conf.
    pub option_lines: String,
    /// Those of the user's options that a node reads only when it starts.
    pub restart_options: BTreeMap<String, String>,
}

impl Blueprint {
    /// For an object that is deleted with the cluster.
    fn metadata(&self, name: String) -> ObjectMeta {
        ObjectMeta { owner_references: Some(vec![self.owner.clone()]), ..self.names.metadata(name) }
    }

    /// For an object that must last as long as the data: volumes outlive the cluster.
    pub fn lasting_metadata(&self, name: String) -> ObjectMeta {
        if self.spec.storage.ephemeral { self.metadata(name) } else { self.names.metadata(name) }
    }
}

/// A short digest that is the same in every release.
pub fn fingerprint(value: &serde_json::Value) -> String {
    let mut sorted = value.clone();
    sorted.sort_all_objects();
    hex::encode(&digest(&SHA256, sorted.to_string().as_bytes()).as_ref()[..8])
}

/// The API server drops empty collections, so sending one would look like a lasting difference.
fn unless_empty<T: Default + PartialEq>(collection: T) -> Option<T> {
    (collection != T::default()).then_some(collection)
}

fn matching(labels: BTreeMap<String, String>) -> LabelSelector {
    LabelSelector { match_labels: Some(labels), match_expressions: None }
}
