//! A shard's StatefulSet and disruption budget.

use k8s_openapi::api::apps::v1::{StatefulSet, StatefulSetSpec, StatefulSetUpdateStrategy};
use k8s_openapi::api::core::v1::{
    PersistentVolumeClaim, PersistentVolumeClaimSpec, VolumeResourceRequirements,
};
use k8s_openapi::api::policy::v1::{PodDisruptionBudget, PodDisruptionBudgetSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use slotwise_plan::ShardIndex;

use super::names::DATA_VOLUME;
use super::{Blueprint, matching};

impl Blueprint {
    pub fn stateful_set(&self, shard: ShardIndex, size: u32) -> StatefulSet {
        StatefulSet {
            metadata: self.shard_metadata(shard),
            spec: Some(StatefulSetSpec {
                replicas: Some(size.try_into().unwrap_or(i32::MAX)),
                service_name: Some(self.names.nodes_service()),
                selector: matching(self.names.shard_labels(shard)),
                // Only the operator knows which pod is the master, so it does the rolling.
                update_strategy: Some(StatefulSetUpdateStrategy {
                    type_: Some("OnDelete".to_owned()),
                    rolling_update: None,
                }),
                pod_management_policy: Some("Parallel".to_owned()),
                template: self.pod_template(shard),
                volume_claim_templates: (!self.spec.storage.ephemeral).then(|| vec![self.claim()]),
                ..Default::default()
            }),
            status: None,
        }
    }

    /// One pod at a time; none, if the shard's only copy would end with its pod.
    pub fn disruption_budget(&self, shard: ShardIndex, size: u32) -> PodDisruptionBudget {
        let only_copy = self.spec.storage.ephemeral && size <= 1;
        PodDisruptionBudget {
            metadata: self.shard_metadata(shard),
            spec: Some(PodDisruptionBudgetSpec {
                selector: Some(matching(self.names.shard_labels(shard))),
                max_unavailable: Some(IntOrString::Int(if only_copy { 0 } else { 1 })),
                ..Default::default()
            }),
            status: None,
        }
    }

    /// Claims also get the labels of the StatefulSet's selector.
    fn claim(&self) -> PersistentVolumeClaim {
        let storage = &self.spec.storage;
        PersistentVolumeClaim {
            metadata: ObjectMeta { name: Some(DATA_VOLUME.to_owned()), ..Default::default() },
            spec: Some(PersistentVolumeClaimSpec {
                access_modes: Some(vec!["ReadWriteOnce".to_owned()]),
                storage_class_name: storage.storage_class_name.clone(),
                resources: Some(VolumeResourceRequirements {
                    requests: Some([("storage".to_owned(), (&storage.size).into())].into()),
                    limits: None,
                }),
                ..Default::default()
            }),
            status: None,
        }
    }

    fn shard_metadata(&self, shard: ShardIndex) -> ObjectMeta {
        let mut metadata = self.metadata(self.names.shard(shard));
        metadata.labels.get_or_insert_default().extend(self.names.shard_labels(shard));
        metadata
    }
}
