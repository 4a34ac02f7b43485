//! From the last release to this build, as "Upgrade" in docs/operating.md describes.

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::support::{RedisCluster, Sandbox, chart_manifests, items, setting};

#[test]
fn a_released_operator_and_its_cluster_are_upgraded_under_writes() {
    let (released_image, new_image) = (setting("E2E_RELEASED_IMAGE"), setting("E2E_IMAGE"));
    assert_ne!(released_image, new_image, "an upgrade needs two images");
    let released_chart = PathBuf::from(setting("SLOTWISE_RELEASED")).join("source/charts/slotwise");

    let sandbox = Sandbox::without_operator("upgrade");
    sandbox.install_chart("helm", &released_chart, &released_image, &["logLevel=debug"]);
    let cluster = sandbox.start(json!({
        "durability": "replicated",
        "resources": {"limits": {"memory": "256Mi"}},
        "config": {"maxmemory-policy": "volatile-lru"},
    }));
    assert_every_pod_runs(&cluster, &released_image);
    let (loaded, writer) = (cluster.load(10_000), cluster.writer("upgrade:"));
    let (processes, shards) = (cluster.processes(), slots_by_shard(&cluster));
    let password = cluster.access().password;

    sandbox.upgrade_operator();
    let operator = sandbox.operator_pods().remove(0)["spec"]["containers"][0].take();
    assert_eq!(operator["image"], new_image);
    assert!(operator["args"].to_string().contains("--log-level=debug"), "a value was dropped");
    assert_the_crd_is_the_charts();
    sandbox.wait_for_reconciles(&cluster);
    cluster.wait_until_healthy();
    assert_eq!(cluster.processes(), processes, "the new operator restarted a data pod");
    assert_every_pod_runs(&cluster, &released_image);
    writer.wait_for_more(100);

    let old_pods = cluster.pods();
    cluster.change(json!({"image": new_image}));
    cluster.wait_for_replacement_of(&old_pods);
    assert_every_pod_runs(&cluster, &new_image);
    assert!(cluster.pods().iter().all(|pod| pod.restarts == 0), "a new node crashed");
    assert_eq!(slots_by_shard(&cluster), shards);
    assert_eq!(cluster.access().password, password);
    assert_eq!(cluster.assert_nothing_lost(writer).errors, [""; 0]);
    cluster.assert_holds(&loaded);
}

#[track_caller]
fn assert_every_pod_runs(cluster: &RedisCluster, image: &str) {
    let images: Vec<_> = cluster.pods().into_iter().map(|pod| pod.image).collect();
    assert_eq!(images, [image; 6]);
}

fn slots_by_shard(cluster: &RedisCluster) -> Vec<String> {
    let shards = cluster.object()["status"]["shards"].take();
    let slots = |shard: &Value| shard["slots"].as_str().expect("a shard has slots").to_owned();
    shards.as_array().expect("the status lists the shards").iter().map(slots).collect()
}

fn assert_the_crd_is_the_charts() {
    let rendered = chart_manifests(&["--show-only", "templates/crd.yaml"]).remove(0);
    let installed = items("crd/redisclusters.slotwise.dev").remove(0);
    let schema = |crd: &Value| crd["spec"]["versions"][0]["schema"].clone();
    assert!(schema(&rendered).is_object());
    assert_eq!(with_floats(schema(&installed)), with_floats(schema(&rendered)));
}

/// The API server writes a bound of `1.0` back as `1`.
fn with_floats(value: Value) -> Value {
    match value {
        Value::Number(number) => number.as_f64().into(),
        Value::Array(items) => items.into_iter().map(with_floats).collect(),
        Value::Object(fields) => fields.into_iter().map(|(k, v)| (k, with_floats(v))).collect(),
        other => other,
    }
}
