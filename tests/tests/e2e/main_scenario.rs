//! Install, apply, scale under writes, lose a master, and watch it all.

use std::time::{Duration, Instant};

use serde_json::Value;

use crate::support::{
    Pod, Prometheus, RedisCluster, Sandbox, eventually, eventually_within, project_file,
};

#[test]
fn main_scenario() {
    let sandbox = Sandbox::new("main");
    sandbox.apply_example("cluster.yaml");
    let cluster = RedisCluster::named(&sandbox, "demo");
    let applied = Instant::now();
    eventually_within(Duration::from_secs(60), "Ready", || {
        cluster.check_condition("Ready", "True")
    });
    println!("Ready after {:?}", applied.elapsed());
    assert_redis_cli_agrees(&cluster, 3);
    let table = sandbox.kubectl("get rdc/demo --no-headers");
    let columns: Vec<_> = table.split_whitespace().take(6).collect();
    assert_eq!(columns, ["demo", "3", "6/6", "16384", "True", "Ready"]);

    let loaded = cluster.load(100_000);
    let writer = cluster.writer("scaling:");
    cluster.scale(5);
    // Two fifths of the slots, which is the fewest that balance five masters.
    eventually("the status to show the reshard", || match &cluster.object()["status"]["reshard"] {
        reshard if reshard["slotsTotal"] == 6553 => Ok(()),
        reshard => Err(reshard.to_string()),
    });
    cluster.wait_until_healthy();
    assert!(cluster.object()["status"]["reshard"].is_null());
    cluster.assert_a_majority_survives_any_zone();
    assert_redis_cli_agrees(&cluster, 5);
    assert_eq!(cluster.assert_nothing_lost(writer).errors, [""; 0]);
    cluster.assert_holds(&loaded);

    let writer = cluster.writer("failover:");
    replace_a_master(&cluster);
    assert_every_dashboard_query_has_data(&cluster);
    cluster.assert_nothing_lost(writer);
    cluster.assert_holds(&loaded);
}

fn assert_redis_cli_agrees(cluster: &RedisCluster, masters: usize) {
    let seed_address = cluster.pod_with_role(0, "master").ip.expect("it runs");
    let report = cluster.redis_cli(&format!("--cluster check {seed_address}:6379"));
    let report = report.unwrap_or_else(|failure| panic!("{failure}"));
    assert!(
        report.contains("All nodes agree") && report.contains("All 16384 slots covered"),
        "{report}"
    );
    assert_eq!(report.matches("1 additional replica(s)").count(), masters, "{report}");
}

fn replace_a_master(cluster: &RedisCluster) {
    let (master, replica) =
        (cluster.pod_with_role(0, "master"), cluster.pod_with_role(0, "replica"));
    let access = cluster.access();
    cluster.sandbox.kubectl(&format!("delete pod {} --wait=false", master.name));
    cluster.wait_for_promotion_of(&replica);
    // Before Ready, by when it may have been made master again to spread the masters over zones.
    eventually("the pod to rejoin as a replica", || {
        let is_successor = |pod: &Pod| pod.name == master.name && pod.uid != master.uid;
        let successor = cluster.pods().into_iter().find(is_successor).ok_or("it is not back")?;
        match access.info(&successor, "master_link_status")? {
            link if link == "up" => Ok(()),
            link => Err(link),
        }
    });
    cluster.wait_until_healthy();
}

fn assert_every_dashboard_query_has_data(cluster: &RedisCluster) {
    let prometheus = Prometheus::start(&cluster.sandbox.namespace);
    let mut queries = Vec::new();
    for file in std::fs::read_dir(project_file("charts/slotwise/dashboards")).expect("it exists") {
        let text =
            std::fs::read_to_string(file.expect("it can be listed").path()).expect("it is text");
        collect_queries(&serde_json::from_str(&text).expect("a dashboard is JSON"), &mut queries);
    }
    assert!(queries.len() >= 10, "the dashboards have only {} queries", queries.len());
    let variables = [
        ("$namespace", cluster.sandbox.namespace.as_str()),
        ("$cluster", &cluster.name),
        ("$shard", ".*"),
        ("$__rate_interval", "1m"),
        ("$__interval", "1m"),
        ("$__range", "1m"),
    ];
    for query in &mut queries {
        *query =
            variables.iter().fold(query.clone(), |query, (name, value)| query.replace(name, value));
    }
    eventually_within(Duration::from_secs(90), "data for every dashboard query", || {
        let targets = prometheus.query("sum(up)")?;
        if targets != [11.0] {
            return Err(format!("{targets:?} targets are up, of ten nodes and the operator"));
        }
        let has_data = |query: &&String| {
            prometheus.query(query).is_ok_and(|v| v.iter().any(|v| v.is_finite()))
        };
        let empty: Vec<_> = queries.iter().filter(|query| !has_data(query)).collect();
        if empty.is_empty() { Ok(()) } else { Err(format!("no data for {empty:#?}")) }
    });
}

fn collect_queries(part: &Value, queries: &mut Vec<String>) {
    match part {
        Value::Object(fields) => {
            queries.extend(fields.get("expr").and_then(Value::as_str).map(str::to_owned));
            fields.values().for_each(|field| collect_queries(field, queries));
        }
        Value::Array(parts) => parts.iter().for_each(|part| collect_queries(part, queries)),
        _ => {}
    }
}
