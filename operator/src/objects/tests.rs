use serde_json::{Value, json};
use slotwise_plan::MemberId;

use super::*;
use crate::crd::{MAX_MASTERS, MAX_NAME_LENGTH};

fn blueprint(spec: &str) -> Blueprint {
    Blueprint {
        names: Names { namespace: "shop".into(), cluster: "demo".into() },
        owner: OwnerReference::default(),
        spec: serde_yaml::from_str(spec).unwrap(),
        pinned_image: "slotwise:1".into(),
        option_lines: "cluster-enabled yes\nthreads 2\ntimeout 30\n".into(),
        restart_options: BTreeMap::new(),
    }
}

fn pod(blueprint: &Blueprint) -> Value {
    json!(blueprint.pod_template(0).spec)
}

fn arguments(blueprint: &Blueprint) -> String {
    blueprint.pod_template(0).spec.unwrap().containers[0].args.as_ref().unwrap().join(" ")
}

#[test]
fn the_revision_is_the_same_in_every_release() {
    // The start of the SHA-256 of the text below. Another value would restart every pod there is.
    // {"image":"slotwise:1","options":{},"podOptions":{},"resources":{}}
    assert_eq!(blueprint("{}").revision(), "a80cf3b4f06ae044");
}

#[test]
fn only_what_needs_new_pods_changes_the_revision() {
    let unchanged = blueprint("{}").revision();
    for spec in
        ["replicas: 9", "config: {timeout: 1}", "storage: {size: 9Gi}", "auth: {enabled: false}"]
    {
        assert_eq!(blueprint(spec).revision(), unchanged, "{spec}");
    }
    for spec in
        ["image: other", "resources: {limits: {cpu: 1}}", "podOptions: {annotations: {a: b}}"]
    {
        assert_ne!(blueprint(spec).revision(), unchanged, "{spec}");
    }
}

#[test]
fn an_option_that_needs_a_restart_is_in_the_template_and_not_in_the_shared_file() {
    let mut blueprint = blueprint("{}");
    let before = blueprint.revision();
    blueprint.restart_options = [("threads".into(), "$(POD_IP)".into())].into();
    assert_ne!(blueprint.revision(), before);
    assert!(arguments(&blueprint).ends_with("--threads $$(POD_IP)"));
    let file = &blueprint.config_map(&BTreeMap::new()).data.unwrap()["node.conf"];
    assert!(file.contains("timeout 30\n") && !file.contains("threads"), "{file}");
}

#[test]
fn the_limit_reaches_the_node_as_its_cgroups_and_its_files_are_not_kept_in_memory() {
    let cache = blueprint("{storage: {ephemeral: true}, resources: {limits: {memory: 256Mi}}}");
    let pod = pod(&cache);
    assert_eq!(pod["containers"][0]["resources"]["limits"]["memory"], "256Mi");
    let data = pod["volumes"].as_array().unwrap().iter().find(|volume| volume["name"] == "data");
    assert_eq!(data.unwrap()["emptyDir"], json!({}));
    // A node of release 0.1.0 would refuse to start with that option.
    let given = format!("{pod} {:?}", cache.config_map(&Default::default()).data);
    assert!(!given.contains("memory-limit"), "{given}");
}

#[test]
fn maxmemory_follows_the_limit_and_yields_to_the_file() {
    let limited = arguments(&blueprint("resources: {limits: {memory: 1Gi}}"));
    assert!(limited.starts_with("--maxmemory 805306368 --include"), "{limited}");
    assert!(!arguments(&blueprint("{}")).contains("maxmemory"));
}

#[test]
fn pods_meet_the_restricted_standard() {
    let pod = pod(&blueprint("storage: {ephemeral: true}"));
    assert_eq!(pod["securityContext"]["runAsNonRoot"], true);
    assert_eq!(pod["securityContext"]["seccompProfile"]["type"], "RuntimeDefault");
    let container = &pod["containers"][0]["securityContext"];
    assert_eq!(container["allowPrivilegeEscalation"], false);
    assert_eq!(container["capabilities"], json!({"drop": ["ALL"]}));
    for volume in pod["volumes"].as_array().unwrap() {
        assert!(["configMap", "secret", "emptyDir"].iter().any(|kind| volume.get(kind).is_some()));
    }
}

#[test]
fn a_users_node_affinity_keeps_the_spreading_but_their_anti_affinity_replaces_it() {
    let spreading = |spec| pod(&blueprint(spec))["affinity"]["podAntiAffinity"].clone();
    assert_eq!(spreading("podOptions: {affinity: {nodeAffinity: {}}}"), spreading("{}"));
    assert_eq!(spreading("podOptions: {affinity: {podAntiAffinity: {}}}"), json!({}));
}

#[test]
fn the_budget_never_gives_up_a_shards_only_copy() {
    let allowed = |spec, size| {
        json!(blueprint(spec).disruption_budget(0, size).spec)["maxUnavailable"].clone()
    };
    assert_eq!(allowed("storage: {ephemeral: true}", 1), 0);
    assert_eq!(allowed("storage: {ephemeral: true}", 2), 1);
    assert_eq!(allowed("{}", 1), 1);
}

#[test]
fn secrets_outlive_the_cluster_only_if_volumes_do() {
    let owners = |spec| blueprint(spec).auth_secret("x".into()).metadata.owner_references;
    assert!(owners("{}").is_none());
    assert!(owners("storage: {ephemeral: true}").is_some());
}

#[test]
fn the_client_service_selects_the_pods_only_once_it_is_open() {
    let blueprint = blueprint("{}");
    let labels = blueprint.pod_template(0).metadata.unwrap().labels.unwrap();
    let selects = |open| {
        let selector = blueprint.client_service(open).spec.unwrap().selector.unwrap();
        selector.iter().all(|(key, value)| labels.get(key) == Some(value))
    };
    assert!(selects(true) && !selects(false));
}

#[test]
fn credentials_come_back_from_their_secret_which_holds_no_users_password() {
    let mut credentials = Credentials::generate().unwrap();
    let account = DesiredUser::default_user(Some(b"hunter2".into()));
    credentials.set_users(&[account], Default::default(), Default::default());
    let secret = blueprint("{}").internal_secret(&credentials);
    assert!(Credentials::from_secret(&secret).unwrap() == credentials);
    assert!(
        secret.data.unwrap().values().all(|v| !String::from_utf8_lossy(&v.0).contains("hunter2"))
    );
}

#[test]
fn names_lead_back_to_members_and_no_other_name_does() {
    let names = blueprint("{}").names;
    let member = MemberId { shard: 12, ordinal: 1 };
    assert_eq!(names.member_of_pod("demo-shard-12-1"), Some(member));
    assert_eq!(names.member_of_claim("data-demo-shard-12-1"), Some(member));
    assert_eq!(names.shard_of("demo-shard-12"), Some(12));
    for other in ["demo-shard-012-1", "demo2-shard-1-1", "demo-shard-1-shard-1-1", "demo-backup-1"]
    {
        assert_eq!((names.member_of_pod(other), names.shard_of(other)), (None, None));
    }
}

#[test]
fn the_longest_name_leaves_room_for_the_revision_label() {
    let names = Names { namespace: String::new(), cluster: "a".repeat(MAX_NAME_LENGTH) };
    assert_eq!(names.shard(MAX_MASTERS - 1).len() + "-0123456789".len(), 63);
}

#[test]
fn a_job_gets_the_password_by_reference_and_is_no_node() {
    let spec = "{tls: {secretName: cert}, backup: {schedule: '@daily', url: 's3://b/$(SLOTWISE_FROM_PASSWORD)', keep: 2}}";
    let blueprint = blueprint(spec);
    let job = json!(blueprint.backup_cron_job())["spec"]["jobTemplate"]["spec"].clone();
    assert_eq!(job["activeDeadlineSeconds"], 12 * 3600);
    let pod = job["template"].clone();
    let container = &pod["spec"]["containers"][0];
    assert_eq!(
        container["args"],
        json!([
            "backup",
            "--from=rediss://demo.shop.svc:6379",
            "--to=s3://b/$$(SLOTWISE_FROM_PASSWORD)",
            "--keep=2"
        ])
    );
    assert_eq!(container["env"][1]["valueFrom"]["secretKeyRef"]["name"], "demo-internal");
    assert!(!blueprint.names.owns(&serde_json::from_value(pod["metadata"].clone()).unwrap()));
}

#[test]
fn the_network_policy_opens_the_bus_to_the_clusters_own_pods_alone() {
    assert!(blueprint("{}").network_policy("ops").is_none());
    let blueprint = blueprint("networkPolicy: {clients: [{ipBlock: {cidr: 10.0.0.0/8}}]}");
    let policy = json!(blueprint.network_policy("ops"));
    let sources = |port: u16| -> Vec<Value> {
        let rules = policy["spec"]["ingress"].as_array().unwrap().iter();
        let open = rules
            .filter(|rule| rule["ports"].as_array().unwrap().iter().any(|p| p["port"] == port));
        open.flat_map(|rule| rule["from"].as_array().unwrap().clone()).collect()
    };
    assert_eq!(sources(BUS_PORT), [json!({"podSelector": policy["spec"]["podSelector"]})]);
    let clients = json!(sources(CLIENT_PORT)).to_string();
    for expected in ["10.0.0.0/8", "slotwise-operator", "slotwise-transfer"] {
        assert!(clients.contains(expected), "{clients}");
    }
    assert!(sources(EXTERNAL_PORT).is_empty());
}
