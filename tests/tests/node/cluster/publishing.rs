//! Messages that cross the bus.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use slotwise_tests::{Client, Node, WAIT_TIMEOUT, key_in_slot, wait_until};

use super::masters;

fn subscribed(node: &Node, command: &str) -> Client {
    let mut client = node.client();
    assert!(client.call(command).ends_with(", 1]"));
    client
}

fn flood(node: &Node, command: &str, messages: usize, len: usize) {
    let mut pipeline = redis::pipe();
    for number in 0..messages {
        pipeline.cmd(command).arg("flood").arg(format!("{number:0len$}")).ignore();
    }
    pipeline.exec(node.client().connection()).unwrap();
}

#[test]
fn publish_reaches_every_node_and_spublish_stays_in_its_shard() {
    let mut cluster = masters(2).start();
    let replica = cluster.add_replica(Node::slotwise(), 0);
    cluster.wait_until_settled();
    let channel = key_in_slot(0);
    let mut shard_listener = subscribed(&cluster[replica], &format!("SSUBSCRIBE {channel}"));
    let mut listeners = [1, replica].map(|index| subscribed(&cluster[index], "SUBSCRIBE news"));

    assert_eq!(cluster[0].call(&format!("SPUBLISH {channel} local")), "0");
    for word in ["first", "second"] {
        assert_eq!(cluster[0].call(&format!("PUBLISH news {word}")), "0");
        for listener in &mut listeners {
            assert_eq!(listener.receive(), format!("[message, news, {word}]"));
        }
    }
    assert_eq!(shard_listener.receive(), format!("[smessage, {channel}, local]"));
    assert_eq!(cluster[1].cluster_info("cluster_stats_messages_publishshard_received"), "");
}

#[test]
fn a_flood_arrives_whole_and_in_order() {
    const MESSAGES: usize = 4000;
    let cluster = masters(2).start();
    let mut listener = subscribed(&cluster[1], "SUBSCRIBE flood");
    flood(&cluster[0], "PUBLISH", MESSAGES, 1000);
    for number in 0..MESSAGES {
        assert_eq!(listener.receive(), format!("[message, flood, {number:01000}]"));
    }
}

#[test]
fn heartbeats_keep_coming_through_a_flood() {
    let cluster = masters(1).replicas_each(1).start();
    let count = |kind: &str| {
        let field = cluster[1].cluster_info(&format!("cluster_stats_messages_{kind}_received"));
        field.parse::<u64>().unwrap_or(0)
    };
    let (flooding, pongs) = (AtomicBool::new(true), count("pong"));
    let deadline = Instant::now() + WAIT_TIMEOUT;
    thread::scope(|threads| {
        threads.spawn(|| {
            while flooding.load(Relaxed) && Instant::now() < deadline {
                flood(&cluster[0], "PUBLISH", 200, 20_000);
                flood(&cluster[0], "SPUBLISH", 200, 20_000);
            }
        });
        wait_until("heartbeats amid the flood", || {
            count("publish") > 1000 && count("publishshard") > 1000 && count("pong") >= pongs + 3
        });
        flooding.store(false, Relaxed);
    });
}

#[test]
fn a_peer_that_does_not_read_costs_bounded_memory_and_does_not_stop_publishers() {
    let builder = masters(2);
    let mut cluster = builder.option("cluster-link-sendbuf-limit", "1mb").start();
    cluster[1].freeze();
    wait_until("the link to overflow", || {
        flood(&cluster[0], "PUBLISH", 100, 50_000);
        cluster[0].cluster_info("total_cluster_links_buffer_limit_exceeded") != "0"
    });
    let links: Vec<Vec<redis::Value>> = cluster[0].client().query("CLUSTER LINKS");
    let unsent = |link: &Vec<_>| slotwise_tests::text(&link[11]).parse::<usize>().unwrap();
    assert!(links.iter().map(unsent).sum::<usize>() < 2 << 20);

    cluster[1].thaw();
    let mut listener = subscribed(&cluster[1], "SUBSCRIBE news");
    wait_until("the link to drain", || !cluster[0].call("CLUSTER LINKS").contains("events, rw"));
    cluster[0].call("PUBLISH news back");
    assert_eq!(listener.receive(), "[message, news, back]");
}
