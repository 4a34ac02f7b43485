//! The operator with many clusters, several pods, and limited reach.

use serde_json::json;
use slotwise_tests::Folder;

use crate::support::{
    OPERATOR_NAMESPACE, RedisCluster, Sandbox, eventually, items, kubectl, packaged_chart, setting,
    try_kubectl,
};

#[test]
fn twenty_idle_clusters_cost_no_api_write_and_little_memory_and_a_stuck_one_delays_none() {
    let sandbox = Sandbox::new("fleet");
    let stuck =
        sandbox.create("stuck", json!({"podOptions": {"nodeSelector": {"no-such": "host"}}}));
    let small = json!({"replicas": 1, "replicasPerMaster": 0, "storage": {"ephemeral": true}});
    let clusters: Vec<_> =
        (0..20).map(|n| sandbox.create(&format!("fleet-{n}"), small.clone())).collect();
    clusters.iter().for_each(RedisCluster::wait_until_ready);
    assert!(stuck.wait_for_reason("WaitingForPods").contains("has not started"));

    let writes = || sandbox.operator_metric("slotwise_operator_api_writes_total", &[]);
    let versions =
        || sandbox.kubectl("get rdc,sts,cm,svc,secret,pdb -o jsonpath={..resourceVersion}");
    sandbox.wait_for_reconciles(&clusters[0]);
    let before = (writes(), versions());
    assert!(before.0 > 0.0);
    sandbox.wait_for_reconciles(&clusters[0]);
    assert_eq!((writes(), versions()), before);

    let mebibytes =
        sandbox.operator_metric("process_resident_memory_bytes", &[]) / f64::from(1 << 20);
    println!("the operator's resident memory: {mebibytes:.0} MiB");
    assert!(mebibytes > 1.0 && mebibytes < 100.0, "{mebibytes} MiB");

    sandbox.kubectl("delete rdc --all");
    eventually("the clusters' series to end", || match sandbox.leader().1 {
        metrics if metrics.contains("fleet-") => Err(metrics),
        _ => Ok(()),
    });
}

#[test]
fn two_operator_pods_hand_over_and_keep_to_their_namespaces() {
    let sandbox = Sandbox::new("limited");
    sandbox.create_namespace("e2e-elsewhere");
    sandbox
        .install_operator(&["replicas=2", &format!("watchNamespaces={{{}}}", sandbox.namespace)]);
    let mut unwatched = RedisCluster::manifest("unwatched", json!({}));
    unwatched["metadata"]["namespace"] = json!("e2e-elsewhere");
    sandbox.apply(&unwatched);
    let cluster = sandbox.start(json!({"replicas": 1, "replicasPerMaster": 0}));

    let standby: Vec<_> =
        sandbox.operator_pods().iter().map(|pod| pod["metadata"]["name"].clone()).collect();
    assert_eq!(standby.len(), 2);
    let (first, _) = sandbox.leader();
    kubectl(&format!("-n {OPERATOR_NAMESPACE} delete pod {first}"));
    assert_ne!(sandbox.leader().0, first);
    cluster.scale(2);
    cluster.wait_until_healthy();

    assert!(items("-n e2e-elsewhere rdc/unwatched")[0]["status"].is_null());
    let operator = format!("--as system:serviceaccount:{OPERATOR_NAMESPACE}:slotwise-operator");
    let may = |what: &str| try_kubectl(&format!("auth can-i {what} {operator}"), "").is_ok();
    assert!(may(&format!("get secrets -n {}", sandbox.namespace)));
    assert!(!may(&format!("list secrets -n {}", sandbox.namespace)));
    assert!(!may("get secrets -n e2e-elsewhere"));
}

#[test]
fn the_packaged_chart_installs_under_helm_3_and_4_and_uninstalling_deletes_no_cluster() {
    let sandbox = Sandbox::new("uninstall");
    let cluster = sandbox.start(json!({"replicas": 1, "replicasPerMaster": 0}));
    let (writer, processes) = (cluster.writer("key:"), cluster.processes());
    let folder = Folder::create();
    let archive = packaged_chart(folder.path());
    for (helm, masters) in [("helm4", 2), ("helm", 3)] {
        sandbox.uninstall_operator();
        assert!(cluster.object()["metadata"]["deletionTimestamp"].is_null());
        sandbox.install_chart(helm, &archive, &setting("E2E_IMAGE"), &[]);
        cluster.scale(masters);
        cluster.wait_until_healthy();
    }
    assert!(cluster.processes().is_superset(&processes));
    assert_eq!(cluster.assert_nothing_lost(writer).errors, [""; 0]);
}

#[test]
fn the_examples_for_a_store_a_cache_and_an_autoscaler_become_ready() {
    for (file, name) in
        [("production.yaml", "store"), ("cache.yaml", "cache"), ("autoscaling.yaml", "elastic")]
    {
        let sandbox = Sandbox::new(name);
        sandbox.apply_example(file);
        let cluster = RedisCluster::named(&sandbox, name);
        cluster.wait_until_healthy();
        assert_eq!(cluster.assert_nothing_lost(cluster.writer("key:")).errors, [""; 0]);
        // What an autoscaler reads.
        let path = format!(
            "/apis/slotwise.dev/v1alpha1/namespaces/{}/redisclusters/{name}/scale",
            sandbox.namespace
        );
        let scale: serde_json::Value =
            serde_json::from_str(&kubectl(&format!("get --raw {path}"))).unwrap();
        assert_eq!(
            (&scale["spec"]["replicas"], &scale["status"]["replicas"]),
            (&json!(3), &json!(3))
        );
        assert_eq!(
            sandbox
                .names(&format!("pods -l {}", scale["status"]["selector"].as_str().unwrap()))
                .len(),
            3
        );
    }
}
