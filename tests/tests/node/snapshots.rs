//! `dump.rdb`, `DUMP` and `RESTORE`.

use std::fs;

use slotwise_tests::{Dataset, Node, RandomWrites, wait_eq, wait_until};

#[test]
fn a_background_save_holds_the_moment_of_its_reply() {
    let mut node = Node::slotwise().start();
    let mut writes = RandomWrites::new(1);
    writes.send_to(&node, 1500);
    let saved = Dataset::of([&node]);
    // Filler makes the save outlast the first of the writes that follow.
    let filler = "for n = 1, 30000 do redis.call(ARGV[1], 'filler:' .. n, n) end";
    node.client().call_args(&["EVAL", filler, "0", "SET"]);
    assert_eq!(node.call("BGSAVE"), "Background saving started");
    writes.send_to(&node, 200);
    node.ok("FLUSHALL");
    wait_eq("the save to end", "0", || node.info("rdb_bgsave_in_progress"));
    node.restart();
    assert_eq!(node.call("GET filler:30000"), "30000");
    node.client().call_args(&["EVAL", filler, "0", "DEL"]);
    Dataset::of([&node]).assert_same_as(&saved, "after a crash");
}

#[test]
fn a_save_point_saves_by_itself() {
    let mut node = Node::slotwise().option("save", "1 2").start();
    let started: u64 = node.client().query("LASTSAVE");
    node.ok("MSET a 1 b 2");
    wait_until("a save", || node.client().query::<u64>("LASTSAVE") > started);
    assert_eq!(node.info("rdb_changes_since_last_save"), "0");
    node.restart();
    assert_eq!(node.call("MGET a b"), "[1, 2]");
}

#[test]
fn flushed_keys_do_not_come_back_from_a_save_point() {
    let mut node = Node::slotwise().option("save", "3600 1").start();
    for flush in ["FLUSHALL", "FLUSHALL ASYNC"] {
        ["SET key value", "SAVE", flush].iter().for_each(|line| node.ok(line));
        if flush.ends_with("ASYNC") {
            wait_eq("a save", "0", || node.info("rdb_changes_since_last_save"));
        }
        node.restart();
        assert_eq!(node.call("DBSIZE"), "0", "{flush}");
    }
}

#[test]
fn a_shutdown_saves_if_there_are_save_points_or_it_is_told_to() {
    for (points, command, kept) in [
        ("3600 1", "SHUTDOWN", "1"),
        ("3600 1", "SHUTDOWN NOSAVE", "0"),
        ("", "SHUTDOWN", "0"),
        ("", "SHUTDOWN SAVE", "1"),
    ] {
        let mut node = Node::slotwise().option("save", points).start();
        node.ok("SET key value");
        node.client().try_call(command).unwrap_err();
        assert!(node.wait_for_exit().success());
        node.restart();
        assert_eq!(node.call("DBSIZE"), kept, "save {points:?}, {command}");
    }
}

#[test]
fn a_cluster_node_that_cannot_save_still_exits_on_sigterm_and_says_why() {
    let mut node = Node::slotwise().clustered().option("save", "3600 1").start();
    fs::create_dir(node.dir().join(format!("temp-{}-dump.rdb", node.pid()))).unwrap();
    assert_eq!(node.terminate().code(), Some(1));
    assert!(node.log().contains("The data could not be saved"), "{}", node.log());
}

#[test]
fn a_failing_save_refuses_writes_and_shutdown_and_spares_the_good_file() {
    let mut node = Node::slotwise().option("save", "3600 1").start();
    node.ok("SET key old");
    node.ok("SAVE");
    node.ok("SET key new");
    let good = fs::read(node.dir().join("dump.rdb")).unwrap();
    let obstacle = node.dir().join(format!("temp-{}-dump.rdb", node.pid()));
    fs::create_dir(&obstacle).unwrap();

    let failure = node.call("SAVE");
    assert!(failure.starts_with("-ERR") && failure.contains("dump.rdb"), "{failure}");
    assert!(node.call("SET key newer").starts_with("-MISCONF"));
    assert_eq!(node.call("SHUTDOWN"), "-ERR Errors trying to SHUTDOWN. Check logs.");
    assert_eq!((&*node.call("GET key"), &*node.info("rdb_last_bgsave_status")), ("new", "err"));
    assert_eq!(fs::read(node.dir().join("dump.rdb")).unwrap(), good);

    fs::remove_dir(obstacle).unwrap();
    node.ok("SAVE");
    node.ok("SET key newer");
    assert!(node.terminate().success());
}

#[test]
fn a_damaged_file_stops_the_start_and_is_left_as_it_is() {
    let source = Node::slotwise().start();
    source.ok("SET key value");
    source.ok("SAVE");
    let sound = fs::read(source.dir().join("dump.rdb")).unwrap();
    let mut flipped = sound.clone();
    flipped[sound.len() - 10] ^= 1;
    for (bytes, fault) in
        [(flipped, "checksum"), (sound[..30].to_vec(), "ends early"), (vec![], "ends early")]
    {
        let mut node =
            Node::slotwise().option("save", "1 1").file("dump.rdb", bytes.clone()).spawn();
        assert!(!node.wait_for_exit().success());
        assert!(node.log().contains("dump.rdb") && node.log().contains(fault), "{}", node.log());
        assert_eq!(fs::read(node.dir().join("dump.rdb")).unwrap(), bytes);
    }
}

#[test]
fn restore_takes_a_dump_and_refuses_anything_else() {
    let node = Node::slotwise().option("proto-max-bulk-len", "2mb").start();
    let mut client = node.client();
    client.call("RPUSH list a b");
    client.call("SETRANGE large 2000000 x");
    let (list, large): (Vec<u8>, Vec<u8>) = (client.query("DUMP list"), client.query("DUMP large"));
    let mut restore = |key: &str, ttl: &str, payload: &[u8], options: &str| {
        let mut words = vec![b"RESTORE", key.as_bytes(), ttl.as_bytes(), payload];
        words.extend(options.split_whitespace().map(str::as_bytes));
        client.call_args(&words)
    };
    assert_eq!(restore("copy", "500000", &list, "IDLETIME 1000"), "OK");
    assert!((1000..1100).contains(&node.client().query::<u64>("OBJECT IDLETIME copy")));
    assert!((400..=500).contains(&node.client().query::<u64>("TTL copy")));
    assert_eq!(node.call("LRANGE copy 0 -1"), "[a, b]");

    assert_eq!(restore("copy", "0", &list, ""), "-BUSYKEY Target key name already exists.");
    assert_eq!(restore("new", "-1", &list, ""), "-ERR Invalid TTL value, must be >= 0");
    assert_eq!(restore("new", "0", &list, "IDLETIME 1 FREQ 1"), "-ERR syntax error");
    let wrong = "-ERR DUMP payload version or checksum are wrong";
    assert_eq!(restore("copy", "0", &list[1..], "REPLACE"), wrong);
    node.ok("CONFIG SET proto-max-bulk-len 1mb");
    assert!(restore("copy", "0", &large, "REPLACE").contains("over the limit of 1048576"));
    assert_eq!(node.call("LLEN copy"), "2");

    assert_eq!(restore("copy", "1", &list, "ABSTTL REPLACE"), "OK");
    assert_eq!(node.call("EXISTS copy"), "0");
}
