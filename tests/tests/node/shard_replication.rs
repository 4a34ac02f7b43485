//! Replication between the members of a cluster.

use slotwise_tests::{Cluster, Node, key_in_slot, wait_eq, wait_until};

#[test]
fn a_replica_takes_no_data_from_a_stranger_at_its_masters_address() {
    let cluster = Cluster::masters(1).replicas_each(1).client_ports_proxied().start();
    cluster[0].ok("SET ours 1");
    cluster.wait_until_replicated();
    let other_cluster = Cluster::masters(1).start();
    let plain = Node::slotwise().start();
    for (stranger, name) in [(&other_cluster[0], other_cluster[0].id()), (&plain, "-".to_owned())] {
        stranger.ok("SET theirs 1");
        cluster.client_proxy(0).attach(stranger.address());
        cluster.client_proxy(0).close_connections();
        let problem = format!("the server at its address is another node, {name}");
        wait_eq("the refusal", problem, || cluster[1].info("slotwise_link_problem"));
        assert_eq!(cluster[1].call("KEYS *"), "[ours]");
        assert_eq!(stranger.info("sync_full"), "0");
    }
}

#[test]
fn the_old_master_and_the_other_replica_resume_after_a_handover() {
    let cluster = Cluster::masters(1).replicas_each(2).start();
    cluster[0].ok("SET before 1");
    cluster[1].ok("CLUSTER FAILOVER");
    wait_until("the replica to take over", || cluster[1].is_master());
    wait_eq("a write to be taken", "OK", || cluster[1].call("SET after 1"));
    cluster.wait_until_replicated();
    assert_eq!([cluster[1].info("sync_full"), cluster[1].info("sync_partial_ok")], ["0", "2"]);
    assert_eq!([cluster[0].call("DBSIZE"), cluster[2].call("DBSIZE")], ["2", "2"]);
}

#[test]
fn a_replica_that_could_not_apply_a_write_is_not_electable_until_it_syncs_again() {
    let mut cluster = Cluster::masters(1).replicas_each(1).option("appendonly", "yes").start();
    let (master, replica, key) = (&cluster[0], &cluster[1], key_in_slot(0));
    let electable = || replica.cluster_info("slotwise_electable");
    wait_until("the replica to be electable", || !electable().is_empty());
    // A write on the replica alone makes the master's next one fail there.
    let library = "#!lua name=clash\nredis.register_function('one', function() return 1 end)";
    replica.ok("CONFIG SET replica-read-only no");
    for node in [replica, master] {
        assert_eq!(node.client().call_args(&["FUNCTION", "LOAD", library]), "clash");
    }
    master.ok(&format!("SET {key} 1"));
    wait_until("the stop", || replica.info("slotwise_replication_error").contains("FUNCTION"));
    wait_eq("the bar on election", "", electable);
    assert!(replica.call("CLUSTER FAILOVER FORCE").contains("holds no copy"));

    cluster[1].restart();
    cluster.wait_until_replicated();
    assert_eq!(cluster[1].call("DBSIZE"), "1");
    wait_until("the replica to be electable again", || {
        !cluster[1].cluster_info("slotwise_electable").is_empty()
    });
}

#[test]
fn a_replica_whose_master_dies_before_its_first_sync_is_saved_becomes_electable_once_it_is() {
    let mut cluster = Cluster::masters(1).start();
    cluster[0].ok("SET kept 1");
    let replica = cluster.add(Node::slotwise());
    cluster.wait_until_settled();
    let obstacle = cluster[replica].dir().join("dump.rdb");
    std::fs::create_dir(&obstacle).unwrap();
    cluster[replica].ok(&format!("CLUSTER REPLICATE {}", cluster[0].id()));
    wait_until("the save to fail", || cluster[replica].log().contains("is not on disk yet"));
    cluster[0].kill();
    wait_eq("the link to break", "down", || cluster[replica].info("master_link_status"));
    assert_eq!(cluster[replica].cluster_info("slotwise_electable"), "");

    std::fs::remove_dir(&obstacle).unwrap();
    wait_until("the replica to be electable", || {
        !cluster[replica].cluster_info("slotwise_electable").is_empty()
    });
}
