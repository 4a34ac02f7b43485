//! Redis and Valkey read the files that Slotwise writes, and the other way round.

use std::process::Command;

use slotwise_tests::{Dataset, Node, RandomWrites, Server, tool, wait_eq};

const LIBRARY: &str = "#!lua name=kept\nredis.register_function('one', function() return 1 end)";

#[track_caller]
fn assert_accepted_by(checker: &str, node: &Node, file: &str) {
    let output = Command::new(tool(checker)).arg(node.dir().join(file)).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
}

/// Restarts the node as another program, over the same files.
#[track_caller]
fn hand_over(node: &mut Node, next: Server) {
    let (before, previous) = (Dataset::of([&*node]), node.server());
    assert!(node.terminate().success());
    node.set_server(next);
    node.restart();
    Dataset::of([&*node]).assert_same_as(&before, &format!("{previous:?}'s files in {next:?}"));
}

#[test]
fn a_snapshot_passes_between_the_servers() {
    let mut node = Node::slotwise().option("save", "3600 1").start();
    assert_eq!(node.client().call_args(&["FUNCTION", "LOAD", LIBRARY]), "kept");
    let mut writes = RandomWrites::new(1);
    for next in [Server::Redis, Server::Slotwise, Server::Valkey, Server::Slotwise] {
        writes.send_to(&node, 3000);
        if node.server() == Server::Slotwise {
            node.ok("SAVE");
            assert_accepted_by("redis-check-rdb", &node, "dump.rdb");
        }
        hand_over(&mut node, next);
    }
}

#[test]
fn an_append_only_file_passes_between_the_servers() {
    let builder = Node::slotwise().option("appendonly", "yes");
    let mut node = builder.option("aof-timestamp-enabled", "yes").start();
    // With a replica, the file has every kind of annotation.
    let replica =
        Node::slotwise().option("replicaof", format!("127.0.0.1 {}", node.port())).start();
    replica.wait_until_caught_up_with(&node);
    drop(replica);
    let mut writes = RandomWrites::new(2).only_what_redis_replicates();
    writes.send_to(&node, 2000);
    assert_accepted_by("redis-check-aof", &node, "appendonlydir/appendonly.aof.manifest");
    for next in [Server::Redis, Server::Slotwise, Server::Valkey, Server::Slotwise] {
        hand_over(&mut node, next);
        writes.send_to(&node, 2000);
    }
}

#[test]
fn a_base_of_commands_and_the_single_file_of_redis_6_are_loaded() {
    let redis =
        Node::redis().option("appendonly", "yes").option("aof-use-rdb-preamble", "no").start();
    RandomWrites::new(3).without(&["X"]).send_to(&redis, 2000);
    redis.call("BGREWRITEAOF");
    wait_eq("the rewrite", "0", || redis.info("aof_rewrite_in_progress"));
    redis.ok("SAVE");
    let read = |name: &str| std::fs::read(redis.dir().join(name)).unwrap();
    let commands = read("appendonlydir/appendonly.aof.2.base.aof");
    let preamble_and_commands = [read("dump.rdb"), b"*2\r\n$4\r\nINCR\r\n$4\r\ntail\r\n".to_vec()];

    let builder = Node::slotwise().option("appendonly", "yes");
    let manifest = "file only.aof seq 1 type b\n";
    let node = (builder.clone().file("appendonlydir/only.aof", commands))
        .file("appendonlydir/appendonly.aof.manifest", manifest)
        .start();
    Dataset::of([&node]).assert_same_as(&Dataset::of([&redis]), "a base of commands");

    let mut node = builder.file("appendonly.aof", preamble_and_commands.concat()).start();
    redis.call("INCR tail");
    node.restart();
    Dataset::of([&node]).assert_same_as(&Dataset::of([&redis]), "a single file");
}

#[test]
fn dump_payloads_pass_between_the_servers() {
    let servers = [Node::slotwise(), Node::redis(), Node::valkey(), Node::slotwise()];
    let [ours, redis, valkey, back] = servers.map(|builder| builder.start());
    RandomWrites::new(4).send_to(&ours, 4000);
    for (from, to) in [(&ours, &redis), (&ours, &valkey), (&redis, &back), (&valkey, &back)] {
        let (mut source, mut target) = (from.client(), to.client());
        target.ok("FLUSHALL");
        for key in source.query::<Vec<String>>("KEYS *") {
            let payload: Vec<u8> = source.query(&format!("DUMP {key}"));
            let expiry = source.query::<i64>(&format!("PEXPIRETIME {key}")).max(0).to_string();
            let words = [b"RESTORE", key.as_bytes(), expiry.as_bytes(), &payload, b"ABSTTL"];
            assert_eq!(target.call_args(&words), "OK", "{key}");
        }
        let what = format!("{:?} to {:?}", from.server(), to.server());
        Dataset::of([to]).assert_same_as(&Dataset::of([from]), &what);
    }
}
