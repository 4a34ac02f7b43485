//! Scaling in, interrupted reshards, and slots that people moved.

use std::collections::HashMap;

use serde_json::json;
use slotwise_tests::{key_in_slot, wait_for};

use crate::support::{Access, OPERATOR_NAMESPACE, Pod, RedisCluster, Sandbox, kubectl};

#[test]
fn scaling_in_and_changing_replicas_leave_no_ghost() {
    let sandbox = Sandbox::new("scale-in");
    let cluster = sandbox.start(json!({"replicas": 5}));
    let (loaded, writer) = (cluster.load(20_000), cluster.writer("key:"));
    for change in [
        json!({"replicas": 3}),
        json!({"replicasPerMaster": 2}),
        json!({"replicasPerMaster": 0}),
        json!({"replicasPerMaster": 1}),
    ] {
        cluster.change(change);
        cluster.wait_until_healthy();
    }
    assert_eq!(cluster.assert_nothing_lost(writer).errors, [""; 0]);
    cluster.assert_holds(&loaded);
}

#[test]
fn a_scale_in_whose_data_would_not_fit_is_held() {
    let sandbox = Sandbox::new("held");
    let cluster = sandbox
        .start(json!({"replicas": 2, "replicasPerMaster": 0, "config": {"maxmemory": "64mb"}}));
    let mut client = cluster.access().client();
    for number in 0..700 {
        redis::cmd("SET")
            .arg(format!("large:{number}"))
            .arg(vec![b'x'; 100_000])
            .exec(&mut client)
            .unwrap();
    }
    let writer = cluster.writer("key:");
    cluster.scale(1);
    let message = cluster.wait_for_reason("ScaleInHeld");
    assert!(message.contains("MiB"), "{message}");
    assert_eq!(cluster.object()["status"]["replicas"], 2);

    cluster.change(json!({"config": {"maxmemory": "256mb"}}));
    cluster.wait_until_healthy();
    let written = cluster.assert_nothing_lost(writer);
    let keys: usize = cluster.access().call(&cluster.pod_with_role(0, "master"), "DBSIZE");
    assert_eq!(keys, 700 + written.acknowledged.len());
}

#[test]
fn a_reshard_survives_the_death_of_the_operator_its_source_and_its_target() {
    let sandbox = Sandbox::new("interrupted");
    let cluster = sandbox.start(json!({"replicas": 5}));
    let (loaded, writer) = (cluster.load(50_000), cluster.writer("operator:"));
    let (access, (operator, _)) = (cluster.access(), sandbox.leader());
    scale_in_until(&cluster, &access, 4, "EXPORT");
    kubectl(&format!("-n {OPERATOR_NAMESPACE} delete pod {operator} --force --grace-period=0"));
    cluster.wait_until_healthy();
    assert_eq!(cluster.assert_nothing_lost(writer).errors, [""; 0]);

    for (masters, operation) in [(3, "EXPORT"), (2, "IMPORT")] {
        let writer = cluster.writer(&format!("{operation}:"));
        let replicated = writer.acknowledged();
        cluster.wait_for_replicas();
        let victim = scale_in_until(&cluster, &access, masters, operation);
        // With no handover. A node that shuts down does not reply.
        let run = access.info(&victim, "run_id").unwrap();
        assert!(access.query::<()>(&victim, "SHUTDOWN NOSAVE NOW FORCE").is_err());
        assert_ne!(access.info(&victim, "run_id"), Ok(run), "the node has not ended");
        cluster.wait_until_healthy();
        writer.wait_for_more(100);
        let written = writer.stop().acknowledged;
        cluster.assert_holds(&written[..replicated]);
        // Only what was on its way to the replica at the crash may be gone.
        let lost = access.missing(&written);
        assert!(lost.len() <= 50, "lost {} writes", lost.len());
        cluster.assert_holds(&loaded);
    }
}

/// Returns as soon as a master is in the middle of an `EXPORT` or an `IMPORT`.
fn scale_in_until(cluster: &RedisCluster, access: &Access, masters: u32, operation: &str) -> Pod {
    let is_at_it = |pod: &&Pod| {
        let jobs: Vec<HashMap<String, String>> =
            access.query(pod, "CLUSTER GETSLOTMIGRATIONS").unwrap_or_default();
        let is_over = |state: &str| ["success", "failed", "cancelled"].contains(&state);
        jobs.iter().any(|job| job["operation"] == operation && !is_over(&job["state"]))
    };
    // Beforehand, because a migration can be over before kubectl has started.
    let pods: Vec<_> = cluster.pods().into_iter().filter(|pod| pod.role == "master").collect();
    cluster.scale(masters);
    wait_for("a migration", || pods.iter().find(is_at_it).cloned())
}

#[test]
fn slots_left_open_or_moved_by_hand_are_repaired() {
    let sandbox = Sandbox::new("by-hand");
    let cluster = sandbox.start(json!({}));
    let (loaded, writer, access) = (cluster.load(20_000), cluster.writer("key:"), cluster.access());
    let [source, target] = [0, 1].map(|shard| cluster.pod_with_role(shard, "master"));
    let [source_id, target_id] =
        [&source, &target].map(|pod| access.call::<String>(pod, "CLUSTER MYID"));
    let target_ip = target.ip.unwrap();

    // A migration that stopped with a slot's keys on both sides.
    let split: Vec<_> = (0..2).map(|n| (format!("{}{n}", key_in_slot(7)), n)).collect();
    for (key, value) in &split {
        access.call::<()>(&source, &format!("SET {key} {value}"));
    }
    access.call::<()>(&target, &format!("CLUSTER SETSLOT 7 IMPORTING {source_id}"));
    access.call::<()>(&source, &format!("CLUSTER SETSLOT 7 MIGRATING {target_id}"));
    access.call::<()>(
        &source,
        &format!("MIGRATE {target_ip} 6379 {} 0 5000 AUTH {}", split[0].0, access.password),
    );
    cluster.wait_for_reason("RepairingSlots");
    cluster.wait_until_healthy();
    cluster.assert_holds(&split);

    let reshard = format!(
        "--cluster reshard {target_ip}:6379 --cluster-from {source_id} --cluster-to {target_id}"
    );
    cluster.change(json!({"paused": true}));
    cluster.wait_for_reason("Paused");
    cluster.redis_cli(&format!("{reshard} --cluster-slots 50 --cluster-yes")).unwrap();
    cluster.change(json!({"paused": false}));
    cluster.wait_until_healthy();
    cluster.assert_nothing_lost(writer);
    cluster.assert_holds(&loaded);
}
