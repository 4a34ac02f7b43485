//! No client, and no crowd of them, takes a node past its memory or costs it its data.

use std::io::Write;
use std::net::TcpStream;

use slotwise_tests::{Client, Node, wait_eq, wait_until};

use super::load::*;

fn full_cache() -> (Node, usize) {
    let node = cache().option("maxmemory", 64 * MIB).start();
    assert_eq!(fill(&node, "key", 66 * MIB / 4000, 4000), 0);
    let keys = node.client().query("DBSIZE");
    (node, keys)
}

#[track_caller]
fn assert_unharmed(node: &Node, keys: usize) {
    let left = node.client().query::<usize>("DBSIZE");
    assert!(left > keys / 100 * 95, "{left} of {keys} keys are left");
    assert_stayed_within_limit(node);
}

#[test]
fn stalled_subscribers_are_dropped_and_one_that_reads_stays() {
    // Short messages are copied for each subscriber, and long ones are shared.
    for (length, count) in [(1500, 12_000), (500_000, 300)] {
        let (node, keys) = full_cache();
        node.ok("CONFIG SET maxmemory-clients 0");
        node.client().call_args(&["CONFIG", "SET", "client-output-buffer-limit", "pubsub 0 0 0"]);
        let subscriber = |_| {
            let mut client = node.client();
            client.call("SUBSCRIBE news");
            client
        };
        let _stalled: Vec<Client> = (0..20).map(subscriber).collect();
        let (mut reader, mut publisher) = (subscriber(0), node.client());
        let publish = format!("PUBLISH news {}", "x".repeat(length));
        for _ in 0..count {
            publisher.query::<usize>(&publish);
            assert!(reader.receive().len() > length);
        }
        assert!(number(&node, "evicted_clients") > 0);
        assert_unharmed(&node, keys);
    }
}

#[test]
fn clients_that_never_read_their_replies_are_held_back() {
    let (node, keys) = full_cache();
    node.ok(&format!("SET hot {}", "x".repeat(10_000)));
    let deaf = |_| {
        let mut socket = TcpStream::connect(node.address()).unwrap();
        socket.write_all("GET hot\r\n".repeat(3000).as_bytes()).unwrap();
        socket
    };
    let _deaf: Vec<_> = (0..100).map(deaf).collect();
    wait_until("replies to pile up", || number(&node, "mem_clients_normal") > 10 * MIB);
    assert_eq!(fill(&node, "new", 2000, 4000), 0);
    assert_unharmed(&node, keys);
}

#[test]
fn a_reply_that_cannot_fit_is_an_error_and_the_connection_goes_on() {
    let node = limited().start();
    let (mut client, member) = (node.client(), "m".repeat(8000));
    for _ in 0..70 {
        client.call(&format!("RPUSH list{}", format!(" {member}").repeat(128)));
    }
    assert!(client.call("LRANGE list 0 -1").starts_with("-OOM"));
    assert!(
        client
            .call_args(&["EVAL", "return #redis.call('LRANGE', 'list', 0, -1)", "0"])
            .contains("OOM")
    );
    client.ok("MULTI");
    (0..100).for_each(|_| assert_eq!(client.call("LRANGE list 0 127"), "QUEUED"));
    assert!(client.call("EXEC").contains("OOM"));
    assert_eq!(client.query::<Vec<String>>("LRANGE list 0 999").len(), 1000);
    assert_stayed_within_limit(&node);
}

#[test]
fn a_pop_whose_reply_cannot_fit_takes_nothing() {
    let node = limited().start();
    let (mut client, long) = (node.client(), "m".repeat(100_000));
    for (add, pops, count) in [
        ("RPUSH k", &["LPOP k 9999", "RPOP k 9999", "LMPOP 1 k LEFT COUNT 9999"][..], "LLEN k"),
        ("SADD k", &["SPOP k 9999", "SPOP k 699"], "SCARD k"),
        ("ZADD k 1", &["ZPOPMIN k 9999", "BZMPOP 0 1 k MAX COUNT 9999"], "ZCARD k"),
        (
            "XADD k * f",
            &[
                "XREADGROUP GROUP g c STREAMS k >",
                "XREADGROUP GROUP g c COUNT 999 NOACK STREAMS k >",
            ],
            "XLEN k",
        ),
    ] {
        let words: Vec<_> = add.split(' ').collect();
        (0..700)
            .for_each(|n| drop(client.call_args(&[&words[..], &[&format!("{n}{long}")]].concat())));
        client.call("XGROUP CREATE k g 0");
        pops.iter().for_each(|pop| assert!(client.call(pop).starts_with("-OOM"), "{pop}"));
        assert_eq!(client.call(count), "700");
        if count == "XLEN k" {
            assert!(client.call("XINFO GROUPS k").contains("last-delivered-id, 0-0"));
        }
        client.call("DEL k");
    }
    assert_stayed_within_limit(&node);
}

#[test]
fn a_transaction_that_is_given_room_runs_whole() {
    let node = limited().start();
    let (mut client, member) = (node.client(), vec![b'm'; MIB]);
    client.ok("MULTI");
    (0..40).for_each(|_| assert_eq!(client.call_args(&[&b"RPUSH"[..], b"k", &member]), "QUEUED"));
    assert_eq!(client.query::<Vec<usize>>("EXEC"), Vec::from_iter(1..=40));
    assert_stayed_within_limit(&node);
}

#[test]
fn a_cache_evicts_nothing_for_a_request_of_many_words() {
    let (node, keys) = full_cache();
    assert_eq!(node.call(&format!("DEL{}", " x".repeat(400_000))), "0");
    assert_unharmed(&node, keys);
}

#[test]
fn a_transaction_without_end_is_ended() {
    let (node, keys) = full_cache();
    let (mut client, set) = (node.client(), format!("SET key {}", "x".repeat(30_000)));
    client.ok("MULTI");
    let queued = (0..LIMIT / 30_000)
        .take_while(|_| client.try_call(&set).is_ok_and(|reply| reply == "QUEUED"));
    assert!(queued.count() < LIMIT / 30_000);
    drop(client);
    node.ok("SET after it");
    assert_unharmed(&node, keys);
}

#[test]
fn clients_that_stall_inside_large_requests_do_not_keep_others_out() {
    let (node, keys) = full_cache();
    let stall = |_| {
        let mut socket = TcpStream::connect(node.address()).unwrap();
        socket.write_all(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1900000\r\nxx").unwrap();
        socket
    };
    let _stalled: Vec<_> = (0..30).map(stall).collect();
    node.ok("SET small value");
    assert_eq!(fill(&node, "large", 2, MIB), 0);
    assert_unharmed(&node, keys);
}

#[test]
fn a_tracking_client_gets_a_reply_of_any_size_but_not_endless_invalidations() {
    let node = unlimited().option("client-output-buffer-limit", "pubsub 1mb 0 0").start();
    node.call(&format!("SETRANGE large {} x", 20 * MIB));
    let mut socket = TcpStream::connect(node.address()).unwrap();
    socket.write_all(b"HELLO 3\r\nCLIENT TRACKING on BCAST\r\n").unwrap();
    let mut client = node.client();
    client.ok("CLIENT TRACKING on");
    assert_eq!(client.query::<Vec<u8>>("GET large").len(), 20 * MIB + 1);

    wait_eq("both to track", "2", || node.info("tracking_clients"));
    let set = format!("SET {} 1", "k".repeat(50_000));
    wait_until("the one that does not read to be dropped", || {
        client.ok(&set);
        node.info("client_output_buffer_limit_disconnections") == "1"
    });
}
