//! Nodes that crash, stall, stop, restart and lose touch.

use slotwise_tests::{Cluster, ClusterBuilder, Node, Writer, key_in_slot, wait_eq, wait_until};

use super::{blocked, masters, moved, set_node_timeout};

const SHORT: u32 = 2_000;
const REPLICA: usize = 3;

/// Three masters, of which the first has a replica.
fn with_one_replica(builder: ClusterBuilder) -> Cluster {
    let mut cluster = builder.start();
    cluster.add_replica(Node::slotwise(), 0);
    cluster.wait_until_settled();
    cluster
}

/// Returns a key of the first shard that both of its copies hold.
fn write_replicated(cluster: &Cluster) -> String {
    let (key, mut client) = (key_in_slot(0), cluster[0].client());
    client.ok(&format!("SET {key} kept"));
    assert_eq!(client.call("WAIT 1 0"), "1");
    key
}

#[track_caller]
fn wait_until_it_serves(node: &Node, key: &str) {
    wait_eq("the key to be served", "kept", || node.call(&format!("GET {key}")));
}

#[track_caller]
fn wait_until_it_replicates(replica: &Node, master: &Node) {
    replica.wait_until_caught_up_with(master);
    assert_eq!(replica.call(&format!("GET {}", key_in_slot(0))), moved(0, master));
}

#[test]
fn a_killed_master_is_replaced_without_the_node_timeout_and_returns_as_a_replica() {
    let mut cluster = with_one_replica(masters(3));
    let key = write_replicated(&cluster);
    cluster[0].kill();
    wait_until_it_serves(&cluster[REPLICA], &key);
    cluster[REPLICA].ok(&format!("SET {key}2 new"));

    cluster[0].restart();
    wait_until_it_replicates(&cluster[0], &cluster[REPLICA]);
    assert_eq!(cluster[0].call("DBSIZE"), "2");
    cluster.wait_until_settled();
}

#[test]
fn a_frozen_master_is_replaced_and_gives_way_when_it_thaws() {
    let mut cluster = with_one_replica(masters(3));
    let key = write_replicated(&cluster);
    let mut waiter = blocked(&cluster[0], &format!("BLPOP {key}list 0"));
    cluster[0].freeze();
    set_node_timeout(&cluster.nodes[1..], SHORT);
    wait_until_it_serves(&cluster[REPLICA], &key);

    cluster[0].thaw();
    wait_until_it_replicates(&cluster[0], &cluster[REPLICA]);
    let reply = waiter.receive();
    assert!(reply.starts_with("-MOVED") || reply.starts_with("-CLUSTERDOWN"), "{reply}");
}

#[test]
fn sigterm_hands_over_and_loses_no_write() {
    let mut cluster = with_one_replica(masters(3).option("shutdown-timeout", 60));
    let writer = Writer::start(&cluster.addresses(), &key_in_slot(0));
    writer.wait_for_more(50);
    let mut waiter = blocked(&cluster[0], &format!("BLPOP {}list 0", key_in_slot(0)));

    assert!(cluster[0].terminate().success());
    assert!(cluster[REPLICA].is_master());
    assert_eq!(waiter.receive(), moved(0, &cluster[REPLICA]));
    writer.wait_for_more(50);
    let written = writer.stop();
    assert_eq!(written.errors, [""; 0]);
    written.assert_nothing_lost(&mut cluster.client());
}

#[test]
fn a_master_whose_replica_is_frozen_still_stops_within_its_shutdown_timeout() {
    let builder = masters(1).replicas_each(1);
    let mut cluster = builder.option("shutdown-timeout", 1000).start();
    cluster[1].freeze();
    cluster[0].ok("SET unconfirmed 1");
    cluster[0].ok("CONFIG SET shutdown-timeout 1");
    assert!(cluster[0].terminate().success());
}

#[test]
fn a_manual_failover_loses_no_write() {
    let cluster = with_one_replica(masters(3));
    let writer = Writer::start(&cluster.addresses(), &key_in_slot(0));
    writer.wait_for_more(50);
    cluster[REPLICA].fail_over();
    writer.wait_for_more(50);
    let written = writer.stop();
    assert_eq!(written.errors, [""; 0]);
    written.assert_nothing_lost(&mut cluster.client());
    wait_until_it_replicates(&cluster[0], &cluster[REPLICA]);
}

#[test]
fn a_master_that_restarts_empty_does_not_wipe_its_replica() {
    // With no other master, nobody can elect the replica while its master is away.
    let mut cluster = masters(1).replicas_each(1).start();
    let key = write_replicated(&cluster);
    cluster[1].freeze();
    cluster[0].lose_data();
    cluster[0].restart();
    assert_eq!(cluster[0].cluster_info("slotwise_role"), "held");
    for request in [&format!("GET {key}"), "FLUSHALL"] {
        assert_eq!(cluster[0].call(request), "-CLUSTERDOWN The cluster is down");
    }

    cluster[1].thaw();
    wait_until_it_serves(&cluster[1], &key);
    wait_until_it_replicates(&cluster[0], &cluster[1]);
    assert_eq!(cluster[0].call("DBSIZE"), "1");
}

#[test]
fn the_files_that_an_empty_master_writes_are_not_taken_for_a_copy_on_its_next_start() {
    let mut cluster = masters(1).replicas_each(1).option("appendonly", "yes").start();
    let key = write_replicated(&cluster);
    assert!(cluster[1].terminate().success());
    cluster[0].set_option("cluster-node-timeout", 500);
    cluster[0].lose_data();
    cluster[0].restart();
    cluster[0].kill();
    cluster[0].restart();
    wait_until("the replica to be suspected", || cluster[0].call("CLUSTER NODES").contains("fail"));
    assert_eq!(cluster[0].cluster_info("slotwise_role"), "held");

    cluster[1].restart();
    wait_until_it_serves(&cluster[1], &key);
    wait_until_it_replicates(&cluster[0], &cluster[1]);
}

#[test]
fn a_cluster_whose_every_address_changed_finds_itself_through_its_seeds() {
    let mut cluster =
        with_one_replica(masters(3).option("appendonly", "yes").option("appendfsync", "always"));
    let key = write_replicated(&cluster);
    cluster.nodes.iter_mut().for_each(Node::freeze);
    for (index, node) in cluster.nodes.iter_mut().enumerate() {
        node.change_port();
        let ip = format!("127.0.2.{}", index + 1);
        node.set_option("bind", &ip);
        node.set_option("bind-source-addr", &ip);
    }
    let seed = |node: &Node| format!("{}:{} ", node.address().ip(), node.bus_port());
    let seeds: String = cluster.nodes.iter().map(seed).collect();
    for node in &mut cluster.nodes {
        node.set_option("cluster-seeds", &seeds);
        node.restart();
    }

    cluster.wait_until_settled();
    let (master, other) = if cluster.master_of(0) == 0 { (0, REPLICA) } else { (REPLICA, 0) };
    wait_until_it_serves(&cluster[master], &key);
    wait_until_it_replicates(&cluster[other], &cluster[master]);
    assert_eq!(cluster[1].call(&format!("GET {key}")), moved(0, &cluster[master]));
}

#[test]
fn a_master_cut_off_from_the_majority_stops_taking_writes() {
    let cluster = with_one_replica(masters(3).proxied());
    let key = write_replicated(&cluster);
    cluster.isolate(&[0]);
    set_node_timeout(&cluster.nodes, SHORT);
    let write = format!("SET {key}2 doomed");
    wait_eq("the master to stop", "-CLUSTERDOWN The cluster is down", || cluster[0].call(&write));
    wait_until_it_serves(&cluster[REPLICA], &key);

    cluster.heal();
    cluster[0].wait_until_caught_up_with(&cluster[REPLICA]);
    cluster.wait_until_settled();
    assert_eq!(cluster.master_of(0), REPLICA);
}
