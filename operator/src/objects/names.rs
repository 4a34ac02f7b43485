//! The names and labels that users' scripts and dashboards rely on.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use slotwise_plan::{MemberId, ShardIndex};

pub(super) const NAME_LABEL: &str = "app.kubernetes.io/name";
const MANAGER_LABEL: &str = "app.kubernetes.io/managed-by";
const SHARD_LABEL: &str = "slotwise.dev/shard";
pub const INSTANCE_LABEL: &str = "app.kubernetes.io/instance";
pub const ROLE_LABEL: &str = "slotwise.dev/role";
/// On a pod: the fingerprint of what the user had set when its template was written.
pub const REVISION_ANNOTATION: &str = "slotwise.dev/revision";
/// Selects the objects of every cluster.
pub const ALL_CLUSTERS_SELECTOR: &str = "app.kubernetes.io/name=slotwise";

pub(super) const DATA_VOLUME: &str = "data";

/// Identifies a cluster, and names its objects.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Names {
    pub namespace: String,
    pub cluster: String,
}

impl Names {
    pub fn client_service(&self) -> String {
        self.cluster.clone()
    }

    pub fn nodes_service(&self) -> String {
        format!("{}-nodes", self.cluster)
    }

    /// Pods' resolvers complete it, so the cluster's DNS domain need not be known.
    pub fn nodes_domain(&self) -> String {
        format!("{}.{}.svc", self.nodes_service(), self.namespace)
    }

    pub fn client_domain(&self) -> String {
        format!("{}.{}.svc", self.client_service(), self.namespace)
    }

    pub fn pod_domain(&self, pod: &str) -> String {
        format!("{pod}.{}", self.nodes_domain())
    }

    /// For one pod or, given the cluster's name, for any.
    pub fn external_service(&self, target: &str) -> String {
        format!("{target}-external")
    }

    pub fn backup(&self) -> String {
        format!("{}-backup", self.cluster)
    }

    pub fn restore(&self) -> String {
        format!("{}-restore", self.cluster)
    }

    pub fn config(&self) -> String {
        format!("{}-config", self.cluster)
    }

    pub fn facts(&self) -> String {
        format!("{}-facts", self.cluster)
    }

    pub fn auth_secret(&self) -> String {
        format!("{}-auth", self.cluster)
    }

    pub fn internal_secret(&self) -> String {
        format!("{}-internal", self.cluster)
    }

    pub fn shard(&self, shard: ShardIndex) -> String {
        format!("{}-shard-{shard}", self.cluster)
    }

    pub fn pod(&self, member: MemberId) -> String {
        format!("{}-{}", self.shard(member.shard), member.ordinal)
    }

    pub fn claim(&self, member: MemberId) -> String {
        format!("{DATA_VOLUME}-{}", self.pod(member))
    }

    pub fn shard_of(&self, stateful_set: &str) -> Option<ShardIndex> {
        let shard = stateful_set.rsplit_once('-')?.1.parse().ok()?;
        (self.shard(shard) == stateful_set).then_some(shard)
    }

    pub fn member_of_pod(&self, pod: &str) -> Option<MemberId> {
        let member = pod.strip_prefix(&self.cluster)?.strip_prefix('-')?.parse().ok()?;
        (self.pod(member) == pod).then_some(member)
    }

    pub fn member_of_claim(&self, claim: &str) -> Option<MemberId> {
        self.member_of_pod(claim.strip_prefix(DATA_VOLUME)?.strip_prefix('-')?)
    }

    /// Selects this cluster's objects.
    pub fn selector(&self) -> String {
        format!("{ALL_CLUSTERS_SELECTOR},{INSTANCE_LABEL}={}", self.cluster)
    }

    pub fn masters_selector(&self) -> String {
        format!("{},{ROLE_LABEL}=master", self.selector())
    }

    /// Whether an object with one of this cluster's names is really this cluster's.
    pub fn owns(&self, metadata: &ObjectMeta) -> bool {
        let labels = metadata.labels.as_ref();
        self.match_labels()
            .iter()
            .all(|(key, value)| labels.and_then(|l| l.get(key)) == Some(value))
    }

    pub fn match_labels(&self) -> BTreeMap<String, String> {
        [(NAME_LABEL.into(), "slotwise".into()), (INSTANCE_LABEL.into(), self.cluster.clone())]
            .into()
    }

    /// Not those of the nodes, which Services and PodMonitors select.
    pub(super) fn job_pod_labels(&self) -> BTreeMap<String, String> {
        let mut labels = self.match_labels();
        labels.insert(NAME_LABEL.into(), "slotwise-transfer".into());
        labels
    }

    pub(super) fn shard_labels(&self, shard: ShardIndex) -> BTreeMap<String, String> {
        let mut labels = self.match_labels();
        labels.insert(SHARD_LABEL.into(), shard.to_string());
        labels
    }

    pub(super) fn metadata(&self, name: String) -> ObjectMeta {
        let mut labels = self.match_labels();
        labels.insert(MANAGER_LABEL.into(), "slotwise-operator".into());
        ObjectMeta {
            name: Some(name),
            namespace: Some(self.namespace.clone()),
            labels: Some(labels),
            ..Default::default()
        }
    }
}
