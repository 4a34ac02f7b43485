//! Saving and loading inside the memory limit, and on a disk that hangs or is full.

use std::fs::{self, File};
use std::io::Write;

use rustix::fs::{CWD, Mode, mkfifoat};
use slotwise_tests::{Node, wait_eq};

use super::load::*;

/// Less than a block, and enough for the node's log.
const NO_ROOM: Option<u64> = Some(4000);

#[test]
fn files_that_do_not_fit_stop_the_start_and_load_under_a_higher_limit() {
    for appendonly in ["no", "yes"] {
        let node = unlimited().option("appendonly", appendonly);
        let mut node = node.option("auto-aof-rewrite-percentage", 0).start();
        write(&node, 0..130, b'a');
        if appendonly == "no" {
            node.ok("SAVE");
        }
        node.set_option("memory-limit", LIMIT);
        node.respawn();
        assert_eq!(node.wait_for_exit().code(), Some(1));
        assert!(node.log().contains("does not fit in the memory limit of 128 MiB"));
        node.set_option("memory-limit", 2 * LIMIT);
        node.restart();
        assert_holds(&node, 0..130, b'a');
    }
}

#[track_caller]
fn assert_restarts_read_only_until_there_is_room(node: &mut Node) {
    node.limit_file_size(NO_ROOM);
    node.restart();
    assert_eq!([node.call("GET key"), node.call("PING")], ["old", "PONG"]);
    let refusal = node.call("SET key refused");
    assert!(refusal.starts_with("-MISCONF"), "{refusal}");
    node.limit_file_size(None);
    wait_eq("writes to be taken", "OK", || node.call("SET key new"));
}

#[test]
fn on_a_full_disk_a_torn_tail_waits_for_room_while_reads_are_served() {
    let mut node = Node::slotwise().option("appendonly", "yes").start();
    node.ok("SET key old");
    let increment = node.dir().join("appendonlydir/appendonly.aof.1.incr.aof");
    let sound_length = fs::metadata(&increment).unwrap().len();
    let tail = format!("*3\r\n$3\r\nSET\r\n$1\r\na\r\n$9000\r\n{}", "x".repeat(8000));
    File::options().append(true).open(&increment).unwrap().write_all(tail.as_bytes()).unwrap();

    assert_restarts_read_only_until_there_is_room(&mut node);
    let kept = increment.with_added_extension(format!("torn-at-{sound_length}"));
    assert_eq!(fs::read_to_string(kept).unwrap(), tail);
    node.restart();
    assert_eq!(node.call("GET key"), "new");
}

#[test]
fn on_a_full_disk_a_node_starts_without_its_first_base_or_a_save() {
    for (option, value) in [("appendonly", "yes"), ("save", "3600 1")] {
        let mut node = unlimited().start();
        node.ok("SET key old");
        write(&node, 0..1, b'a');
        node.ok("SAVE");
        node.set_option(option, value);
        assert_restarts_read_only_until_there_is_room(&mut node);
        assert!(node.terminate().success());
        node.restart();
        assert_eq!(node.call("GET key"), "new");
    }
}

#[test]
fn under_a_limit_the_append_only_file_is_synced_before_its_dirty_pages_grow_large() {
    let node = limited().option("appendonly", "yes").option("appendfsync", "no");
    let node = node.traced("appendonlydir/appendonly.aof.1.incr.aof", "trace=fdatasync").start();
    let syncs = || node.log().matches("fdatasync(").count();
    let before = syncs();
    churn(&node, 4 * (LIMIT / 16 / MIB) + 1);
    assert_eq!(syncs() - before, 4);
}

#[test]
fn a_save_whose_disk_hangs_is_given_up_and_evicts_nothing() {
    let node = limited().option("maxmemory", "80mb").option("maxmemory-policy", "allkeys-lru");
    let node = node.start();
    write(&node, 0..68, b'a');
    // Opening a pipe that has no reader hangs.
    let temporary = node.dir().join(format!("temp-{}-dump.rdb", node.pid()));
    mkfifoat(CWD, &temporary, Mode::RUSR | Mode::WUSR).unwrap();
    assert_eq!(node.call("BGSAVE"), "Background saving started");
    write(&node, 0..68, b'b');
    node.wait_for_log("Giving up on a snapshot");
    assert_holds(&node, 0..68, b'b');
    assert_stayed_within_limit(&node);

    std::io::copy(&mut File::open(&temporary).unwrap(), &mut std::io::sink()).unwrap();
    node.wait_for_log("it stalled while memory was short");
    wait_eq("the save to end", "0", || node.info("rdb_bgsave_in_progress"));
    node.ok("SAVE");
}
