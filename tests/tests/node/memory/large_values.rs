//! Large values in snapshots, and commands that would need more memory than there is.

use slotwise_tests::{Client, Node, wait_eq};

const MIB: usize = 1 << 20;

/// A type's name, the call that adds element `i` with the padding `pad`, and its length command.
const COLLECTIONS: [(&str, &str, &str); 5] = [
    ("hash", "'HSET', key, i, pad", "HLEN"),
    ("set", "'SADD', key, i .. pad", "SCARD"),
    ("zset", "'ZADD', key, i, i .. pad", "ZCARD"),
    ("list", "'RPUSH', key, i .. pad", "LLEN"),
    ("stream", "'XADD', key, '*', 'field', i .. pad", "XLEN"),
];

fn fill_command(key: &str, call: &str, numbers: [usize; 2], padding: usize) -> [String; 4] {
    let [first, last] = numbers;
    let script = format!(
        "local key, pad = KEYS[1], string.rep('x', {padding})
         for i = {first}, {last} do redis.call({call}) end"
    );
    ["EVAL".into(), script, "1".into(), key.into()]
}

fn fill(client: &mut Client, key: &str, call: &str, count: usize, padding: usize) {
    for first in (1..=count).step_by(10_000) {
        let numbers = [first, count.min(first + 9_999)];
        assert_eq!(client.call_args(&fill_command(key, call, numbers, padding)), "nil");
    }
}

/// How far the resident size rises above its present value during `work`.
fn growth_during(node: &Node, work: impl FnOnce()) -> usize {
    node.ok("MEMORY PURGE");
    node.reset_peak_resident();
    let before = node.resident();
    work();
    node.peak_resident().saturating_sub(before)
}

fn used_memory(node: &Node) -> usize {
    node.info("used_memory").parse().expect("a number")
}

fn wait_for_the_save(node: &Node) {
    wait_eq("the save to end", "0", || node.info("rdb_bgsave_in_progress"));
    assert_eq!(node.info("rdb_last_bgsave_status"), "ok");
}

/// Sets `memory-limit` so that about 10 MiB can still be reserved. A replica needs its master's probe.
fn leave_little_room(node: &Node) {
    if node.is_master() {
        node.call(&format!("SETRANGE probe {} x", 7 * MIB));
    }
    node.ok("MEMORY PURGE");
    let limit = (node.resident() + 10 * MIB) * 32 / 31;
    node.ok(&format!("CONFIG SET maxmemory 1gb memory-limit {limit}"));
    wait_eq("the limit to apply", true, || refuses_the_probe(node));
    node.ok("MEMORY PURGE");
    node.reset_peak_resident();
}

fn lift_the_limit(node: &Node) {
    node.ok("CONFIG SET memory-limit 0");
    wait_eq("the limit to go", false, || refuses_the_probe(node));
}

fn refuses_the_probe(node: &Node) -> bool {
    node.call("DUMP probe").starts_with("-OOM")
}

fn assert_limit_was_kept(node: &Node) {
    let (_, limit): (String, usize) = node.client().query("CONFIG GET memory-limit");
    assert!(node.peak_resident() <= limit, "{} is over {limit}", node.peak_resident());
}

#[test]
fn a_write_during_a_save_does_not_copy_a_large_collection() {
    for (name, call, length) in COLLECTIONS {
        let mut node = Node::slotwise().option("rdbcompression", "no").start();
        let mut client = node.client();
        fill(&mut client, "big", call, 20_000, 1000);
        let growth = growth_during(&node, || {
            client.send("BGSAVE");
            client.send_args(&fill_command("big", call, [0, 0], 1));
            assert_eq!([client.receive(), client.receive()], ["Background saving started", "nil"]);
            wait_for_the_save(&node);
        });
        assert!(growth < 6 * MIB, "saving a {name} of 20 MB took {growth} bytes");
        assert_eq!(client.call(&format!("{length} big")), "20001");
        node.kill();
        node.restart();
        assert_eq!(node.call(&format!("{length} big")), "20000", "the saved {name}");
    }
}

#[test]
fn values_that_go_during_a_save_are_saved_and_then_freed() {
    let changes =
        ["DEL hash", "RENAME set other", "SET zset short", "LTRIM list 0 0", "DEL stream"];
    for changes in [&changes[..], &["FLUSHDB ASYNC"]] {
        let mut node = Node::slotwise().option("rdbcompression", "no").start();
        let (mut client, at_start) = (node.client(), used_memory(&node));
        COLLECTIONS.iter().for_each(|(name, call, _)| fill(&mut client, name, call, 4000, 1000));
        client.send("BGSAVE");
        changes.iter().for_each(|change| client.send(change));
        (0..=changes.len()).for_each(|_| assert!(!client.receive().starts_with('-')));
        wait_for_the_save(&node);
        client.call("DEL other");
        wait_eq("the values to be freed", true, || used_memory(&node) < at_start + 2 * MIB);
        node.kill();
        node.restart();
        for (name, _, length) in COLLECTIONS {
            assert_eq!(node.call(&format!("{length} {name}")), "4000", "after {changes:?}");
        }
    }
}

#[test]
fn a_large_string_is_saved_and_loaded_without_a_second_copy() {
    const LENGTH: usize = 24 * MIB;
    // Half noise, so that its compressed form is large too.
    let mut rng = fastrand::Rng::with_seed(1);
    let piece: Vec<u8> = (0..MIB).map(|at| if at % 2000 < 1000 { rng.u8(..) } else { 0 }).collect();
    for compression in ["yes", "no"] {
        let mut node = Node::slotwise().option("rdbcompression", compression).start();
        let (mut client, empty) = (node.client(), node.resident());
        for offset in (0..LENGTH).step_by(MIB).rev() {
            client.call_args(&[b"SETRANGE", &b"big"[..], offset.to_string().as_bytes(), &piece]);
        }
        let growth = growth_during(&node, || client.ok("SAVE"));
        assert!(growth < LENGTH / 4, "saving took {growth} bytes");
        let saved = std::fs::metadata(node.dir().join("dump.rdb")).unwrap().len() as usize;
        assert_eq!(saved < LENGTH * 3 / 4, compression == "yes");
        node.kill();
        node.restart();
        let loading = node.peak_resident() - empty;
        assert!(loading < LENGTH * 5 / 4, "loading took {loading} bytes");
        assert!(node.client().query::<Vec<u8>>("GET big") == piece.repeat(LENGTH / MIB));
    }
}

#[test]
fn a_snapshot_whose_value_does_not_fit_is_refused_by_name() {
    let mut node = Node::slotwise().start();
    node.call(&format!("SETRANGE big {} x", 64 * MIB));
    node.ok("SAVE");
    node.kill();
    node.set_option("memory-limit", "60mb");
    node.respawn();
    assert!(!node.wait_for_exit().success());
    assert!(node.log().contains("key \"big\" does not fit in memory-limit"), "{}", node.log());
    node.set_option("memory-limit", 0);
    node.restart();
    assert_eq!(node.call("STRLEN big"), (64 * MIB + 1).to_string());
}

#[test]
fn a_command_whose_result_does_not_fit_answers_oom_and_changes_nothing() {
    let node = Node::slotwise().option("rdbcompression", "no").start();
    let mut client = node.client();
    COLLECTIONS.iter().for_each(|(name, call, _)| fill(&mut client, name, call, 8000, 2000));
    fill(&mut client, "places", "'GEOADD', key, 1, 1, i .. pad", 8000, 2000);
    client.ok("SET target kept");
    let commands = [
        "COPY hash target REPLACE",
        "COPY stream target REPLACE",
        "DUMP list",
        "SUNION set missing",
        "SUNIONSTORE target set missing",
        "SINTERSTORE target set set",
        "SDIFFSTORE target set missing",
        "ZUNIONSTORE target 2 zset set",
        "ZINTERSTORE target 2 zset set",
        "ZDIFFSTORE target 2 zset missing",
        "ZRANGESTORE target zset 0 -1",
        "GEOSEARCHSTORE target places FROMLONLAT 1 1 BYRADIUS 1 km",
        "SORT list ALPHA LIMIT 0 1",
        "SORT list BY nosort STORE target",
        "SPOP set 7000",
        "SRANDMEMBER set -10000",
        "HRANDFIELD hash -10000 WITHVALUES",
        "ZRANDMEMBER zset -50000000",
    ];
    leave_little_room(&node);
    let changes = node.info("rdb_changes_since_last_save");
    for command in commands {
        let reply = client.call(command);
        assert!(reply.starts_with("-OOM"), "{command}: {:.80}", reply);
    }
    assert_limit_was_kept(&node);
    assert_eq!(node.info("rdb_changes_since_last_save"), changes);
    assert_eq!([client.call("GET target"), client.call("SCARD set")], ["kept", "8000"]);

    // Large operands are no reason to refuse a small result.
    assert_eq!(client.call("SDIFF set set"), "[]");
    assert_eq!(client.query::<Vec<String>>("ZRANGE zset 0 99").len(), 100);
    lift_the_limit(&node);
    assert_eq!(client.call("ZINTERSTORE target 2 zset set"), "8000");
}

#[test]
fn a_delivery_whose_pending_entries_do_not_fit_answers_oom() {
    let node = Node::slotwise().option("rdbcompression", "no").start();
    let mut client = node.client();
    fill(&mut client, "stream", "'XADD', key, '*', 'field', i", 120_000, 0);
    client.ok("XGROUP CREATE stream group 0");
    leave_little_room(&node);
    assert!(client.call("XREADGROUP GROUP group reader STREAMS stream >").starts_with("-OOM"));
    client.call("XREADGROUP GROUP group reader COUNT 2000 STREAMS stream >");
    assert!(client.call("XPENDING stream group").starts_with("[2000,"));
}

#[test]
fn a_small_payload_of_a_large_value_answers_oom_until_there_is_room() {
    let node = Node::slotwise().option("rdbcompression", "no").start();
    let mut client = node.client();
    let source = Node::slotwise().start();
    source.call(&format!("SETRANGE string {} x", 16 * MIB));
    fill(&mut source.client(), "list", "'RPUSH', key, pad", 4000, 4000);
    let payloads: [(&str, Vec<u8>); 2] =
        ["string", "list"].map(|key| (key, source.client().query(&format!("DUMP {key}"))));
    let mut restore = |(key, payload): &(&str, Vec<u8>)| {
        client.call_args(&[b"RESTORE", key.as_bytes(), b"0", payload])
    };
    leave_little_room(&node);
    assert!(payloads.iter().all(|payload| restore(payload).starts_with("-OOM")));
    assert_limit_was_kept(&node);
    assert_eq!(node.call("EXISTS string list"), "0");

    lift_the_limit(&node);
    assert!(payloads.iter().all(|payload| restore(payload) == "OK"));
    assert_eq!(node.call("LLEN list"), "4000");
}

#[test]
fn a_replica_does_not_refuse_what_its_master_did() {
    let builder = Node::slotwise().option("rdbcompression", "no");
    let master = builder.start();
    master.client().call_args(&[b"RPUSH", &b"from"[..], &vec![b'x'; 7 * MIB]]);
    leave_little_room(&master);
    assert!(master.call("LMOVE from to LEFT LEFT").starts_with("-OOM"));
    lift_the_limit(&master);

    let replica = builder.option("replicaof", format!("127.0.0.1 {}", master.port())).start();
    replica.wait_until_caught_up_with(&master);
    leave_little_room(&replica);
    assert_eq!(master.call("LMOVE from to LEFT LEFT").len(), 7 * MIB);
    replica.wait_until_caught_up_with(&master);
    assert_eq!([replica.call("LLEN from"), replica.call("LLEN to")], ["0", "1"]);
    assert_eq!(master.info("sync_full"), "1");
}
