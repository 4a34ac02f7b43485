//! The watches that start reconciles.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;
use futures::{Stream, StreamExt, TryStreamExt, future, stream};
use kube::api::{ApiResource, DynamicObject, PartialObjectMeta};
use kube::runtime::controller::{self, Action};
use kube::runtime::reflector::{self, ObjectRef, Store};
use kube::runtime::{Controller, WatchStreamExt, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use tokio::sync::watch::Receiver;
use tracing::{info, warn};

use super::api::{ApiResources, ObjectKind};
use super::decoding::WatchedCluster;
use super::hosts::Hosts;
use super::metrics::Metrics;
use super::reconcile::reconcile;
use super::{Context, RunArgs};
use crate::objects::{ALL_CLUSTERS_SELECTOR, INSTANCE_LABEL, Names};

/// Lets a burst of pod events become one reconcile.
const DEBOUNCE: Duration = Duration::from_millis(50);

/// Reconciles until `finishing` is closed, and then waits for the reconciles that are running.
pub async fn control(
    client: Client,
    args: &RunArgs,
    metrics: Arc<Metrics>,
    finishing: Receiver<()>,
) -> anyhow::Result<()> {
    let context = Arc::new(Context {
        api_resources: ApiResources::discover(&client).await?,
        hosts: Hosts::watch(client.clone()).await?,
        client,
        list_times: Default::default(),
        metrics,
        node_image: args.node_image.clone(),
        identity: args.identity.clone(),
        clusters: Default::default(),
    });
    let mut scopes: BTreeSet<Option<String>> = args.namespaces.iter().cloned().map(Some).collect();
    if scopes.is_empty() {
        scopes.insert(None);
    }
    info!(namespaces = ?args.namespaces, "managing clusters");
    future::join_all(
        scopes.into_iter().map(|scope| control_scope(&context, scope, finishing.clone())),
    )
    .await;
    if finishing.has_changed().is_ok() {
        bail!("the watch on RedisClusters ended");
    }
    Ok(())
}

async fn control_scope(
    context: &Arc<Context>,
    namespace: Option<String>,
    mut finishing: Receiver<()>,
) {
    let api: Api<WatchedCluster> = match &namespace {
        Some(namespace) => Api::namespaced(context.client.clone(), namespace),
        None => Api::all(context.client.clone()),
    };
    let (store, writer) = reflector::store();
    let forget = {
        let (context, store, namespace) = (context.clone(), store.clone(), namespace.clone());
        move |event: &watcher::Event<WatchedCluster>| {
            if matches!(event, watcher::Event::Delete(_) | watcher::Event::InitDone) {
                forget_deleted(&context, &store, namespace.as_deref());
            }
        }
    };
    let clusters = watcher(api, watcher::Config::default())
        .default_backoff()
        .modify(|cluster| cluster.meta_mut().managed_fields = None)
        .reflect(writer)
        .inspect_ok(forget)
        .applied_objects();
    let changes = ObjectKind::WATCHED
        .map(|kind| changes(context.clone(), kind, namespace.as_deref()).boxed());
    Controller::for_stream(clusters, store)
        .with_config(controller::Config::default().debounce(DEBOUNCE))
        .reconcile_on(stream::select_all(changes))
        .graceful_shutdown_on(async move { while finishing.changed().await.is_ok() {} })
        .run(reconcile, |_, _, _| Action::await_change(), context.clone())
        .for_each(|outcome| async move {
            if let Err(controller::Error::QueueError(error)) = outcome {
                warn!(%error, "cannot watch RedisClusters; is the CRD installed?");
            }
        })
        .await;
}

fn forget_deleted(context: &Context, store: &Store<WatchedCluster>, scope: Option<&str>) {
    let exists = |names: &Names| {
        scope.is_some_and(|namespace| namespace != names.namespace)
            || store.get(&reference(names)).is_some()
    };
    context.clusters.lock().retain(|names, _| exists(names));
    context.list_times.retain_clusters(exists);
}

fn reference(names: &Names) -> ObjectRef<WatchedCluster> {
    ObjectRef::new(&names.cluster).within(&names.namespace)
}

/// The clusters whose objects of one kind change. Only metadata is received, and none is kept.
fn changes(
    context: Arc<Context>,
    kind: ObjectKind,
    namespace: Option<&str>,
) -> impl Stream<Item = ObjectRef<WatchedCluster>> + use<> {
    let resource: ApiResource = context.api_resources.resource(kind);
    let api: Api<PartialObjectMeta<DynamicObject>> = match namespace {
        Some(namespace) => Api::namespaced_with(context.client.clone(), namespace, &resource),
        None => Api::all_with(context.client.clone(), &resource),
    };
    let changed = move |event| match event {
        Ok(watcher::Event::Apply(object) | watcher::Event::Delete(object)) => {
            let object: PartialObjectMeta<DynamicObject> = object;
            let cluster = object.labels().get(INSTANCE_LABEL)?.clone();
            let names = Names { namespace: object.namespace()?, cluster };
            context.list_times.expire(&names, kind);
            Some(reference(&names))
        }
        Ok(watcher::Event::Init | watcher::Event::InitApply(_)) => None,
        // The watch started anew, or is broken, so changes may have gone unseen.
        Ok(watcher::Event::InitDone) => {
            context.list_times.expire_everywhere(kind);
            None
        }
        Err(error) => {
            warn!(%error, "cannot watch {}", resource.plural);
            context.list_times.expire_everywhere(kind);
            None
        }
    };
    watcher(api, watcher::Config::default().labels(ALL_CLUSTERS_SELECTOR))
        .default_backoff()
        .filter_map(move |event| future::ready(changed(event)))
}
