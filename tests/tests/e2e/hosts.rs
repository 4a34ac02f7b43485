//! Hosts that are drained, powered off or cut off.

use std::net::ToSocketAddrs;
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::json;
use slotwise_tests::{Appenders, key_in_slot, wait_within};

use crate::support::{
    Pod, RedisCluster, Sandbox, eventually, kubectl, run, setting, text, try_kubectl,
};

/// The operator's default `cluster-node-timeout`, and three seconds.
const FAILOVER_LIMIT: Duration = Duration::from_secs(8);

/// Puts a host right again, however the test ends.
struct Undo<F: FnMut()>(F);

impl<F: FnMut()> Drop for Undo<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

fn on_host(action: &str, host: &str) -> Result<String, String> {
    let command = setting("E2E_HOST_COMMAND");
    let mut words = command.split_whitespace();
    run(Command::new(words.next().unwrap_or_default()).args(words).args([action, host]), "")
}

fn take_away(host: &str, lose: &str, restore: &str) -> Undo<impl FnMut()> {
    let bring_back = Undo(move || {
        if let Err(failure) = on_host(restore, host) {
            eprintln!("{failure}");
        }
    });
    on_host(lose, host).unwrap_or_else(|failure| panic!("{failure}"));
    bring_back
}

fn operator_host(sandbox: &Sandbox) -> String {
    text(&sandbox.operator_pods()[0]["spec"]["nodeName"])
}

fn master_on(cluster: &RedisCluster, is_wanted: impl Fn(&str) -> bool) -> Pod {
    cluster.assert_a_majority_survives_any_zone();
    let found = cluster.pods().into_iter().find(|pod| pod.role == "master" && is_wanted(&pod.host));
    found.expect("each of the three hosts has a master")
}

fn master_apart_from_the_operator(cluster: &RedisCluster) -> Pod {
    let operator_host = operator_host(cluster.sandbox);
    master_on(cluster, |host| host != operator_host)
}

fn master_beside_the_operator(cluster: &RedisCluster) -> Pod {
    let operator_host = operator_host(cluster.sandbox);
    master_on(cluster, |host| host == operator_host)
}

#[test]
fn copies_that_share_a_host_are_reported() {
    let sandbox = Sandbox::new("one-host");
    let one_host = json!({"kubernetes.io/hostname": operator_host(&sandbox)});
    let cluster = sandbox.start(json!({"replicas": 1, "podOptions": {"nodeSelector": one_host}}));
    assert_eq!(cluster.check_condition("Degraded", "True"), Ok(()));
    assert_eq!(cluster.condition("Degraded")["reason"], "CopiesShareHost");
}

#[test]
fn draining_a_host_keeps_a_copy_of_each_shard_and_masters_hand_over() {
    let sandbox = Sandbox::new("drain");
    let cluster = sandbox.start(json!({}));
    let (loaded, writer) = (cluster.load(10_000), cluster.writer("key:"));
    let master = master_apart_from_the_operator(&cluster);
    let replica = cluster.pod_with_role(master.shard, "replica");
    let evicted: Vec<_> =
        cluster.pods().into_iter().filter(|pod| pod.host == master.host).collect();

    // Every host is closed first, so that the evicted pods stay away whatever their volumes allow.
    let reopen = Undo(|| drop(try_kubectl("uncordon -l kubernetes.io/hostname", "")));
    kubectl("cordon -l kubernetes.io/hostname");
    kubectl(&format!(
        "drain {} --ignore-daemonsets --delete-emptydir-data --timeout=3m",
        master.host
    ));
    assert_eq!(cluster.access().info(&replica, "role").as_deref(), Ok("master"));
    eventually("Degraded", || cluster.check_condition("Degraded", "True"));
    assert_eq!(cluster.check_condition("Available", "True"), Ok(()));

    let last_copy = format!("--pod-selector statefulset.kubernetes.io/pod-name={}", replica.name);
    let refused =
        try_kubectl(&format!("drain {} {last_copy} --timeout=2s", replica.host), "").unwrap_err();
    assert!(refused.contains("disruption budget"), "{refused}");

    drop(reopen);
    cluster.wait_for_replacement_of(&evicted);
    assert_eq!(cluster.assert_nothing_lost(writer).errors, [""; 0]);
    cluster.assert_holds(&loaded);
}

fn lose_a_host(name: &str, lose: &str, restore: &str, victim: fn(&RedisCluster) -> Pod) {
    let sandbox = Sandbox::new(name);
    let cluster = sandbox.start(json!({}));
    let (loaded, access) = (cluster.load(10_000), cluster.access());
    let writer = access.with_short_timeouts().writer("key:");
    let master = victim(&cluster);
    let replica = cluster.pod_with_role(master.shard, "replica");
    let slots = text(&cluster.object()["status"]["shards"][master.shard as usize]["slots"]);
    let probe = format!(
        "SET {} 1",
        key_in_slot(slots.split('-').next().and_then(|s| s.parse().ok()).expect("a range"))
    );

    let bring_back = take_away(&master.host, lose, restore);
    let lost_at = Instant::now();
    wait_within(FAILOVER_LIMIT, "the slots to be served again", || {
        access.query::<()>(&replica, &probe)
    });
    println!("{lose}: the slots were served again after {:?}", lost_at.elapsed());

    cluster.wait_for_message("which is not ready");
    println!("{lose}: the status named the host after {:?}", lost_at.elapsed());
    assert_eq!(cluster.check_condition("Available", "True"), Ok(()));
    cluster.assert_holds(&loaded);

    drop(bring_back);
    cluster.wait_until_healthy();
    cluster.assert_a_majority_survives_any_zone();
    cluster.assert_only_unreplicated_writes_lost(writer);
    cluster.assert_holds(&loaded);
}

#[test]
fn a_host_that_is_powered_off_with_the_operator_on_it_costs_only_the_node_timeout() {
    lose_a_host("power-off", "stop", "start", master_beside_the_operator);
}

#[test]
fn a_host_that_is_cut_off_costs_only_the_node_timeout() {
    lose_a_host("cut-off", "cut", "heal", master_apart_from_the_operator);
}

#[test]
fn a_forced_deletion_on_a_silent_host_promotes_nobody_until_the_user_confirms() {
    let sandbox = Sandbox::new("forced");
    let operator_host = operator_host(&sandbox);
    let apart =
        json!({"key": "kubernetes.io/hostname", "operator": "NotIn", "values": [operator_host]});
    let terms = json!({"nodeSelectorTerms": [{"matchExpressions": [apart]}]});
    let affinity =
        json!({"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": terms}});
    let cluster = sandbox.start(json!({"replicas": 1, "podOptions": {"affinity": affinity}}));
    let (loaded, access) = (cluster.load(10_000), cluster.access());
    let writer = access.with_short_timeouts().writer("key:");
    let [master, replica] = ["master", "replica"].map(|role| cluster.pod_with_role(0, role));

    let bring_back = take_away(&master.host, "stop", "start");
    cluster.wait_for_message("which is not ready");
    sandbox.kubectl(&format!("delete pod {} --force --grace-period=0", master.name));
    sandbox.wait_for_reconciles(&cluster);
    let message = cluster.wait_for_reason("ConfirmationNeeded");
    assert_eq!(access.info(&replica, "role").as_deref(), Ok("slave"));

    cluster.annotate_as_told(&message, "slotwise.dev/confirm-stopped");
    cluster.wait_for_promotion_of(&replica);
    writer.wait_for_more(100);
    drop(bring_back);
    cluster.wait_until_healthy();
    cluster.assert_only_unreplicated_writes_lost(writer);
    cluster.assert_holds(&loaded);
}

#[test]
fn replicated_durability_loses_no_acknowledged_write_when_hosts_are_lost() {
    let sandbox = Sandbox::new("durability");
    let cluster = sandbox.start(json!({"auth": {"enabled": false}}));
    let (access, processes) = (cluster.access(), cluster.processes());
    let writer = access.with_short_timeouts().writer("key:");
    cluster.change(json!({"durability": "replicated"}));
    cluster.wait_until_ready();
    assert_eq!(cluster.processes(), processes);
    let domain = format!("demo-nodes.{}.svc", sandbox.namespace);
    // The eight pods that there are in the end.
    let history = Appenders::start(0, 8, move |node| {
        let name = format!("demo-shard-{}-{}.{domain}:6379", node / 2, node % 2);
        name.to_socket_addrs().ok()?.next()
    });

    for (lose, restore) in [("cut", "heal"), ("stop", "start")] {
        let master = master_apart_from_the_operator(&cluster);
        let replica = cluster.pod_with_role(master.shard, "replica");
        eventually("the replica to be in sync", || {
            match access.info(&master, "slotwise_replica0")? {
                line if line.contains("in_sync=1") => Ok(()),
                line => Err(line),
            }
        });
        history.wait_for_appends_to_every_list();
        let bring_back = take_away(&master.host, lose, restore);
        cluster.wait_for_promotion_of(&replica);
        history.wait_for_appends_to_every_list();
        drop(bring_back);
        cluster.wait_until_healthy();
    }
    cluster.scale(4);
    cluster.wait_until_healthy();
    history.wait_for_appends_to_every_list();
    history.stop_and_check(&mut access.client());
    cluster.assert_nothing_lost(writer);
}
