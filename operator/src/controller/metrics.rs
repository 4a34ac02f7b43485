//! The operator's Prometheus metrics. Each cluster has a registry of its own, so that its series
//! end when it does.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
    Result, TextEncoder,
};
use slotwise_plan::{ShardIndex, StatusReport};
use slotwise_types::NodeId;

use super::status::ReconcileResult;
use crate::crd::RedisClusterStatus;
use crate::objects::Names;

pub struct Metrics {
    registry: Registry,
    leader: IntGauge,
    cluster_count: IntGauge,
    resident_memory: IntGauge,
    reconcile_duration: Histogram,
    api_writes: IntCounterVec,
    clusters: Mutex<Vec<Weak<Registry>>>,
}

impl Metrics {
    pub fn new() -> Result<Self> {
        let registry = Registry::new();
        let add = Registrar(&registry);
        add.gauges("slotwise_operator_build_info", "The operator's version.", "version")?
            .with_label_values(&[env!("CARGO_PKG_VERSION")])
            .set(1);
        let duration = HistogramOpts::new(
            "slotwise_operator_reconcile_duration_seconds",
            "How long reconciles take.",
        );
        Ok(Self {
            leader: add.gauge("slotwise_operator_leader", "1 in the pod that leads.")?,
            cluster_count: add.gauge("slotwise_operator_clusters", "RedisClusters managed.")?,
            resident_memory: add.gauge("process_resident_memory_bytes", "Resident memory.")?,
            reconcile_duration: add.any(Histogram::with_opts(duration)?)?,
            api_writes: add.counters(
                "slotwise_operator_api_writes_total",
                "Writes to the API server, apart from the Lease.",
                "kind",
            )?,
            clusters: Mutex::default(),
            registry,
        })
    }

    pub fn set_leading(&self) {
        self.leader.set(1);
    }

    pub fn count_write(&self, kind: &str) {
        self.api_writes.with_label_values(&[kind]).inc();
    }

    pub fn time_reconcile(&self, duration: Duration) {
        self.reconcile_duration.observe(duration.as_secs_f64());
    }

    pub fn for_cluster(&self, names: &Names) -> Result<ClusterMetrics> {
        let metrics = ClusterMetrics::new(names)?;
        let mut clusters = self.clusters.lock();
        clusters.retain(|cluster| cluster.strong_count() > 0);
        clusters.push(Arc::downgrade(&metrics.registry));
        Ok(metrics)
    }

    pub fn render(&self) -> Result<String> {
        let clusters: Vec<_> = self.clusters.lock().iter().filter_map(Weak::upgrade).collect();
        self.cluster_count.set(clusters.len() as i64);
        self.resident_memory.set(resident_bytes().unwrap_or(0));
        let mut families: BTreeMap<String, MetricFamily> = BTreeMap::new();
        for mut family in
            self.registry.gather().into_iter().chain(clusters.iter().flat_map(|c| c.gather()))
        {
            match families.get_mut(family.name()) {
                Some(merged) => merged.mut_metric().extend(family.take_metric()),
                None => drop(families.insert(family.name().to_owned(), family)),
            }
        }
        TextEncoder::new().encode_to_string(&families.into_values().collect::<Vec<_>>())
    }
}

fn resident_bytes() -> Option<i64> {
    let pages: i64 =
        std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()?;
    pages.checked_mul(rustix::param::page_size().try_into().ok()?)
}

pub struct ClusterMetrics {
    registry: Arc<Registry>,
    reconciles: IntCounterVec,
    steps: IntCounterVec,
    failovers: IntCounter,
    conditions: IntGaugeVec,
    masters: IntGauge,
    masters_desired: IntGauge,
    replicas_per_master_desired: IntGauge,
    pods_ready: IntGauge,
    pods_desired: IntGauge,
    slots_served: IntGauge,
    slots_remaining: IntGauge,
    slots_planned: IntGauge,
    /// A vector with no labels, so that the series can be absent.
    last_backup: IntGaugeVec,
    shard_slots: IntGaugeVec,
    shard_replicas: IntGaugeVec,
    /// Each shard that has series, and the last master that it was seen to have.
    shards: HashMap<ShardIndex, Option<NodeId>>,
}

impl ClusterMetrics {
    fn new(names: &Names) -> Result<Self> {
        let labels = [("namespace", &names.namespace), ("cluster", &names.cluster)];
        let labels = labels.map(|(name, value)| (name.to_owned(), value.clone()));
        let registry =
            Arc::new(Registry::new_custom(Some("slotwise".to_owned()), Some(labels.into()))?);
        let add = Registrar(&registry);
        Ok(Self {
            reconciles: add.counters("operator_reconciles_total", "Reconciles.", "result")?,
            steps: add.counters(
                "operator_steps_total",
                "Planned steps that were tried.",
                "step",
            )?,
            failovers: add
                .any(IntCounter::new("cluster_failovers_total", "Changes of master seen.")?)?,
            conditions: add.gauges(
                "cluster_condition",
                "1 while the condition is true.",
                "condition",
            )?,
            masters: add.gauge("cluster_masters", "Masters that own slots.")?,
            masters_desired: add.gauge("cluster_masters_desired", "spec.replicas.")?,
            replicas_per_master_desired: add
                .gauge("cluster_replicas_per_master_desired", "spec.replicasPerMaster.")?,
            pods_ready: add.gauge("cluster_pods_ready", "Pods that are ready.")?,
            pods_desired: add.gauge("cluster_pods_desired", "Pods that the spec asks for.")?,
            slots_served: add.gauge("cluster_slots_served", "Slots served, of 16384.")?,
            slots_remaining: add
                .gauge("cluster_reshard_slots_remaining", "Slots still to move.")?,
            slots_planned: add.gauge("cluster_reshard_slots_planned", "Slots in this reshard.")?,
            last_backup: add.any(IntGaugeVec::new(
                Opts::new(
                    "cluster_backup_last_success_timestamp_seconds",
                    "When a backup was last completed; 0 before the first.",
                ),
                &[],
            )?)?,
            shard_slots: add.gauges("shard_slots", "Slots that the shard owns.", "shard")?,
            shard_replicas: add.gauges("shard_synced_replicas", "Replicas in sync.", "shard")?,
            shards: HashMap::new(),
            registry,
        })
    }

    pub fn count_step(&self, kind: &str) {
        self.steps.with_label_values(&[kind]).inc();
    }

    pub fn record(&mut self, result: &ReconcileResult, status: &RedisClusterStatus) {
        let failed = result.failed();
        self.reconciles.with_label_values(&["ok"]).inc_by((!failed).into());
        self.reconciles.with_label_values(&["error"]).inc_by(failed.into());
        for condition in &status.conditions {
            self.conditions
                .with_label_values(&[&condition.type_])
                .set((condition.status == "True").into());
        }
        self.masters.set(status.replicas.into());
        self.slots_served.set(status.slots.into());
        let (moved, total) =
            status.reshard.as_ref().map_or((0, 0), |r| (r.slots_moved, r.slots_total));
        self.slots_remaining.set(total.saturating_sub(moved).into());
        self.slots_planned.set(total.into());
        match &status.backup {
            Some(backup) => {
                let time = backup.last_success_time.as_ref().map_or(0, |time| time.0.as_second());
                self.last_backup.with_label_values::<&str>(&[]).set(time);
            }
            None => self.last_backup.reset(),
        }
        if let Some(wanted) = result.wanted {
            self.masters_desired.set(wanted.masters.into());
            self.replicas_per_master_desired.set(wanted.replicas_per_master.into());
            self.pods_desired.set(wanted.pods().into());
            self.pods_ready.set(result.ready_pods.into());
        }
        if let Some(report) = &result.report {
            self.record_shards(report);
        }
    }

    fn record_shards(&mut self, report: &StatusReport) {
        let mut earlier = std::mem::take(&mut self.shards);
        for shard in &report.shards {
            let before = earlier.remove(&shard.shard).flatten();
            let master = shard.master_id.filter(|_| !shard.slots.is_empty()).or(before);
            self.failovers.inc_by((before.is_some() && before != master).into());
            self.shards.insert(shard.shard, master);
            let label = [shard.shard.to_string()];
            self.shard_slots.with_label_values(&label).set(shard.slots.len() as i64);
            self.shard_replicas.with_label_values(&label).set(shard.synced_replicas.into());
        }
        for removed in earlier.into_keys() {
            for series in [&self.shard_slots, &self.shard_replicas] {
                // Fails only for a series that does not exist.
                let _ = series.remove_label_values(&[removed.to_string()]);
            }
        }
    }
}

struct Registrar<'a>(&'a Registry);

impl Registrar<'_> {
    fn any<M: Collector + Clone + 'static>(&self, metric: M) -> Result<M> {
        self.0.register(Box::new(metric.clone()))?;
        Ok(metric)
    }

    fn gauge(&self, name: &str, help: &str) -> Result<IntGauge> {
        self.any(IntGauge::new(name, help)?)
    }

    fn gauges(&self, name: &str, help: &str, label: &str) -> Result<IntGaugeVec> {
        self.any(IntGaugeVec::new(Opts::new(name, help), &[label])?)
    }

    fn counters(&self, name: &str, help: &str, label: &str) -> Result<IntCounterVec> {
        self.any(IntCounterVec::new(Opts::new(name, help), &[label])?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clusters_share_a_family_and_a_deleted_ones_series_end() {
        let metrics = Metrics::new().unwrap();
        let cluster = |name: &str| {
            metrics.for_cluster(&Names { namespace: "shop".into(), cluster: name.into() })
        };
        let (_kept, deleted) = (cluster("kept").unwrap(), cluster("deleted").unwrap());
        let text = metrics.render().unwrap();
        assert_eq!(text.matches("# TYPE slotwise_cluster_masters gauge").count(), 1);
        assert_eq!(text.matches("\nslotwise_cluster_masters{").count(), 2);
        drop(deleted);
        let text = metrics.render().unwrap();
        assert!(text.contains(r#"cluster="kept""#) && !text.contains("deleted"), "{text}");
    }
}
