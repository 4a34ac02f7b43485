//! The bus's queues keep to the memory limit.

use slotwise_tests::{Cluster, Node, wait_until};

const MIB: usize = 1 << 20;

#[test]
fn a_frozen_peer_costs_its_share_of_the_memory_limit_and_no_key() {
    let limited = Node::slotwise().option("memory-limit", "128mb").option("maxmemory", "16mb");
    let limited = limited.option("maxmemory-policy", "allkeys-lru");
    let mut cluster =
        Cluster::masters(2).of(limited).option("cluster-node-timeout", 600_000).start();
    let (mut client, value) = (cluster[0].client(), "v".repeat(100_000));
    let key = slotwise_tests::key_in_slot(0);
    (0..100).for_each(|number| client.ok(&format!("SET {key}{number} {value}")));
    cluster[1].freeze();
    cluster[0].reset_peak_resident();
    let before = cluster[0].resident();

    for _ in 0..800 {
        assert_eq!(client.call_args(&["PUBLISH", "flood", &value]), "0");
    }
    assert_ne!(cluster[0].cluster_info("total_cluster_links_buffer_limit_exceeded"), "0");
    let peak = cluster[0].peak_resident();
    assert!(peak < before + 12 * MIB, "{before} to {peak}");
    client.ok(&format!("SET {key} 1"));
    assert_eq!(client.call("DBSIZE"), "101");

    cluster[1].thaw();
    let mut listener = cluster[1].client();
    listener.call("SUBSCRIBE news");
    wait_until("the link to drain", || !cluster[0].call("CLUSTER LINKS").contains("events, rw"));
    client.call("PUBLISH news back");
    assert_eq!(listener.receive(), "[message, news, back]");
}

#[test]
fn a_message_too_large_for_a_peer_is_skipped_and_the_link_goes_on() {
    const LIMIT: usize = 96 * MIB;
    let mut cluster = Cluster::masters(1).option("cluster-node-timeout", 60_000).start();
    let small = cluster.add(Node::slotwise().option("memory-limit", LIMIT));
    cluster.wait_until_settled();
    let (mut publisher, mut listener) = (cluster[0].client(), cluster[small].client());
    listener.call("SUBSCRIBE news");

    publisher.call_args(&["PUBLISH", "news", &"x".repeat(LIMIT)]);
    cluster[small].wait_for_log("memory-limit has no room");
    let fitting = "y".repeat(MIB / 2);
    publisher.call_args(&["PUBLISH", "news", &fitting]);
    assert!(listener.receive() == format!("[message, news, {fitting}]"));
    assert!(cluster[small].peak_resident() <= LIMIT);
}
