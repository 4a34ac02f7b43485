//! Changes that replace pods, and changes that must not.

use std::time::Duration;

use serde_json::{Value, json};

use crate::support::{RedisCluster, Sandbox, setting};

/// Each failover takes a new epoch, so the epoch counts handovers.
fn epoch(cluster: &RedisCluster) -> u64 {
    let info: String = cluster.access().call(&cluster.pod_with_role(0, "master"), "CLUSTER INFO");
    let epoch = info.lines().find_map(|line| line.strip_prefix("cluster_current_epoch:"));
    epoch.and_then(|epoch| epoch.parse().ok()).expect("CLUSTER INFO has the epoch")
}

fn roll(cluster: &RedisCluster, change: Value) {
    let (loaded, writer) = (cluster.load(10_000), cluster.writer("rolling:"));
    let spreading = || {
        let events = cluster.sandbox.kubectl("get events --field-selector reason=Handover");
        events.matches("to spread the masters").count() as u64
    };
    let (old, epoch_before, spreading_before) = (cluster.pods(), epoch(cluster), spreading());
    cluster.change(change);
    cluster.wait_for_replacement_of(&old);
    let handovers = epoch(cluster) - epoch_before;
    let written = cluster.assert_nothing_lost(writer);
    println!("{handovers} handovers; the longest write took {:?}", written.longest_wait);
    // One for each shard, and a second only to restore the spread over zones.
    let to_spread = spreading() - spreading_before;
    assert!(handovers == 3 + to_spread && to_spread <= 3, "{to_spread} were for the spread");
    cluster.assert_a_majority_survives_any_zone();
    assert_eq!(written.errors, [""; 0]);
    assert!(
        written.longest_wait <= Duration::from_secs(1),
        "a write took {:?}",
        written.longest_wait
    );
    cluster.assert_holds(&loaded);
}

#[test]
fn a_new_image_and_new_resources_roll_through() {
    let sandbox = Sandbox::new("roll");
    let cluster = sandbox.start(json!({}));
    let image = sandbox.image_alias();
    roll(&cluster, json!({"image": image, "resources": {"limits": {"memory": "256Mi"}}}));
    for pod in cluster.pods() {
        assert_eq!(pod.image, image);
        assert_eq!(cluster.access().option(&pod, "maxmemory"), (192 << 20).to_string());
    }
}

#[test]
fn an_ephemeral_cluster_rolls_without_losing_data() {
    let sandbox = Sandbox::new("roll-ephemeral");
    let cluster = sandbox.start(json!({"storage": {"ephemeral": true}}));
    roll(&cluster, json!({"config": {"threads": 1}}));
    assert_eq!(cluster.access().option(&cluster.pod_with_role(2, "replica"), "threads"), "1");
}

#[test]
fn a_cluster_with_replicated_durability_rolls_as_smoothly() {
    let sandbox = Sandbox::new("roll-replicated");
    let cluster = sandbox.start(json!({"durability": "replicated"}));
    roll(&cluster, json!({"podOptions": {"annotations": {"restart": "now"}}}));
}

#[test]
fn a_lone_master_keeps_its_data_through_a_roll_with_or_without_a_volume() {
    let sandbox = Sandbox::new("roll-lone");
    for (name, ephemeral) in [("in-memory", true), ("on-disk", false)] {
        let spec =
            json!({"replicas": 1, "replicasPerMaster": 0, "storage": {"ephemeral": ephemeral}});
        let cluster = sandbox.create(name, spec);
        cluster.wait_until_ready();
        let (loaded, writer, old) = (cluster.load(10_000), cluster.writer("key:"), cluster.pods());
        cluster.change(json!({"podOptions": {"annotations": {"restart": "now"}}}));
        cluster.wait_for_replacement_of(&old);
        cluster.assert_nothing_lost(writer);
        cluster.assert_holds(&loaded);
    }
}

#[test]
fn a_roll_stops_at_a_pod_that_does_not_come_back_and_reverting_repairs_it() {
    let sandbox = Sandbox::new("bad-image");
    let cluster = sandbox.start(json!({"replicas": 2}));
    let (writer, before) = (cluster.writer("key:"), cluster.processes());
    cluster.change(json!({"image": "localhost/no-such-image:1"}));
    cluster.wait_for_message("ImagePull");
    sandbox.wait_for_reconciles(&cluster);
    assert_eq!(before.difference(&cluster.processes()).count(), 1);
    cluster.change(json!({"image": null}));
    cluster.wait_until_healthy();
    assert_eq!(before.difference(&cluster.processes()).count(), 1);
    assert_eq!(cluster.assert_nothing_lost(writer).errors, [""; 0]);
}

#[test]
fn live_options_larger_volumes_a_new_operator_and_a_pause_restart_nothing() {
    let sandbox = Sandbox::new("in-place");
    let cluster = sandbox.start(json!({"replicas": 1}));
    let (writer, access, processes) =
        (cluster.writer("key:"), cluster.access(), cluster.processes());
    let assert_policy = |expected: &str| {
        for pod in cluster.pods() {
            assert_eq!(access.option(&pod, "maxmemory-policy"), expected);
        }
    };
    cluster.change(json!({"config": {"maxmemory-policy": "allkeys-lru"}}));
    cluster.wait_until_ready();
    assert_policy("allkeys-lru");
    cluster.change(json!({"config": null}));
    cluster.wait_until_ready();
    assert_policy("noeviction");

    cluster.change(json!({"storage": {"size": "2Gi"}}));
    cluster.wait_until_ready();
    let sizes: Vec<_> =
        sandbox.items("pvc").iter().map(|c| c["status"]["capacity"]["storage"].clone()).collect();
    assert_eq!(sizes, ["2Gi", "2Gi"]);

    let (alias, (old_operator, _)) = (sandbox.image_alias(), sandbox.leader());
    let (repository, tag) = alias.rsplit_once(':').unwrap();
    sandbox.install_operator(&[
        &format!("image.repository={repository}"),
        &format!("image.tag={tag}"),
    ]);
    assert_ne!(sandbox.leader().0, old_operator);
    sandbox.wait_for_reconciles(&cluster);
    assert!(cluster.pods().iter().all(|pod| pod.image == setting("E2E_IMAGE")));

    let versions =
        || sandbox.kubectl("get sts,cm,svc,pvc -o jsonpath={.items[*].metadata.resourceVersion}");
    cluster.change(json!({"paused": true}));
    cluster.wait_for_reason("Paused");
    let before = versions();
    cluster.change(json!({"replicas": 2, "storage": {"size": "3Gi"}, "config": {"maxmemory-policy": "allkeys-lfu"}}));
    sandbox.wait_for_reconciles(&cluster);
    assert_eq!(versions(), before);
    assert_policy("noeviction");
    assert_eq!(cluster.processes(), processes);

    cluster.change(json!({"paused": false}));
    cluster.wait_until_healthy();
    assert_policy("allkeys-lfu");
    assert!(cluster.processes().is_superset(&processes));
    assert_eq!(cluster.assert_nothing_lost(writer).errors, [""; 0]);
}
