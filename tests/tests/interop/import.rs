//! `slotwise-operator import` from Redis and Valkey.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use redis::ConnectionLike;
use slotwise_tests::{Cluster, Dataset, Node, RandomWrites, TransferCommand, wait_eq};

const LIBRARY: &str = "#!lua name=kept\nredis.register_function('one', function() return 1 end)";

/// Imports while `client` writes, and cuts over once it has stopped.
fn import_under_writes(
    source: &Node,
    mut client: impl ConnectionLike + Send,
    mut writes: RandomWrites,
    target: &Cluster,
) {
    writes.send(&mut client, 2000);
    let copied = AtomicBool::new(false);
    let arguments = format!("import --follow --from {} --to {}", source.url(), target[0].url());
    let mut running = thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..2000).take_while(|_| !copied.load(Ordering::Relaxed)) {
                writes.send(&mut client, 10);
            }
            writes.send(&mut client, 2000);
        });
        let mut running = TransferCommand::start(&arguments);
        running.wait_for_output("following writes");
        copied.store(true, Ordering::Relaxed);
        running
    });
    running.interrupt();
    running.success();
}

#[test]
fn a_save_that_redis_began_earlier_is_not_taken_for_a_new_one() {
    let source = Node::redis()
        .option("repl-diskless-sync", "no")
        .option("rdb-key-save-delay", 900_000)
        .start();
    source.ok("SET early 1");
    let mut other_replica = source.client();
    other_replica.send("PSYNC ? -1");
    wait_eq("a save to begin", "1", || source.info("rdb_bgsave_in_progress"));
    source.ok("SET later 2");
    let target = Node::slotwise().start();
    TransferCommand::start(&format!("import --from {} --to {}", source.url(), target.url()))
        .success();
    assert_eq!(target.call("MGET early later"), "[1, 2]");
}

#[test]
fn a_redis_cluster_under_writes_is_imported_whole() {
    let (source, target) =
        (Cluster::masters(3).of(Node::redis()).start(), Cluster::masters(2).start());
    for master in &source.nodes {
        assert_eq!(master.client().call_args(&["FUNCTION", "LOAD", LIBRARY]), "kept");
    }
    let writes = RandomWrites::new(3).only_what_redis_replicates();
    import_under_writes(&source[0], source.client(), writes, &target);
    Dataset::of(&target.nodes).assert_same_as(&Dataset::of(&source.nodes), "imported");
}

#[test]
fn a_plain_valkey_under_writes_is_imported_whole() {
    let (source, target) = (Node::valkey().start(), Cluster::masters(3).start());
    let client = redis::Client::open(source.url()).unwrap().get_connection().unwrap();
    import_under_writes(
        &source,
        client,
        RandomWrites::new(4).without(&["XCLAIM", "XAUTOCLAIM"]),
        &target,
    );
    Dataset::of(&target.nodes).assert_same_as(&Dataset::of([&source]), "imported");
}

#[test]
fn a_dump_file_with_what_cannot_be_held_is_refused_or_listed() {
    let (source, target) = (Node::valkey().start(), Node::slotwise().start());
    let mut client = source.client();
    for line in
        ["SET plain 1", "HSETEX timed EX 9999 FIELDS 1 f v", "SELECT 2", "SET far 1", "SAVE"]
    {
        assert!(!client.call(line).starts_with('-'), "{line}");
    }
    let file = source.dir().join("dump.rdb");
    let arguments = format!("import --from {} --to {}", file.display(), target.url());
    TransferCommand::start(&arguments).failure("key \"timed\" has an expiry on a hash field");
    assert_eq!(target.call("DBSIZE"), "0");

    let output = TransferCommand::start(&format!("{arguments} --skip-unsupported")).success();
    assert!(
        output.contains("\"timed\"") && output.contains("\"far\" is in database 2"),
        "{output}"
    );
    assert_eq!(target.call("KEYS *"), "[plain]");
}

#[test]
fn a_snapshot_that_redis_first_saves_to_disk_is_imported_too() {
    let source = Node::redis().option("repl-diskless-sync", "no").start();
    let target = Node::slotwise().start();
    RandomWrites::new(5).send_to(&source, 2000);
    TransferCommand::start(&format!("import --from {} --to {}", source.url(), target.url()))
        .success();
    Dataset::of([&target]).assert_same_as(&Dataset::of([&source]), "imported");
}
