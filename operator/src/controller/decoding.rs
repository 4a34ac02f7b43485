//! A RedisCluster as the watch delivers it.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::Resource;
use kube::core::DeserializeGuard;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::crd::{RedisCluster, RedisClusterSpec, RedisClusterStatus};

/// One object that cannot be decoded must not stall the watch on the others.
pub type WatchedCluster = DeserializeGuard<DecodedCluster>;

/// A `RedisCluster`, except that a failure to decode its spec names the field.
#[derive(Clone, Debug, Deserialize, Resource)]
#[resource(inherit = RedisCluster)]
pub struct DecodedCluster {
    metadata: ObjectMeta,
    #[serde(deserialize_with = "naming_the_field")]
    pub spec: RedisClusterSpec,
    pub status: Option<RedisClusterStatus>,
}

fn naming_the_field<'de, D: Deserializer<'de>>(spec: D) -> Result<RedisClusterSpec, D::Error> {
    serde_path_to_error::deserialize(spec)
        .map_err(|error| D::Error::custom(format!("spec.{error}")))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_spec_that_cannot_be_decoded_is_refused_by_field() {
        let spec = json!({"podOptions": {"tolerations": [{"tolerationSeconds": "soon"}]}});
        let object = json!({"metadata": {"name": "demo"}, "spec": spec});
        let error = serde_json::from_value::<WatchedCluster>(object).unwrap().0.unwrap_err().error;
        assert!(error.starts_with("spec.podOptions.tolerations[0].tolerationSeconds: "), "{error}");
    }
}
