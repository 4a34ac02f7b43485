//! Bad manifests are refused by field, and harm nothing.

use serde_json::json;

use crate::support::{RedisCluster, Sandbox};

#[test]
fn a_bad_manifest_is_refused_by_field_and_leaves_a_running_cluster_untouched() {
    let sandbox = Sandbox::new("refusals");
    let refusal =
        |name: &str, spec| sandbox.try_apply(&RedisCluster::manifest(name, spec)).unwrap_err();
    assert!(refusal("demo", json!({"replicas": 0})).contains("spec.replicas"));
    assert!(refusal("demo", json!({"storage": {"size": "1GB"}})).contains("spec.storage.size"));
    assert!(refusal(&"a".repeat(43), json!({})).contains("metadata.name"));

    let unborn = sandbox.create("unborn", json!({"config": {"no-such-option": 1}}));
    assert!(unborn.wait_for_reason("InvalidSpec").contains("spec.config.no-such-option"));
    assert_eq!(
        sandbox.names("pods,sts,secrets,services -l app.kubernetes.io/instance=unborn"),
        [""; 0]
    );

    sandbox.kubectl("create service clusterip taken --tcp=80");
    assert!(
        sandbox.create("taken", json!({})).wait_for_reason("NameTaken").contains("Service taken")
    );
    assert_eq!(sandbox.items("service/taken")[0]["spec"]["ports"][0]["port"], 80);

    // Where the server lets a number overflow its field, the operator cannot decode the object.
    let overflow = json!([{"weight": 1_u64 << 40, "preference": {}}]);
    let affinity =
        json!({"nodeAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": overflow}});
    let garbled = RedisCluster::manifest("garbled", json!({"podOptions": {"affinity": affinity}}));
    let message = match sandbox.try_apply(&garbled) {
        Ok(_) => RedisCluster::named(&sandbox, "garbled").wait_for_reason("InvalidSpec"),
        Err(refusal) => refusal,
    };
    assert!(message.contains("spec.podOptions.affinity.nodeAffinity"), "{message}");

    let cluster = sandbox.start(json!({"replicas": 1}));
    let (writer, processes) = (cluster.writer("key:"), cluster.processes());
    for (mut spec, field) in [
        (json!({"config": {"maxmemory-policy": "sometimes"}}), "spec.config.maxmemory-policy"),
        (json!({"config": {"port": 7000}}), "spec.config.port"),
        (json!({"config": {"save": [60, 1]}}), "spec.config.save"),
        (json!({"auth": {"secretName": "missing"}}), "spec.auth.secretName"),
        (json!({"storage": {"size": "512Mi"}}), "spec.storage.size"),
        (json!({"storage": {"ephemeral": true}}), "spec.storage.ephemeral"),
        (json!({"storage": {"storageClassName": "other"}}), "spec.storage.storageClassName"),
    ] {
        // None of a refused spec takes effect, not even its valid parts.
        spec["replicas"] = json!(2);
        spec["podOptions"] = json!({"annotations": {"restart": "now"}});
        sandbox.apply(&RedisCluster::manifest("demo", spec));
        let message = cluster.wait_for_reason("InvalidSpec");
        assert!(message.starts_with(field), "{message}");
        assert_eq!(cluster.check_condition("Available", "True"), Ok(()));
    }
    sandbox.wait_for_reconciles(&cluster);
    sandbox.apply(&RedisCluster::manifest("demo", json!({"replicas": 1})));
    cluster.wait_until_healthy();
    assert_eq!(cluster.processes(), processes);
    assert_eq!(cluster.assert_nothing_lost(writer).errors, [""; 0]);
    assert!(
        sandbox
            .kubectl("get events --field-selector reason=InvalidSpec")
            .contains("spec.config.port")
    );
}
