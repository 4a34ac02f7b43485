//! The API client for one cluster. Every write goes through here, so that it is counted and the
//! next observation lists that kind again.

use anyhow::Context as _;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::batch::v1::{CronJob, Job};
use k8s_openapi::api::core::v1::{ConfigMap, PersistentVolumeClaim, Pod, Secret, Service};
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::api::{
    ApiResource, DeleteParams, DynamicObject, EvictParams, ListParams, Patch, PatchParams,
    PostParams, Preconditions, PropagationPolicy,
};
use kube::core::Request;
use kube::{Client, Resource};
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};

use super::{Context, Error};
use crate::crd::RedisCluster;
use crate::objects::Names;

const FIELD_MANAGER: &str = "slotwise-operator";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ObjectKind {
    Cluster,
    Pod,
    Claim,
    StatefulSet,
    Service,
    ConfigMap,
    Budget,
    NetworkPolicy,
    CronJob,
    Job,
    Secret,
    Event,
}

impl ObjectKind {
    /// Secrets are polled by name instead, so that the operator needs no right to list them.
    pub const WATCHED: [Self; 9] = [
        Self::Pod,
        Self::Claim,
        Self::StatefulSet,
        Self::Service,
        Self::ConfigMap,
        Self::Budget,
        Self::NetworkPolicy,
        Self::CronJob,
        Self::Job,
    ];
}

/// Where this API server serves each kind.
pub struct ApiResources {
    budgets: ApiResource,
    cron_jobs: ApiResource,
}

impl ApiResources {
    pub async fn discover(client: &Client) -> anyhow::Result<Self> {
        Ok(Self {
            budgets: stable_or_beta::<PodDisruptionBudget>(client).await?,
            cron_jobs: stable_or_beta::<CronJob>(client).await?,
        })
    }

    pub fn resource(&self, kind: ObjectKind) -> ApiResource {
        match kind {
            ObjectKind::Cluster => ApiResource::erase::<RedisCluster>(&()),
            ObjectKind::Pod => ApiResource::erase::<Pod>(&()),
            ObjectKind::Claim => ApiResource::erase::<PersistentVolumeClaim>(&()),
            ObjectKind::StatefulSet => ApiResource::erase::<StatefulSet>(&()),
            ObjectKind::Service => ApiResource::erase::<Service>(&()),
            ObjectKind::ConfigMap => ApiResource::erase::<ConfigMap>(&()),
            ObjectKind::Budget => self.budgets.clone(),
            ObjectKind::NetworkPolicy => ApiResource::erase::<NetworkPolicy>(&()),
            ObjectKind::CronJob => self.cron_jobs.clone(),
            ObjectKind::Job => ApiResource::erase::<Job>(&()),
            ObjectKind::Secret => ApiResource::erase::<Secret>(&()),
            ObjectKind::Event => ApiResource::erase::<Event>(&()),
        }
    }
}

/// Kubernetes 1.20 has only `v1beta1`, and current releases only `v1`. The fields used are in both.
async fn stable_or_beta<K: Resource<DynamicType = ()>>(
    client: &Client,
) -> anyhow::Result<ApiResource> {
    let mut resource = ApiResource::erase::<K>(&());
    let is_stable = match client.list_api_group_resources(&resource.api_version).await {
        Ok(list) => list.resources.iter().any(|served| served.name == resource.plural),
        Err(error) if has_code(&error, &[404]) => false,
        Err(error) => Err(error).with_context(|| format!("cannot discover {}", resource.plural))?,
    };
    if !is_stable {
        resource.version += "beta1";
        resource.api_version += "beta1";
    }
    Ok(resource)
}

pub fn has_code(error: &kube::Error, codes: &[u16]) -> bool {
    matches!(error, kube::Error::Api(status) if codes.contains(&status.code))
}

pub fn explain(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        other => other.to_string(),
    }
}

impl Error {
    /// The object changed since it was read: the next reconcile sees how.
    pub(super) fn is_conflict(&self) -> bool {
        matches!(self, Self::Api { source, .. } if has_code(source, &[409]))
    }
}

pub struct ClusterApi<'a> {
    pub context: &'a Context,
    pub names: &'a Names,
}

impl ClusterApi<'_> {
    pub async fn list_matching<K>(&self, kind: ObjectKind, selector: &str) -> Result<Vec<K>, Error>
    where
        K: Resource + Clone + DeserializeOwned,
    {
        let list = async {
            let params = ListParams::default().labels(selector);
            let request = self.requests(kind).list(&params).map_err(kube::Error::BuildRequest)?;
            self.context.client.request::<kube::core::ObjectList<K>>(request).await
        };
        let mut objects = list.await.map_err(self.failure("list", kind, "objects"))?.items;
        objects.iter_mut().for_each(|object| object.meta_mut().managed_fields = None);
        Ok(objects)
    }

    pub async fn get<K: DeserializeOwned>(
        &self,
        kind: ObjectKind,
        name: &str,
    ) -> Result<Option<K>, Error> {
        let get = async {
            let request = self.requests(kind).get(name, &Default::default());
            self.context.client.request(request.map_err(kube::Error::BuildRequest)?).await
        };
        match get.await {
            Err(error) if has_code(&error, &[404]) => Ok(None),
            outcome => outcome.map(Some).map_err(self.failure("read", kind, name)),
        }
    }

    /// Fails if the name belongs to something else, which applying would take over.
    pub async fn check_name_is_free(&self, kind: ObjectKind, name: &str) -> Result<(), Error> {
        match self.get::<DynamicObject>(kind, name).await? {
            Some(object) if !self.names.owns(&object.metadata) => {
                Err(Error::NameTaken(self.describe(kind, name)))
            }
            _ => Ok(()),
        }
    }

    /// Creates the object if it has no `resourceVersion`, and otherwise replaces exactly that
    /// version.
    pub async fn store<K: Resource + Serialize>(
        &self,
        kind: ObjectKind,
        object: &K,
    ) -> Result<(), Error> {
        let name = object.meta().name.as_deref().unwrap_or_default();
        let params = PostParams { field_manager: Some(FIELD_MANAGER.to_owned()), dry_run: false };
        let body = self.manifest(kind, object).to_string().into_bytes();
        let request = match object.meta().resource_version {
            Some(_) => self.requests(kind).replace(name, &params, body),
            None => self.requests(kind).create(&params, body),
        };
        self.write(kind, request).await.map_err(self.failure("write", kind, name))
    }

    /// Server-side apply, which keeps the fields that others have set.
    pub async fn apply(&self, kind: ObjectKind, name: &str, manifest: &Value) -> Result<(), Error> {
        let params = PatchParams::apply(FIELD_MANAGER).force();
        let request = self.requests(kind).patch(name, &params, &Patch::Apply(manifest));
        self.write(kind, request).await.map_err(self.failure("apply", kind, name))
    }

    /// An object that is gone needs no change.
    pub async fn merge(&self, kind: ObjectKind, name: &str, patch: &Value) -> Result<(), Error> {
        let request =
            self.requests(kind).patch(name, &PatchParams::default(), &Patch::Merge(patch));
        ignore(&[404], self.write(kind, request).await).map_err(self.failure("change", kind, name))
    }

    pub async fn merge_status(&self, status: Value) -> Result<(), Error> {
        let (kind, name) = (ObjectKind::Cluster, &self.names.cluster);
        let patch = Patch::Merge(json!({ "status": status }));
        let request =
            self.requests(kind).patch_subresource("status", name, &PatchParams::default(), &patch);
        ignore(&[404], self.write(kind, request).await).map_err(self.failure(
            "report on",
            kind,
            name,
        ))
    }

    /// Deletes the object with that UID. One that has since taken its name is left alone.
    pub async fn delete(&self, kind: ObjectKind, name: &str, uid: &str) -> Result<(), Error> {
        self.delete_with(kind, name, only(uid)).await
    }

    /// Like `delete`, but the object stays visible until its pods have ended.
    pub async fn delete_with_dependents(
        &self,
        kind: ObjectKind,
        name: &str,
        uid: &str,
    ) -> Result<(), Error> {
        let params =
            DeleteParams { propagation_policy: Some(PropagationPolicy::Foreground), ..only(uid) };
        self.delete_with(kind, name, params).await
    }

    async fn delete_with(
        &self,
        kind: ObjectKind,
        name: &str,
        params: DeleteParams,
    ) -> Result<(), Error> {
        let request = self.requests(kind).delete(name, &params);
        ignore(&[404, 409], self.write(kind, request).await)
            .map_err(self.failure("delete", kind, name))
    }

    /// Like `delete`, but does nothing while the disruption budget forbids it.
    pub async fn evict(&self, pod: &str, uid: &str) -> Result<(), Error> {
        let params = EvictParams { delete_options: Some(only(uid)), ..Default::default() };
        let request = self.requests(ObjectKind::Pod).evict(pod, &params);
        let outcome = ignore(&[404, 409, 429], self.write(ObjectKind::Pod, request).await);
        outcome.map_err(self.failure("evict", ObjectKind::Pod, pod))
    }

    /// The object as JSON, in the version that this API server serves.
    pub fn manifest(&self, kind: ObjectKind, object: &impl Serialize) -> Value {
        let mut manifest = json!(object);
        if let Some(fields) = manifest.as_object_mut() {
            fields.insert(
                "apiVersion".to_owned(),
                self.context.api_resources.resource(kind).api_version.into(),
            );
        }
        manifest
    }

    pub fn describe(&self, kind: ObjectKind, name: &str) -> String {
        format!("{} {name}", self.context.api_resources.resource(kind).kind)
    }

    async fn write(
        &self,
        kind: ObjectKind,
        request: Result<hyper::Request<Vec<u8>>, kube::core::request::Error>,
    ) -> Result<(), kube::Error> {
        // Before the request: one that fails or is abandoned may still take effect.
        self.context.list_times.expire(self.names, kind);
        self.context.metrics.count_write(&self.context.api_resources.resource(kind).kind);
        let request = request.map_err(kube::Error::BuildRequest)?;
        self.context.client.request::<IgnoredAny>(request).await.map(drop)
    }

    fn requests(&self, kind: ObjectKind) -> Request {
        let resource = self.context.api_resources.resource(kind);
        Request::new(DynamicObject::url_path(&resource, Some(&self.names.namespace)))
    }

    fn failure(
        &self,
        verb: &str,
        kind: ObjectKind,
        name: &str,
    ) -> impl FnOnce(kube::Error) -> Error {
        move |error| Error::Api {
            action: format!("{verb} {}", self.describe(kind, name)),
            source: Box::new(error),
        }
    }
}

fn only(uid: &str) -> DeleteParams {
    let preconditions = Preconditions { uid: Some(uid.to_owned()), resource_version: None };
    DeleteParams::background().preconditions(preconditions)
}

fn ignore(codes: &[u16], outcome: Result<(), kube::Error>) -> Result<(), kube::Error> {
    outcome.or_else(|error| if has_code(&error, codes) { Ok(()) } else { Err(error) })
}
