//! What the chart and the operator produce, against the newest Kubernetes' schemas.

use std::process::Command;

use serde_json::{Value, json};
use slotwise_tests::{Folder, tool};

use crate::support::{Authority, Sandbox, chart_manifests, eventually, run, text};

#[test]
fn every_object_is_valid_for_the_newest_kubernetes_and_every_pod_is_restricted() {
    let sandbox = Sandbox::new("manifests");
    Authority::new().issue(&sandbox, "demo", "demo-tls");
    // With these, a backup that does fall due looks no further than its own pod.
    sandbox.put_secret("s3", json!({"AWS_ENDPOINT": "https://127.0.0.1:1", "AWS_ACCESS_KEY_ID": "a", "AWS_SECRET_ACCESS_KEY": "b"}));
    let cluster = sandbox.start(json!({
        "replicas": 1,
        "replicasPerMaster": 0,
        "tls": {"secretName": "demo-tls"},
        "networkPolicy": {},
        "externalAccess": {"type": "NodePort"},
        "backup": {"schedule": "0 0 29 2 *", "url": "s3://unused", "secretName": "s3"},
    }));
    let kinds = "sts,pdb,services,cm,secrets,networkpolicies,cronjobs";
    let mut objects = sandbox.items(&format!("{kinds} {}", cluster.selector()));
    assert_eq!(objects.len(), 12);
    let bootstrap = json!({"from": "redis://127.0.0.1:1"});
    sandbox
        .create("filled", json!({"replicas": 1, "replicasPerMaster": 0, "bootstrap": bootstrap}));
    objects
        .push(eventually("the restore's Job", || sandbox.items("jobs").pop().ok_or("none".into())));
    objects.iter_mut().for_each(as_a_current_server_gets_it);
    objects.extend(chart_manifests(&[]));
    objects.extend(chart_manifests(&["--set=watchNamespaces={a,b},crds.install=false"]));
    let templates = ["/spec/template/spec", "/spec/jobTemplate/spec/template/spec"];
    let pods: Vec<_> = objects
        .iter()
        .flat_map(|it| templates.iter().filter_map(|path| it.pointer(path)))
        .collect();
    assert_eq!(pods.len(), 5, "a node, a backup, a restore, and the operator twice");
    pods.into_iter().for_each(assert_restricted);

    let folder = Folder::create();
    let file = folder.path().join("objects.yaml");
    let documents: Vec<_> = objects.iter().map(Value::to_string).collect();
    std::fs::write(&file, documents.join("\n---\n")).unwrap();
    let report =
        run(Command::new(tool("kubernetes-validate")).arg("--strict").arg(file), "").unwrap();
    assert_eq!(report.matches("passed for resource").count(), objects.len(), "{report}");
}

/// An old server serves some kinds only as beta, where the operator sends a current one `v1`.
fn as_a_current_server_gets_it(object: &mut Value) {
    object["apiVersion"] = json!(text(&object["apiVersion"]).replace("v1beta1", "v1"));
    object["metadata"] = json!({"name": object["metadata"]["name"]});
    if let Some(fields) = object.as_object_mut() {
        fields.remove("status");
    }
}

/// The `restricted` Pod Security Standard, which servers before 1.23 cannot enforce.
fn assert_restricted(pod: &Value) {
    let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
    assert_eq!(pod["securityContext"]["runAsNonRoot"], true, "{pod}");
    assert_eq!(pod["securityContext"]["seccompProfile"]["type"], "RuntimeDefault", "{pod}");
    assert!(["hostNetwork", "hostPID", "hostIPC"].iter().all(|field| pod[field] != true), "{pod}");
    for volume in list(&pod["volumes"]) {
        let allowed = ["configMap", "secret", "emptyDir"];
        assert!(allowed.iter().any(|kind| volume[kind].is_object()), "{volume}");
    }
    let confined = json!({
        "allowPrivilegeEscalation": false,
        "readOnlyRootFilesystem": true,
        "capabilities": {"drop": ["ALL"]},
    });
    for container in [list(&pod["containers"]), list(&pod["initContainers"])].concat() {
        assert_eq!(container["securityContext"], confined);
        assert!(list(&container["ports"]).iter().all(|port| port["hostPort"].is_null()));
    }
}
