//! Lost pods, lost volumes, and clusters too small to elect.

use serde_json::json;
use slotwise_tests::slot_of;

use crate::support::{Pod, RedisCluster, Sandbox, eventually, text};

#[test]
fn a_cluster_survives_losing_every_pod_with_and_without_the_operator_and_being_applied_again() {
    let sandbox = Sandbox::new("all-pods");
    let cluster = sandbox.start(json!({}));
    let (loaded, mut access) = (cluster.load(10_000), cluster.access());
    // By name, because the Service gets a new address when the cluster is applied again.
    access.seed_address = format!("demo.{}.svc:6379", sandbox.namespace);
    let writer = access.with_short_timeouts().writer("key:");
    let delete_every_pod = || {
        let old = cluster.pods();
        sandbox.kubectl(&format!("delete pods {} --wait=false", cluster.selector()));
        old
    };
    let old = delete_every_pod();
    cluster.wait_for_replacement_of(&old);
    assert!(cluster.pods().iter().zip(&old).all(|(new, old)| new.ip != old.ip));
    writer.wait_for_more(100);

    sandbox.install_operator(&["replicas=0"]);
    let old = delete_every_pod();
    eventually("the nodes to find each other at new addresses", || {
        let pods = cluster.pods();
        let is_new = |pod: &Pod| old.iter().all(|old| old.uid != pod.uid);
        (pods.len() == old.len() && pods.iter().all(is_new))
            .then_some(())
            .ok_or("old pods remain")?;
        pods.iter().try_for_each(|pod| match access.query::<String>(pod, "CLUSTER INFO")? {
            info if info.contains("cluster_state:ok")
                && info.contains("cluster_slots_ok:16384") =>
            {
                Ok(())
            }
            info => Err(info),
        })
    });
    writer.wait_for_more(100);
    cluster.assert_holds(&loaded);
    sandbox.install_operator(&[]);
    cluster.wait_until_healthy();

    sandbox.kubectl("delete rdc/demo");
    eventually("the pods to go", || cluster.pods().is_empty().then_some(()).ok_or(String::new()));
    assert_eq!(sandbox.names("pvc").len(), 6);
    // Fewer masters than it had: every kept volume is started, and then drained.
    let cluster = sandbox.create("demo", json!({"replicas": 2}));
    cluster.wait_until_healthy();
    assert_eq!(cluster.access().password, access.password);
    cluster.assert_holds(&loaded);
    cluster.assert_nothing_lost(writer);
}

fn destroy_with_volumes(cluster: &RedisCluster, pods: &[Pod]) {
    let names =
        |prefix: &str| pods.iter().map(|pod| format!("{prefix}{} ", pod.name)).collect::<String>();
    cluster.sandbox.kubectl(&format!("delete pvc {} --wait=false", names("data-")));
    cluster.sandbox.kubectl(&format!("delete pod {} --wait=false", names("")));
}

#[test]
fn a_lost_volume_heals_by_itself_and_a_lost_shard_only_when_the_user_says_so() {
    let sandbox = Sandbox::new("volumes");
    let cluster = sandbox.start(json!({}));
    let (loaded, writer) = (cluster.load(10_000), cluster.writer("key:"));
    let master = [cluster.pod_with_role(0, "master")];
    // A claim that is restored by hand has no labels.
    let unlabel = "app.kubernetes.io/name- app.kubernetes.io/instance-";
    sandbox.kubectl(&format!("label pvc data-{} {unlabel}", master[0].name));
    sandbox.wait_for_reconciles(&cluster);
    assert!(sandbox.kubectl("get pvc -l app.kubernetes.io/instance").contains(&master[0].name));
    destroy_with_volumes(&cluster, &master);
    cluster.wait_for_replacement_of(&master);
    cluster.assert_nothing_lost(writer);
    cluster.assert_holds(&loaded);

    let writer = cluster.access().with_short_timeouts().writer("later:");
    let slots = text(&cluster.object()["status"]["shards"][1]["slots"]);
    let shard: Vec<_> = cluster.pods().into_iter().filter(|pod| pod.shard == 1).collect();
    destroy_with_volumes(&cluster, &shard);
    cluster.wait_for_reason("DataLost");
    sandbox.wait_for_reconciles(&cluster);
    let message = cluster.wait_for_reason("DataLost");
    assert!(message.contains(&slots), "{message}");
    assert_eq!(cluster.check_condition("Available", "False"), Ok(()));

    cluster.annotate_as_told(&message, "slotwise.dev/accept-data-loss");
    cluster.wait_until_healthy();
    writer.wait_for_more(100);
    assert_lost_exactly(&cluster, &slots, loaded);
}

/// The keys in this range of slots are gone, and no other is.
fn assert_lost_exactly(cluster: &RedisCluster, slots: &str, keys: Vec<(String, u64)>) {
    let bounds: Vec<u16> = slots.split('-').map(|slot| slot.parse().expect("one range")).collect();
    let lost_slots = bounds[0]..=bounds[1];
    let (gone, kept): (Vec<_>, Vec<_>) =
        keys.into_iter().partition(|(key, _)| lost_slots.contains(&slot_of(key)));
    cluster.assert_holds(&kept);
    assert_eq!(cluster.access().missing(&gone).len(), gone.len());
}

#[test]
fn clusters_of_one_and_two_masters_fail_over_when_the_masters_process_is_gone() {
    let sandbox = Sandbox::new("small");
    let cluster = sandbox.start(json!({"replicas": 1, "storage": {"ephemeral": true}}));
    let (loaded, access) = (cluster.load(10_000), cluster.access());
    for masters in [1, 2] {
        cluster.scale(masters);
        cluster.wait_until_healthy();
        let writer = cluster.writer(&format!("key{masters}:"));
        let (master, replica) =
            (cluster.pod_with_role(0, "master"), cluster.pod_with_role(0, "replica"));
        // With no handover, and no majority to elect anyone.
        assert!(access.query::<()>(&master, "SHUTDOWN NOSAVE NOW FORCE").is_err());
        cluster.wait_for_promotion_of(&replica);
        cluster.wait_until_healthy();
        cluster.assert_only_unreplicated_writes_lost(writer);
        cluster.assert_holds(&loaded);
    }
}

#[test]
fn an_ephemeral_shard_that_loses_every_pod_comes_back_empty_with_a_warning() {
    let sandbox = Sandbox::new("lost-cache");
    let cluster = sandbox.start(json!({"replicas": 2, "storage": {"ephemeral": true}}));
    let (loaded, writer) =
        (cluster.load(10_000), cluster.access().with_short_timeouts().writer("key:"));
    let slots = text(&cluster.object()["status"]["shards"][1]["slots"]);
    let shard: Vec<_> = cluster.pods().into_iter().filter(|pod| pod.shard == 1).collect();
    sandbox.kubectl("delete pods -l slotwise.dev/shard=1 --wait=false");
    cluster.wait_for_replacement_of(&shard);
    writer.wait_for_more(100);
    assert_lost_exactly(&cluster, &slots, loaded);
    let warnings = sandbox.kubectl("get events --field-selector type=Warning,reason=DataLost");
    assert!(warnings.contains(&slots), "{warnings}");
}
