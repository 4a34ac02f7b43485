//! A large string is in memory once, from the request to the key, the log, the replica and the reply.

use slotwise_tests::{Node, wait_until};

use super::load::*;

/// Twice this does not fit under the limit.
const LARGE: usize = 66 * MIB;

fn noise(len: usize) -> Vec<u8> {
    let mut block = vec![0; 65_521];
    fastrand::Rng::with_seed(1).fill(&mut block);
    let mut bytes = block.repeat(len / block.len() + 1);
    bytes.truncate(len);
    bytes
}

#[track_caller]
fn assert_has(node: &Node, key: &str, value: &[u8]) {
    assert!(node.client().query::<Vec<u8>>(&format!("GET {key}")) == value, "{key} differs");
}

#[test]
fn it_is_set_logged_replicated_read_and_loaded_again() {
    let with_aof =
        || limited().option("appendonly", "yes").option("auto-aof-rewrite-percentage", 0);
    let (mut master, replica, value) = (with_aof().start(), limited().start(), noise(LARGE));
    replica.ok(&format!("REPLICAOF 127.0.0.1 {}", master.port()));
    replica.wait_until_caught_up_with(&master);
    let mut client = master.client();
    for in_transaction in [false, true] {
        let set = [&b"SET"[..], b"large", &value, b"EX", b"1000"];
        client.call("DEL large");
        if in_transaction {
            client.ok("MULTI");
            assert_eq!([client.call_args(&set), client.call("INCR count")], ["QUEUED"; 2]);
            assert_eq!(client.call("EXEC"), "[OK, 1]");
        } else {
            assert_eq!(client.call_args(&set), "OK");
        }
        replica.wait_until_caught_up_with(&master);
        for node in [&master, &replica] {
            assert_has(node, "large", &value);
            assert_stayed_within_limit(node);
        }
    }
    assert_eq!(master.info("sync_full"), "1");
    master.kill();
    master.restart();
    assert_has(&master, "large", &value);
    assert_stayed_within_limit(&master);
}

#[test]
fn a_full_cache_makes_room_for_it_first() {
    let (node, value) = (cache().start(), noise(48 * MIB));
    assert_eq!(fill(&node, "key", LIMIT / 3000, 3000), 0);
    assert_eq!(node.client().call_args(&[&b"SET"[..], b"large", &value]), "OK");
    assert_has(&node, "large", &value);
    assert!(node.client().query::<usize>("DBSIZE") > 2000);
    assert_stayed_within_limit(&node);
}

#[test]
fn one_that_cannot_fit_is_refused_and_costs_nothing() {
    for (policy, len) in [("noeviction", LARGE), ("allkeys-lru", LIMIT)] {
        let node = limited().option("maxmemory-policy", policy).start();
        write(&node, 0..60, b'a');
        let (mut client, value) = (node.client(), noise(len));
        client.send_args(&[&b"SET"[..], b"large", &value, b"EX", b"100"]);
        client.send("PING");
        assert!(client.receive().starts_with("-OOM"), "{policy}");
        assert_eq!(client.receive(), "PONG");

        client.ok("MULTI");
        let mut push = vec![&b"RPUSH"[..], b"list"];
        push.extend(value.chunks(1000));
        assert!(client.call_args(&push).starts_with("-OOM"), "{policy}");
        assert!(client.call("EXEC").starts_with("-EXECABORT"));

        for grow in [
            format!("SETRANGE s {len} x"),
            format!("SETBIT s {} 1", len * 8),
            format!("BITFIELD s SET u8 {} 1", len * 8),
        ] {
            assert!(client.call(&grow).starts_with("-OOM"), "{policy}: {grow}");
        }
        assert_eq!(client.call("DBSIZE"), "960");
        assert_stayed_within_limit(&node);
    }
}

#[test]
fn a_reply_that_shares_it_is_not_changed_by_later_writes() {
    let (node, value) = (unlimited().start(), noise(30 * MIB));
    assert_eq!(node.client().call_args(&[&b"SET"[..], b"large", &value]), "OK");
    let mut slow = node.client();
    slow.send("GET large");
    wait_until("the reply to wait", || number(&node, "client_recent_max_output_buffer") > 0);
    node.call(&format!("SETRANGE large {} changed", value.len() - 7));
    assert_eq!(node.call("DEL large"), "1");
    let reply = slow.connection().recv_response().unwrap();
    assert!(reply == redis::Value::BulkString(value));
    wait_until("it to be freed", || number(&node, "used_memory") < 10 * MIB);
}
