//! Masters and replicas stay inside their memory, however slow the other end or the disk is.

use std::io::{Read, Write};
use std::net::TcpStream;

use slotwise_tests::{Dataset, Node, Proxy, wait_eq, wait_until};

use super::load::*;

fn follow(replica: &Node, port: u16) {
    replica.ok(&format!("REPLICAOF 127.0.0.1 {port}"));
}

fn attach(replica: &Node, master: &Node) {
    follow(replica, master.port());
    replica.wait_until_caught_up_with(master);
}

#[track_caller]
fn assert_copies(replica: &Node, master: &Node) {
    replica.wait_until_caught_up_with(master);
    Dataset::of([replica]).assert_same_as(&Dataset::of([master]), "the replica");
}

fn wait_for_link_problem(replica: &Node, words: &str) {
    wait_until(words, || {
        let fields = replica.client().fields("INFO replication");
        fields.get("slotwise_link_problem").is_some_and(|problem| problem.contains(words))
    });
}

#[test]
fn what_a_frozen_replica_misses_waits_on_disk() {
    let (master, mut replica) = (limited().start(), unlimited().start());
    attach(&replica, &master);
    replica.freeze();
    churn(&master, 160);
    replica.thaw();
    churn(&master, 20);
    assert_copies(&replica, &master);
    assert_eq!([master.info("sync_full"), master.info("sync_partial_ok")], ["1", "0"]);
    assert_stayed_within_limit(&master);
}

#[test]
fn the_output_limit_also_counts_what_is_on_disk() {
    let master = limited().option("client-output-buffer-limit", "replica 32mb 0 0").start();
    let mut replica = unlimited().start();
    attach(&replica, &master);
    replica.freeze();
    churn(&master, 80);
    master.wait_for_log("fell too far behind");
}

#[test]
fn a_disk_that_fills_up_and_empties_leaves_the_stream_whole() {
    let (mut master, mut replica) = (limited().start(), unlimited().start());
    attach(&replica, &master);
    master.limit_file_size(Some(MIB as u64 + 1000));
    replica.freeze();
    churn(&master, 40);
    master.wait_for_log("stays in memory");
    master.limit_file_size(None);
    churn(&master, 10);
    replica.thaw();
    assert_copies(&replica, &master);
    assert_eq!([master.info("sync_full"), master.info("sync_partial_ok")], ["1", "0"]);
}

#[test]
fn without_a_disk_a_frozen_replica_is_dropped_and_writes_go_on() {
    let (mut master, mut replica) = (limited().start(), unlimited().start());
    attach(&replica, &master);
    master.limit_file_size(Some(100_000));
    replica.freeze();
    churn(&master, 160);
    master.wait_for_log("it made no progress while writers waited");
    replica.thaw();
    assert_copies(&replica, &master);
    assert_stayed_within_limit(&master);
}

#[test]
fn writes_during_a_full_sync_do_not_make_it_start_over() {
    let master = limited().option("client-output-buffer-limit", "replica 2mb 1mb 60").start();
    write(&master, 0..20, b'a');
    let (replica, proxy) = (unlimited().start(), Proxy::to(master.address()));
    proxy.stall_at("redis-ver");
    follow(&replica, proxy.port());
    proxy.wait_until_stalled();
    churn(&master, 140);
    proxy.heal();
    assert_copies(&replica, &master);
    assert_eq!([master.info("sync_full"), master.info("sync_partial_ok")], ["1", "0"]);
    assert_stayed_within_limit(&master);
}

#[test]
fn full_syncs_beyond_four_wait_their_turn() {
    let mut master = unlimited().start();
    write(&master, 0..30, b'a');
    master.limit_file_size(Some(100_000));
    let ask = || {
        let mut link = TcpStream::connect(master.address()).unwrap();
        link.set_read_timeout(Some(slotwise_tests::WAIT_TIMEOUT)).unwrap();
        link.write_all(b"REPLCONF capa eof\r\n").unwrap();
        link.read_exact(&mut [0; b"+OK\r\n".len()]).unwrap();
        link.write_all(b"PSYNC ? -1\r\n").unwrap();
        link
    };
    let mut stalled: Vec<_> = (0..4).map(|_| ask()).collect();
    wait_eq("four syncs", "4", || master.info("sync_full"));
    let (mut fifth, mut first_byte) = (ask(), [0]);
    fifth.read_exact(&mut first_byte).unwrap();
    assert_eq!((&first_byte, &*master.info("sync_full")), (b"\n", "4"));
    stalled.pop();
    wait_eq("the fifth sync", "5", || master.info("sync_full"));
}

#[test]
fn a_replica_goes_at_the_pace_of_its_disk() {
    let master = unlimited().start();
    let slow_writes = "inject=write:delay_enter=25ms";
    let replica = unlimited().option("appendonly", "yes").option("auto-aof-rewrite-percentage", 0);
    let mut replica =
        replica.traced("appendonlydir/appendonly.aof.2.incr.aof", slow_writes).start();
    attach(&replica, &master);
    wait_until("the new base", || {
        replica.dir().join("appendonlydir/appendonly.aof.2.base.rdb").exists()
    });
    let before = replica.resident();
    replica.freeze();
    churn(&master, 120);
    replica.thaw();
    assert_copies(&replica, &master);
    assert!(replica.log().contains("(DELAYED)"));
    let growth = replica.peak_resident() - before;
    assert!(growth < 56 * MIB, "it grew by {} MiB", growth / MIB);
}

#[test]
fn a_replica_drops_its_old_data_first_if_two_copies_do_not_fit() {
    let (master, replica) = (unlimited().start(), limited().start());
    write(&master, 0..64, b'n');
    write(&replica, 10..74, b'o');
    attach(&replica, &master);
    assert_holds(&replica, 0..64, b'n');
    assert_eq!(replica.call("DBSIZE"), master.call("DBSIZE"));
    assert_stayed_within_limit(&replica);
}

#[test]
fn a_full_sync_that_cannot_fit_is_refused_and_the_old_data_stays() {
    let master = unlimited().start();
    write(&master, 0..140, b'n');
    for old_mibs in [0, 4] {
        let replica = limited().start();
        write(&replica, 0..old_mibs, b'o');
        follow(&replica, master.port());
        wait_for_link_problem(&replica, "does not fit in the memory limit of 128 MiB");
        assert_eq!(replica.call("DBSIZE"), (old_mibs * 16).to_string());
        assert_holds(&replica, 0..old_mibs, b'o');
        assert_stayed_within_limit(&replica);
    }
}

#[test]
fn a_sync_that_fails_after_the_old_data_was_dropped_leaves_the_files() {
    let master = unlimited().start();
    // Below the limit, but not together with the process itself.
    write(&master, 0..120, b'n');
    let mut replica = limited().option("appendonly", "yes").start();
    write(&replica, 0..20, b'o');
    follow(&replica, master.port());
    wait_for_link_problem(&replica, "does not fit in the memory limit");
    assert_eq!([replica.call("DBSIZE"), replica.info("slotwise_synced")], ["0", "0"]);
    assert_stayed_within_limit(&replica);
    assert!(replica.terminate().success());
    replica.restart();
    assert_holds(&replica, 0..20, b'o');
}

#[test]
fn a_replica_that_its_master_outgrows_says_so_and_recovers_when_the_data_shrinks() {
    let master = unlimited().option("repl-ping-replica-period", 1).start();
    let replica = limited().option("repl-timeout", 3).start();
    attach(&replica, &master);
    write(&master, 0..140, b'a');
    replica.wait_for_log("its stream cannot be applied: the data does not fit");
    master.ok("FLUSHALL");
    master.ok("SET small 1");
    assert_copies(&replica, &master);
    assert_stayed_within_limit(&replica);
}

#[test]
fn without_a_disk_a_slow_replica_slows_the_writers_and_keeps_its_link() {
    let (mut master, slow_writes) = (limited().start(), "inject=write:delay_enter=25ms");
    let replica = limited().option("appendonly", "yes").option("auto-aof-rewrite-percentage", 0);
    let replica = replica.traced("appendonlydir/appendonly.aof.2.incr.aof", slow_writes).start();
    attach(&replica, &master);
    master.limit_file_size(Some(100_000));
    write(&master, 1..56, b'a');
    churn(&master, 150);
    replica.wait_until_caught_up_with(&master);
    assert_eq!(replica.call("LRANGE order 0 -1"), master.call("LRANGE order 0 -1"));
    assert_eq!([master.info("sync_full"), master.info("sync_partial_ok")], ["1", "0"]);
    assert_stayed_within_limit(&master);
    assert_stayed_within_limit(&replica);
}

#[test]
fn a_value_of_half_the_limit_is_streamed_synced_appended_and_replayed() {
    let with_aof = limited().option("appendonly", "yes").option("auto-aof-rewrite-percentage", 0);
    let (mut master, streamed, synced) = (with_aof.start(), with_aof.start(), with_aof.start());
    attach(&streamed, &master);
    let value = vec![b'v'; LIMIT / 2];
    assert_eq!(master.client().call_args(&[&b"SET"[..], b"large", &value]), "OK");
    streamed.wait_until_caught_up_with(&master);
    attach(&synced, &master);
    assert_stayed_within_limit(&master);
    master.restart();
    for node in [&master, &streamed, &synced] {
        assert_eq!(node.call("STRLEN large"), value.len().to_string());
        assert_stayed_within_limit(node);
    }
}

#[test]
fn a_stalled_full_sync_keeps_no_second_copy_and_evicts_nothing() {
    let master = limited().option("maxmemory", "72mb").option("maxmemory-policy", "allkeys-lru");
    let master = master.start();
    write(&master, 0..60, b'a');
    let (replica, proxy) = (unlimited().start(), Proxy::to(master.address()));
    proxy.stall_at("redis-ver");
    follow(&replica, proxy.port());
    proxy.wait_until_stalled();
    write(&master, 0..60, b'b');
    proxy.heal();
    replica.wait_until_caught_up_with(&master);
    assert_holds(&replica, 0..60, b'b');
    assert_eq!([master.info("evicted_keys"), master.info("sync_full")], ["0", "1"]);
    assert_stayed_within_limit(&master);
}

#[test]
fn a_full_sync_replaces_one_large_value_by_another_without_room_for_both() {
    let (master, replica) = (unlimited().start(), limited().start());
    master.call(&format!("SETRANGE large {} new", LIMIT / 2));
    replica.call(&format!("SETRANGE large {} old", LIMIT / 2));
    attach(&replica, &master);
    assert_eq!(replica.call("GETRANGE large -3 -1"), "new");
    assert_stayed_within_limit(&replica);
}
