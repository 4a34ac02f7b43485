//! The examples at 256Mi, under heavy load while they are scaled from three masters to four and back.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use slotwise_tests::WriteLoad;

use crate::support::{
    Access, Authority, Pod, RedisCluster, Sandbox, eventually, eventually_within, project_file,
};

const LIMIT: u64 = 256 << 20;
const MAXMEMORY: u64 = LIMIT / 4 * 3;
const LOAD_TIME: Duration = Duration::from_secs(120);
/// The load takes most of a small machine.
const SCALING_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Clone, Copy)]
enum Variant {
    Unchanged,
    TlsAndManyThreads,
}

#[test]
fn the_cache_example_stays_in_its_memory_and_full_while_it_scales_under_load() {
    scale_cache("cache", Variant::Unchanged);
}

#[test]
fn the_cache_example_does_so_with_tls_and_64_threads() {
    scale_cache("cache-tls", Variant::TlsAndManyThreads);
}

#[test]
fn the_production_example_stays_in_its_memory_and_loses_nothing_while_it_scales_under_load() {
    scale_store("store", Variant::Unchanged);
}

#[test]
fn the_production_example_does_so_with_tls_and_64_threads() {
    scale_store("store-tls", Variant::TlsAndManyThreads);
}

fn scale_cache(name: &str, variant: Variant) {
    let sandbox = Sandbox::new(name);
    let cluster = start_example(&sandbox, "cache.yaml", variant);
    let (mut watch, write_load) = (Watch::new(&cluster), write_load(&cluster, WriteLoad::ENDLESS));
    watch.until_each_master("to evict", "evicted_keys", |keys| keys > 0);
    watch.scale_out_and_in();
    println!("{:?}", write_load.stop());

    cluster.wait_until_healthy();
    watch.look();
    for master in masters(&cluster) {
        let dataset = watch.number(&master, "used_memory_dataset").expect("the master answers");
        assert!(dataset > MAXMEMORY / 4 * 3, "{} holds only {dataset} bytes", master.name);
    }
}

/// A store evicts nothing, so it can return to three masters only with keys that fit in three. The
/// keyspace grows beyond its memory once it has.
fn scale_store(name: &str, variant: Variant) {
    let sandbox = Sandbox::new(name);
    let cluster = start_example(&sandbox, "production.yaml", variant);
    let (mut watch, writer) = (Watch::new(&cluster), cluster.writer("key:"));
    let overwrites = write_load(&cluster, WriteLoad::keys_for(2 * MAXMEMORY as usize));
    watch.until_each_master("to fill", "used_memory_dataset", |bytes| bytes > MAXMEMORY / 2);
    watch.scale_out_and_in();
    println!("{:?}", overwrites.stop());
    let written = cluster.assert_nothing_lost(writer);

    let overflow = write_load(&cluster, WriteLoad::ENDLESS);
    watch.until_each_master("to be full", "used_memory", |bytes| bytes > MAXMEMORY / 100 * 95);
    watch.until("many writes to be refused", || match overflow.so_far() {
        so_far if so_far.refusals.get("OOM") > Some(&100_000) => Ok(()),
        so_far => Err(format!("{so_far:?}")),
    });
    println!("{:?}", overflow.stop());
    cluster.wait_until_healthy();
    watch.look();
    cluster.assert_holds(&written.acknowledged);
}

fn start_example<'a>(sandbox: &'a Sandbox, file: &str, variant: Variant) -> RedisCluster<'a> {
    let example = std::fs::read_to_string(project_file("examples").join(file)).expect("it exists");
    let mut manifest: Value = serde_yaml::from_str(&example).expect("it is YAML");
    assert_eq!(manifest["spec"]["resources"]["limits"]["memory"], "256Mi");
    let mut cluster =
        RedisCluster::named(sandbox, manifest["metadata"]["name"].as_str().expect("a name"));
    if let Variant::TlsAndManyThreads = variant {
        let authority = Authority::new();
        authority.issue(sandbox, &cluster.name, "tls");
        cluster.authority = Some(authority.pem());
        manifest["spec"]["tls"] = json!({"secretName": "tls"});
        manifest["spec"]["config"]["threads"] = json!("64");
    }
    sandbox.apply(&manifest);
    cluster.wait_until_healthy();
    if let Variant::TlsAndManyThreads = variant {
        assert_eq!(cluster.access().option(&cluster.pods()[0], "threads"), "64");
    }
    cluster
}

fn write_load(cluster: &RedisCluster, keys: u64) -> WriteLoad {
    let access = cluster.access();
    WriteLoad::start(&access.seed_address.clone(), keys, move |address| access.connect_to(address))
}

fn masters(cluster: &RedisCluster) -> Vec<Pod> {
    (0..3).map(|shard| cluster.pod_with_role(shard, "master")).collect()
}

/// Looks at every pod whenever it waits, since the fourth shard's are gone by the end.
struct Watch<'a> {
    cluster: &'a RedisCluster<'a>,
    access: Access,
    uids: BTreeMap<String, String>,
    /// The highest resident size that each pod has reported.
    peaks: BTreeMap<String, u64>,
}

impl<'a> Watch<'a> {
    fn new(cluster: &'a RedisCluster<'a>) -> Self {
        Self { cluster, access: cluster.access(), uids: BTreeMap::new(), peaks: BTreeMap::new() }
    }

    fn number(&self, pod: &Pod, field: &str) -> Result<u64, String> {
        self.access.info(pod, field)?.parse().map_err(|error| format!("{field}: {error}"))
    }

    fn look(&mut self) {
        for pod in self.cluster.pods() {
            assert_eq!(pod.restarts, 0, "{} has restarted", pod.name);
            let first = self.uids.entry(pod.name.clone()).or_insert(pod.uid.clone());
            assert_eq!(*first, pod.uid, "{} was replaced", pod.name);
            // A pod that is starting or stopping does not answer.
            if let Ok(resident) = self.number(&pod, "used_memory_rss") {
                let peak = self.peaks.entry(pod.name).or_default();
                *peak = resident.max(*peak);
            }
        }
    }

    #[track_caller]
    fn until(&mut self, what: &str, mut check: impl FnMut() -> Result<(), String>) {
        eventually_within(SCALING_TIMEOUT, what, || {
            self.look();
            check()
        });
    }

    #[track_caller]
    fn until_each_master(&mut self, what: &str, field: &str, holds: impl Fn(u64) -> bool) {
        for master in masters(self.cluster) {
            eventually(&format!("{} {what}", master.name), || {
                self.look();
                let number = self.number(&master, field)?;
                holds(number).then_some(()).ok_or_else(|| format!("{field} is {number}"))
            });
        }
    }

    fn scale_out_and_in(&mut self) {
        let (cluster, started) = (self.cluster, Instant::now());
        for masters in [4, 3] {
            cluster.scale(masters);
            self.until(&format!("{masters} masters"), || {
                cluster.check_condition("Ready", "True")?;
                cluster.check_topology()
            });
            println!("{masters} masters after {:.0?}", started.elapsed());
        }
        self.until("the load to have lasted", || {
            (started.elapsed() >= LOAD_TIME).then_some(()).ok_or_else(String::new)
        });
        assert_eq!(self.peaks.len(), 8, "some pod never answered: {:?}", self.peaks);
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        for (pod, peak) in &self.peaks {
            println!("{pod}: at most {} of {} MiB resident, as sampled", peak >> 20, LIMIT >> 20);
        }
    }
}
