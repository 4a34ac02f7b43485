//! Passwords, users and TLS.

use serde_json::json;

use crate::support::{
    Access, Authority, OPERATOR_NAMESPACE, RedisCluster, Sandbox, eventually, kubectl,
};

fn is_wrong_password(refusal: &str) -> bool {
    ["WRONGPASS", "authentication failed"].iter().any(|words| refusal.contains(words))
}

/// Waits until every node accepts these credentials, or until every node refuses them.
fn wait_for_sign_in(cluster: &RedisCluster, access: &Access, accepted: bool) {
    eventually("every node to take up the change", || {
        cluster.pods().iter().try_for_each(|pod| match access.query::<String>(pod, "PING") {
            Ok(_) if accepted => Ok(()),
            Err(refusal) if !accepted && is_wrong_password(&refusal) => Ok(()),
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

#[test]
fn further_users_follow_the_spec_and_bad_rules_reach_no_node() {
    let sandbox = Sandbox::new("users");
    sandbox.put_secret("reader", json!({"password": "reading"}));
    let users = |rules: &str| json!({"auth": {"users": [{"name": "reader", "rules": rules, "secretName": "reader"}]}});
    let cluster = sandbox.start(json!({"replicas": 1, "auth": users("~app:* +@read +@connection")["auth"], "networkPolicy": {}}));
    assert_eq!(sandbox.names("networkpolicies"), ["demo-nodes"]);
    let (reader, master) =
        (cluster.access().with_password("reader", "reading"), cluster.pod_with_role(0, "master"));
    assert_eq!(reader.query::<Option<String>>(&master, "GET app:1"), Ok(None));
    for forbidden in ["GET other", "SET app:1 x"] {
        assert!(reader.query::<()>(&master, forbidden).unwrap_err().contains("permissions"));
    }

    cluster.change(users("~app:* +@nonsense"));
    assert!(cluster.wait_for_reason("InvalidSpec").starts_with("spec.auth.users[0].rules"));
    cluster.change(users("~app:* +@all"));
    cluster.wait_until_ready();
    assert_eq!(reader.query(&master, "SET app:1 x"), Ok(()));

    cluster.change(json!({"auth": null, "networkPolicy": null}));
    cluster.wait_until_ready();
    wait_for_sign_in(&cluster, &reader, false);
    assert_eq!(sandbox.names("networkpolicies"), [""; 0]);
}

#[test]
fn a_tls_cluster_scales_fails_over_and_takes_a_new_password_and_certificate() {
    let sandbox = Sandbox::new("tls");
    let authority = Authority::new();
    authority.issue(&sandbox, "demo", "demo-tls");
    sandbox.apply_example("secure.yaml");
    sandbox.put_secret("demo-reader", json!({"password": "reading"}));
    let mut cluster = RedisCluster::named(&sandbox, "demo");
    cluster.authority = Some(authority.pem());
    cluster.wait_until_healthy();
    let (loaded, writer) = (cluster.load(10_000), cluster.writer("key:"));

    cluster.scale(4);
    cluster.wait_until_healthy();
    let master = [cluster.pod_with_role(0, "master")];
    sandbox.kubectl(&format!("delete pod {} --wait=false", master[0].name));
    cluster.wait_for_replacement_of(&master);
    assert_eq!(cluster.assert_nothing_lost(writer).errors, [""; 0]);

    let (master, replica) =
        (cluster.pod_with_role(1, "master"), cluster.pod_with_role(1, "replica"));
    cluster.wait_for_replicas();
    assert!(cluster.access().query::<()>(&master, "SHUTDOWN NOSAVE NOW FORCE").is_err());
    cluster.wait_for_promotion_of(&replica);
    cluster.wait_until_healthy();

    let writer = cluster.writer("later:");
    let processes = cluster.processes();
    sandbox.put_secret("demo-auth", json!({"password": "rotated"}));
    wait_for_sign_in(&cluster, &cluster.access(), true);
    let renewed = authority.issue(&sandbox, "demo", "demo-tls");
    for pod in cluster.pods() {
        eventually("the renewed certificate", || match authority.presented_by(&cluster, &pod)? {
            presented if presented == renewed => Ok(()),
            _ => Err(format!("{} presents the old one", pod.name)),
        });
    }
    assert_eq!(cluster.processes(), processes);

    cluster.change(json!({"tls": null}));
    assert!(cluster.wait_for_reason("InvalidSpec").starts_with("spec.tls"));
    assert_eq!(cluster.assert_nothing_lost(writer).errors, [""; 0]);
    cluster.assert_holds(&loaded);
}
