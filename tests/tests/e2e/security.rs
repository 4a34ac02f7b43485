//! Passwords, users and TLS.

use serde_json::json;

use crate::support::{Access, OPERATOR_NAMESPACE, RedisCluster, Sandbox, eventually, kubectl};

/// Waits until every node accepts these credentials, or until every node refuses them.
fn wait_for_sign_in(cluster: &RedisCluster, access: &Access, accepted: bool) {
    eventually("every node to take up the change", || {
        cluster.pods().iter().try_for_each(|pod| match access.query::<String>(pod, "PING") {
            Ok(_) if accepted => Ok(()),
            Err(refusal) if !accepted && refusal.contains("authentication failed") => Ok(()),
            other => Err(format!("{other:?}")),
        })
    });
}

#[test]
fn a_changed_password_needs_no_restart_and_the_old_one_lasts_its_grace_period() {
    let sandbox = Sandbox::new("password");
    let cluster = sandbox.create("demo", json!({"replicas": 1, "auth": {"secretName": "mine"}}));
    assert!(cluster.wait_for_reason("InvalidSpec").starts_with("spec.auth.secretName"));
    sandbox.put_secret("mine", json!({"password": "first-secret"}));
    cluster.wait_until_ready();
    let (old, writer, processes) = (cluster.access(), cluster.writer("key:"), cluster.processes());
    let new = old.with_password("default", "second-secret");
    wait_for_sign_in(&cluster, &new, false);

    sandbox.put_secret("mine", json!({"password": "second-secret"}));
    wait_for_sign_in(&cluster, &new, true);
    wait_for_sign_in(&cluster, &old, true);
    assert_eq!(cluster.assert_nothing_lost(writer).errors, [""; 0]);
    cluster.change(json!({"auth": {"gracePeriodSeconds": 0}}));
    wait_for_sign_in(&cluster, &old, false);
    assert_eq!(cluster.processes(), processes);

    let replica = [cluster.pod_with_role(0, "replica")];
    sandbox.kubectl(&format!("delete pod {}", replica[0].name));
    cluster.wait_for_replacement_of(&replica);
    wait_for_sign_in(&cluster, &old, false);

    let visible = sandbox.kubectl("get rdc,sts,pods,cm,events -o json")
        + &sandbox.kubectl(&format!("logs {} --tail=-1", cluster.selector()))
        + &kubectl(&format!("-n {OPERATOR_NAMESPACE} logs deployment/slotwise-operator"));
    for password in ["first-secret", "second-secret"] {
        assert!(!visible.contains(password));
    }
}
