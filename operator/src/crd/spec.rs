//! What the user asks for.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use k8s_openapi::api::core::v1::{Affinity, LocalObjectReference, PodSecurityContext, Toleration};
use kube::CustomResource;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::{
    Backup, Bootstrap, Durability, ExternalAccess, MAX_MASTERS, MAX_REPLICAS_PER_MASTER,
    NetworkPolicySpec, Quantity, RedisClusterStatus, Tls, UserSpec,
};

/// The cluster that is wanted. Every field is optional.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "slotwise.dev",
    version = "v1alpha1",
    kind = "RedisCluster",
    shortname = "rdc",
    namespaced,
    status = "RedisClusterStatus",
    doc = "A Redis Cluster served by Slotwise nodes: masters that share the 16,384 slots, each with its replicas.",
    scale(
        spec_replicas_path = ".spec.replicas",
        status_replicas_path = ".status.replicas",
        label_selector_path = ".status.selector"
    )
)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
pub struct RedisClusterSpec {
    /// The number of masters, which `kubectl scale` changes. Slots move while clients keep working.
    #[schemars(range(min = 1, max = MAX_MASTERS))]
    pub replicas: u32,
    /// The number of replicas that follow each master.
    #[schemars(range(min = 0, max = MAX_REPLICAS_PER_MASTER))]
    pub replicas_per_master: u32,
    /// The nodes' image. Default: the operator's image when the cluster was created.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1), pattern(r"^\S+$"))]
    pub image: Option<String>,
    /// Each node's CPU and memory. `maxmemory` and `threads` follow each running pod's own limits,
    /// unless `config` sets them.
    #[serde(skip_serializing_if = "is_default")]
    pub resources: Resources,
    /// Where nodes keep their data. Default: a volume for each pod, with the AOF on.
    #[serde(skip_serializing_if = "is_default")]
    pub storage: Storage,
    /// Node options by their redis.conf names, as strings, numbers or booleans. An option that can
    /// change live does so with no restart; removing one restores its default.
    #[serde(skip_serializing_if = "is_default")]
    pub config: BTreeMap<String, OptionValue>,
    /// `replicated` acknowledges a write only once every in-sync replica has it, so that a failover
    /// loses none. It can change on a running cluster. Default: `async`, as in Redis.
    #[serde(skip_serializing_if = "is_default")]
    pub durability: Durability,
    /// How clients authenticate. Default: with the generated password in Secret `NAME-auth`.
    #[serde(skip_serializing_if = "is_default")]
    pub auth: Auth,
    /// Encrypts clients' connections, replication and the bus. It can be set only when the cluster is created.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,
    /// Creates a NetworkPolicy that admits only the cluster's own pods to the bus. `{}` turns it on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub network_policy: Option<NetworkPolicySpec>,
    /// Gives each pod an address outside Kubernetes. Clients start at Service `NAME-external`.
    /// Adding or removing it replaces the pods one at a time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub external_access: Option<ExternalAccess>,
    /// Takes backups through CronJob `NAME-backup`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<Backup>,
    /// Fills a new cluster before clients are let in. It runs once, and never over existing data.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bootstrap: Option<Bootstrap>,
    /// Scheduling and metadata of the nodes' pods. A change replaces the pods one at a time.
    #[serde(skip_serializing_if = "is_default")]
    pub pod_options: PodOptions,
    /// Stops the operator from changing the cluster. Nodes still fail over, and the status and
    /// the pods' role labels still follow them.
    #[serde(skip_serializing_if = "is_default")]
    pub paused: bool,
}

impl Default for RedisClusterSpec {
    fn default() -> Self {
        Self {
            replicas: 3,
            replicas_per_master: 1,
            image: None,
            resources: Resources::default(),
            storage: Storage::default(),
            config: BTreeMap::new(),
            durability: Durability::default(),
            auth: Auth::default(),
            tls: None,
            network_policy: None,
            external_access: None,
            backup: None,
            bootstrap: None,
            pod_options: PodOptions::default(),
            paused: false,
        }
    }
}

impl RedisClusterSpec {
    /// `config`, with its values as the node reads them.
    pub fn node_options(&self) -> BTreeMap<String, String> {
        self.config.iter().map(|(name, value)| (name.clone(), value.to_string())).collect()
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Resources {
    /// What the scheduler reserves for each node, such as `{cpu: 500m, memory: 1Gi}`.
    #[serde(skip_serializing_if = "is_default")]
    pub requests: BTreeMap<String, Quantity>,
    /// The most that each node may use, such as `{memory: 1Gi}`.
    #[serde(skip_serializing_if = "is_default")]
    pub limits: BTreeMap<String, Quantity>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
pub struct Storage {
    /// The size of each pod's volume. It can grow, where the storage class allows, but not shrink.
    pub size: Quantity,
    /// The volumes' storage class. Default: the Kubernetes cluster's. It cannot change later.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub storage_class_name: Option<String>,
    /// Keeps data in memory only, with no volumes: a shard that loses all its pods comes back
    /// empty. It cannot change later.
    pub ephemeral: bool,
}

impl Default for Storage {
    fn default() -> Self {
        Self { size: Quantity::from("1Gi"), storage_class_name: None, ephemeral: false }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
pub struct Auth {
    /// Whether the `default` user needs a password.
    pub enabled: bool,
    /// A Secret of your own, with the `default` user's password under the key `password`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub secret_name: Option<String>,
    /// How long a password keeps working after its Secret has changed.
    #[schemars(range(min = 0, max = 2_592_000))]
    pub grace_period_seconds: u32,
    /// Further users. Users that are created on the nodes by other means do not last.
    #[serde(skip_serializing_if = "is_default")]
    pub users: Vec<UserSpec>,
}

impl Default for Auth {
    fn default() -> Self {
        Self { enabled: true, secret_name: None, grace_period_seconds: 3600, users: Vec::new() }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
pub struct PodOptions {
    /// Further labels. The operator's own cannot be replaced.
    #[serde(skip_serializing_if = "is_default")]
    pub labels: BTreeMap<String, String>,
    /// Further annotations. Changing one is the way to restart every pod in turn.
    #[serde(skip_serializing_if = "is_default")]
    pub annotations: BTreeMap<String, String>,
    /// Labels that a host must have.
    #[serde(skip_serializing_if = "is_default")]
    pub node_selector: BTreeMap<String, String>,
    /// Taints that the pods tolerate, as in a Pod.
    #[serde(skip_serializing_if = "is_default")]
    pub tolerations: Vec<Toleration>,
    /// Affinity, as in a Pod. Unless it has `podAntiAffinity`, a shard's pods prefer different
    /// hosts and zones.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub affinity: Option<Affinity>,
    /// The pods' PriorityClass.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority_class_name: Option<String>,
    /// Secrets for pulling the image, as in a Pod.
    #[serde(skip_serializing_if = "is_default")]
    pub image_pull_secrets: Vec<LocalObjectReference>,
    /// Replaces the pods' security context, as in a Pod: for platforms that assign user IDs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub security_context: Option<PodSecurityContext>,
}

/// A node option's value. It displays as the node reads it: YAML turns `yes` into a boolean.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum OptionValue {
    Boolean(bool),
    Number(serde_json::Number),
    Text(String),
    /// Kept, so that validation can refuse it by name.
    Nested(serde_json::Value),
}

impl fmt::Display for OptionValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Boolean(true) => f.write_str("yes"),
            Self::Boolean(false) => f.write_str("no"),
            Self::Number(number) => number.fmt(f),
            Self::Text(text) => f.write_str(text),
            Self::Nested(value) => value.fmt(f),
        }
    }
}

impl JsonSchema for OptionValue {
    fn schema_name() -> Cow<'static, str> {
        "OptionValue".into()
    }

    // A structural schema has no way to say "one of three scalar types".
    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "x-kubernetes-preserve-unknown-fields": true })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spec(yaml: &str) -> Result<RedisClusterSpec, serde_yaml::Error> {
        serde_yaml::from_str(yaml)
    }

    #[test]
    fn an_empty_spec_is_three_masters_with_a_replica_a_volume_and_a_password() {
        let spec = spec("{}").unwrap();
        assert_eq!((spec.replicas, spec.replicas_per_master), (3, 1));
        assert_eq!(spec.storage.size.whole_units(), Ok(1 << 30));
        assert!(spec.auth.enabled && !spec.storage.ephemeral);
    }

    #[test]
    fn option_values_read_as_the_node_wants_them() {
        let config =
            spec("config: {a: true, b: false, c: 12, d: 1.5, e: allkeys-lru}").unwrap().config;
        let values: Vec<String> = config.values().map(ToString::to_string).collect();
        assert_eq!(values, ["yes", "no", "12", "1.5", "allkeys-lru"]);
    }

    #[test]
    fn a_misspelt_field_is_an_error() {
        assert!(spec("replica: 5").unwrap_err().to_string().contains("unknown field `replica`"));
    }
}
