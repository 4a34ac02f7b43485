//! What the operator reports. Nothing is decided from it: the nodes are the source of truth.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The cluster as last observed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RedisClusterStatus {
    /// The `metadata.generation` that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// The number of masters that own slots.
    #[serde(default)]
    pub replicas: u32,
    /// Selects the masters' pods, for autoscalers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<String>,
    /// Ready pods out of those wanted, such as `5/6`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pods: Option<String>,
    /// How many of the 16,384 slots are served.
    #[serde(default)]
    pub slots: u32,
    /// Each shard's master and slots.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shards: Vec<ShardStatus>,
    /// Present while slots are moving.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reshard: Option<ReshardStatus>,
    /// Present with `spec.backup`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<BackupStatus>,
    /// `Available`: every slot is served. `Ready`: the cluster also matches the spec; when false, it
    /// says what is being done or what you must do. `Degraded`: a shard lacks a synced replica, or
    /// its copies share a host.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ShardStatus {
    /// The N of StatefulSet `NAME-shard-N`.
    pub index: u32,
    /// The pod that is its master.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub master: Option<String>,
    /// Its slots, as ranges.
    // Left out when empty: some API servers read an empty string in a merge patch as null.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub slots: String,
    /// How many slots that is.
    pub slot_count: u32,
    /// How many of its replicas are in sync.
    pub synced_replicas: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ReshardStatus {
    /// Slots moved so far.
    pub slots_moved: u32,
    /// Slots to move in all.
    pub slots_total: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BackupStatus {
    /// When a backup was last completed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_success_time: Option<Time>,
    /// When a backup's Job last gave up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_failure_time: Option<Time>,
}
