//! Publishes what a reconcile found: the status, Events and metrics.

use k8s_openapi::jiff::Timestamp;
use kube::Resource;
use slotwise_types::Slot;

use super::Error;
use super::api::ClusterApi;
use super::decoding::WatchedCluster;
use super::events::{EventRecorder, NewEvent};
use super::metrics::ClusterMetrics;
use super::status::{self, READY, ReconcileResult};
use crate::crd::RedisClusterStatus;

/// One cause often fails the same step on every node.
const MAX_ERROR_EVENTS: usize = 3;

pub struct Reporter {
    pub metrics: ClusterMetrics,
    events: EventRecorder,
    /// The status last written, which the watch may not have delivered yet.
    written: Option<RedisClusterStatus>,
}

impl Reporter {
    pub fn new(metrics: ClusterMetrics) -> Self {
        Self { metrics, events: EventRecorder::default(), written: None }
    }

    pub async fn report(
        &mut self,
        api: &ClusterApi<'_>,
        cluster: &WatchedCluster,
        result: &ReconcileResult,
    ) -> Result<(), Error> {
        let published =
            cluster.0.as_ref().ok().map(|cluster| cluster.status.clone().unwrap_or_default());
        let previous = self.written.clone().or_else(|| published.clone()).unwrap_or_default();
        // Whole seconds, as the API server stores them.
        let now = Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default();
        let status = status::compose(api.names, cluster.meta().generation, &previous, result, now);
        self.metrics.record(result, &status);
        if status != previous || published.is_some_and(|published| published != status) {
            api.merge_status(status::as_merge_patch(&status)).await?;
        }
        let reference = cluster.object_ref(&());
        for event in new_events(result, &previous, &status) {
            self.events.publish(api, &reference, event).await;
        }
        let is_ready =
            |status| status::condition(status, READY).is_some_and(|ready| ready.status == "True");
        if is_ready(&status) && !is_ready(&previous) {
            self.events.forget_published();
        }
        self.written = Some(status);
        Ok(())
    }
}

fn new_events(
    result: &ReconcileResult,
    previous: &RedisClusterStatus,
    status: &RedisClusterStatus,
) -> Vec<NewEvent> {
    let event = |warning, reason: &str, message: &str| NewEvent {
        warning,
        reason: reason.to_owned(),
        message: message.to_owned(),
    };
    let mut all: Vec<_> =
        result.events.iter().map(|n| event(n.warning, n.reason, &n.message)).collect();
    let errors = result.errors.iter().take(MAX_ERROR_EVENTS);
    all.extend(errors.map(|error| event(true, error.reason(), &error.to_string())));

    let before = status::condition(previous, READY).map(|ready| &ready.reason);
    if let Some(ready) = status::condition(status, READY)
        && Some(&ready.reason) != before
        && all.iter().all(|event| event.reason != ready.reason)
    {
        let serves_all = |status: &RedisClusterStatus| status.slots as usize == Slot::COUNT;
        let is_outage = serves_all(previous) && !serves_all(status);
        let needs_user = result.report.as_ref().is_some_and(|r| status::needs_user(r.ready.reason));
        all.push(event(is_outage || needs_user, &ready.reason, &ready.message));
    }

    let last_failure = |status: &RedisClusterStatus| status.backup.clone()?.last_failure_time;
    if last_failure(status) > last_failure(previous) {
        all.push(event(true, "BackupFailed", "A backup's Job gave up; its pods' logs say why"));
    }
    all
}
