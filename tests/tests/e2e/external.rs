//! Clients outside Kubernetes.

use std::collections::BTreeSet;

use serde_json::json;

use crate::support::{RedisCluster, Sandbox, eventually, items, text};

/// The `host:port` of every node in a reply to `CLUSTER NODES`.
fn addresses(view: &str) -> BTreeSet<String> {
    view.lines().filter_map(|line| Some(line.split([' ', '@']).nth(1)?.to_owned())).collect()
}

fn host_address(host: &str) -> String {
    text(&items(&format!("node/{host}"))[0]["status"]["addresses"][0]["address"])
}

fn node_port(sandbox: &Sandbox, target: &str) -> String {
    sandbox.items(&format!("service/{target}-external"))[0]["spec"]["ports"][0]["nodePort"]
        .to_string()
}

#[test]
fn a_client_that_knows_only_node_ports_writes_through_a_reshard_and_a_failover() {
    let sandbox = Sandbox::new("external");
    sandbox.apply_example("external.yaml");
    let cluster = RedisCluster::named(&sandbox, "demo");
    cluster.wait_until_healthy();
    let inside = cluster.access();
    let mut outside = inside.clone();
    outside.seed_address =
        format!("{}:{}", host_address(&cluster.pods()[0].host), node_port(&sandbox, "demo"));
    let writer = outside.writer("key:");

    cluster.scale(4);
    cluster.wait_until_healthy();
    let master = [cluster.pod_with_role(0, "master")];
    sandbox.kubectl(&format!("delete pod {} --wait=false", master[0].name));
    cluster.wait_for_replacement_of(&master);
    let written = cluster.assert_nothing_lost(writer);
    assert_eq!(written.errors, [""; 0]);
    assert_eq!(outside.missing(&written.acknowledged), [""; 0]);

    let pods = cluster.pods();
    let node_ports = pods
        .iter()
        .map(|pod| format!("{}:{}", host_address(&pod.host), node_port(&sandbox, &pod.name)));
    let pod_ports = pods.iter().map(|pod| format!("{}:6379", pod.ip.unwrap()));
    let (node_ports, pod_ports): (BTreeSet<_>, BTreeSet<_>) =
        (node_ports.collect(), pod_ports.collect());
    for expected in [node_ports, pod_ports] {
        for seed_address in &expected {
            let mut node = inside.connect_to(seed_address).unwrap();
            let view: String = redis::cmd("CLUSTER").arg("NODES").query(&mut node).unwrap();
            assert_eq!(addresses(&view), expected, "through {seed_address}");
        }
    }

    cluster.change(json!({"replicas": 3}));
    cluster.wait_until_healthy();
    eventually("the removed pods' Services to go", || match sandbox.names("services") {
        services if services.iter().any(|name| name.contains("shard-3")) => {
            Err(format!("{services:?}"))
        }
        _ => Ok(()),
    });
}
