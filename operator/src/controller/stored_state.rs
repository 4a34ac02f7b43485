//! ConfigMap `NAME-facts`: what neither the nodes nor the spec can say. It lasts as long as the data.

use k8s_openapi::api::core::v1::ConfigMap;
use serde::{Deserialize, Serialize};
use serde_json::json;
use slotwise_plan::Facts;

use super::Error;
use super::api::{ClusterApi, ObjectKind};
use super::inventory::Inventory;
use crate::crd::RedisClusterSpec;
use crate::objects::Blueprint;

const KEY: &str = "facts.json";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct StoredState {
    /// The RedisCluster that wrote this. Another may since have taken its name.
    pub cluster_uid: String,
    pub pinned_image: String,
    /// The last spec that was accepted. It stays in force while a newer one is refused.
    pub spec: RedisClusterSpec,
    pub facts: Facts,
}

impl StoredState {
    /// `None` for a new cluster, also when an earlier one of its name left only this ConfigMap.
    pub fn read(
        api: &ClusterApi,
        inventory: &Inventory,
        cluster_uid: &str,
    ) -> Result<Option<Self>, Error> {
        let name = api.names.facts();
        let Some(stored) = inventory.config_maps.named(&name) else { return Ok(None) };
        let text = stored.data.as_ref().and_then(|data| data.get(KEY)).map_or("", String::as_str);
        let state: Self = serde_json::from_str(text).map_err(|error| Error::Damaged {
            object: api.describe(ObjectKind::ConfigMap, &name),
            problem: error.to_string(),
        })?;
        let holds_data = !inventory.pods.is_empty() || !inventory.claims.is_empty();
        Ok((state.cluster_uid == cluster_uid || holds_data).then_some(state))
    }

    /// Fails if the ConfigMap has changed since `inventory` listed it.
    pub async fn write(
        &self,
        api: &ClusterApi<'_>,
        inventory: &Inventory,
        blueprint: &Blueprint,
    ) -> Result<(), Error> {
        let name = api.names.facts();
        let stored = inventory.config_maps.named(&name);
        if stored.is_none() {
            api.check_name_is_free(ObjectKind::ConfigMap, &name).await?;
        }
        let mut object = ConfigMap {
            metadata: blueprint.lasting_metadata(name),
            data: Some([(KEY.to_owned(), format!("{:#}", json!(self)))].into()),
            ..Default::default()
        };
        object.metadata.resource_version =
            stored.and_then(|stored| stored.metadata.resource_version.clone());
        api.store(ObjectKind::ConfigMap, &object).await
    }
}

#[test]
fn every_releases_stored_state_is_read_whole() {
    crate::crd::released::assert_reads::<StoredState>(KEY);
}
