//! Publishes what a reconcile found: the status, Events and metrics.

use k8s_openapi::jiff::Timestamp;
use kube::Resource;
use slotwise_types::Slot;

use super::Error;
use super::api::ClusterApi;
use super::decoding::Watched;
use super::events::{Announcement, Events};
use super::metrics::ClusterMetrics;
use super::status::{self, Findings, READY};
use crate::crd::RedisClusterStatus;

/// One cause often fails the same step on every node.
const ERRORS_ANNOUNCED: usize = 3;

pub struct Reporter {
    pub metrics: ClusterMetrics,
    events: Events,
    /// The status last written, which the watch may not have delivered yet.
    written: Option<RedisClusterStatus>,
}

impl Reporter {
    pub fn new(metrics: ClusterMetrics) -> Self {
        Self { metrics, events: Events::default(), written: None }
    }

    pub async fn report(
        &mut self,
        api: &ClusterApi<'_>,
        cluster: &Watched,
        findings: &Findings,
    ) -> Result<(), Error> {
        let published =
            cluster.0.as_ref().ok().map(|cluster| cluster.status.clone().unwrap_or_default());
        let previous = self.written.clone().or_else(|| published.clone()).unwrap_or_default();
        // Whole seconds, as the API server stores them.
        let now = Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default();
        let status =
            status::compose(api.names, cluster.meta().generation, &previous, findings, now);
        self.metrics.record(findings, &status);
        if status != previous || published.is_some_and(|published| published != status) {
            api.merge_status(status::as_merge_patch(&status)).await?;
        }
        let reference = cluster.object_ref(&());
        for announcement in announcements(findings, &previous, &status) {
            self.events.publish(api, &reference, announcement).await;
        }
        let is_ready =
            |status| status::condition(status, READY).is_some_and(|ready| ready.status == "True");
        if is_ready(&status) && !is_ready(&previous) {
            self.events.start_afresh();
        }
        self.written = Some(status);
        Ok(())
    }
}

fn announcements(
    findings: &Findings,
    previous: &RedisClusterStatus,
    status: &RedisClusterStatus,
) -> Vec<Announcement> {
    let announce = |warning, reason: &str, message: &str| Announcement {
        warning,
        reason: reason.to_owned(),
        message: message.to_owned(),
    };
    let mut all: Vec<_> =
        findings.notices.iter().map(|n| announce(n.warning, n.reason, &n.message)).collect();
    let errors = findings.errors.iter().take(ERRORS_ANNOUNCED);
    all.extend(errors.map(|error| announce(true, error.reason(), &error.to_string())));

    let before = status::condition(previous, READY).map(|ready| &ready.reason);
    if let Some(ready) = status::condition(status, READY)
        && Some(&ready.reason) != before
        && all.iter().all(|announced| announced.reason != ready.reason)
    {
        let serves_all = |status: &RedisClusterStatus| status.slots as usize == Slot::COUNT;
        let is_outage = serves_all(previous) && !serves_all(status);
        let needs_user =
            findings.report.as_ref().is_some_and(|r| status::needs_user(r.ready.reason));
        all.push(announce(is_outage || needs_user, &ready.reason, &ready.message));
    }

    let last_failure = |status: &RedisClusterStatus| status.backup.clone()?.last_failure_time;
    if last_failure(status) > last_failure(previous) {
        all.push(announce(true, "BackupFailed", "A backup's Job gave up; its pods' logs say why"));
    }
    all
}
