//! Replication to and from Redis and Valkey.

use std::process::Command;

use slotwise_tests::{Dataset, Folder, Node, RandomWrites, Server, tool, wait_eq};

#[track_caller]
fn assert_copies(replica: &Node, master: &Node) {
    replica.wait_until_caught_up_with(master);
    Dataset::of([replica]).assert_same_as(&Dataset::of([master]), "the replica");
}

/// Even their own replicas are not told of a consumer that got no entry, nor by Redis 7.0 of how
/// many entries a group has read.
fn replicable_writes(master: &Node) -> RandomWrites {
    RandomWrites::new(7).without(match master.server() {
        Server::Slotwise => &[],
        Server::Redis | Server::Valkey => &["XCLAIM", "XAUTOCLAIM", "XREADGROUP"],
    })
}

/// Syncs, streams, resumes, and then swaps the roles without another full sync.
fn replicate_and_swap(master: Node, replica: Node) {
    let mut writes = replicable_writes(&master);
    writes.send_to(&master, 500);
    replica.ok(&format!("REPLICAOF 127.0.0.1 {}", master.port()));
    replica.wait_until_caught_up_with(&master);
    writes.send_to(&master, 1000);
    let mut client = master.client();
    client.ok("SET waited 1");
    assert_eq!(client.call("WAIT 1 0"), "1");
    assert_copies(&replica, &master);

    assert_eq!(replica.call("CLIENT KILL TYPE master"), "1");
    writes.send_to(&master, 100);
    assert_copies(&replica, &master);
    assert_eq!([master.info("sync_full"), master.info("sync_partial_ok")], ["1", "1"]);

    master.ok("FAILOVER");
    wait_eq("the replica to take over", "master", || replica.info("role"));
    replicable_writes(&replica).send_to(&replica, 500);
    assert_copies(&master, &replica);
    assert_eq!([replica.info("sync_full"), replica.info("sync_partial_ok")], ["0", "1"]);
}

#[test]
fn slotwise_replicates_redis_and_valkey_and_takes_over() {
    for server in [Server::Redis, Server::Valkey] {
        for diskless in ["yes", "no"] {
            let master = Node::builder(server).option("repl-diskless-sync", diskless).start();
            replicate_and_swap(master, Node::slotwise().start());
        }
    }
}

#[test]
fn redis_and_valkey_replicate_slotwise_and_take_over() {
    for server in [Server::Redis, Server::Valkey] {
        replicate_and_swap(Node::slotwise().start(), Node::builder(server).start());
    }
}

#[test]
fn a_write_to_another_database_stops_replication_by_name() {
    let (master, replica) = (Node::redis().start(), Node::slotwise().start());
    replica.ok(&format!("REPLICAOF 127.0.0.1 {}", master.port()));
    replica.wait_until_caught_up_with(&master);
    let mut client = master.client();
    client.ok("SELECT 1");
    client.ok("SET a 1");
    replica.wait_for_log("cannot apply its command SELECT");
    assert_eq!(replica.call("DBSIZE"), "0");
}

#[test]
fn redis_cli_fetches_a_snapshot_that_redis_loads() {
    let (node, folder) = (Node::slotwise().start(), Folder::create());
    RandomWrites::new(3).send_to(&node, 300);
    let file = folder.path().join("dump.rdb");
    let mut fetch = Command::new(tool("redis-cli"));
    let output = fetch.args(["-p", &node.port().to_string(), "--rdb"]).arg(&file).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let redis = Node::redis().file("dump.rdb", std::fs::read(file).unwrap()).start();
    Dataset::of([&redis]).assert_same_as(&Dataset::of([&node]), "the snapshot");
}
