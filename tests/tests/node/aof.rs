//! The append-only file.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::thread;

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
use slotwise_tests::{Dataset, Node, NodeBuilder, RandomWrites, wait_eq, wait_until};

fn with_aof() -> NodeBuilder {
    Node::slotwise().option("appendonly", "yes")
}

fn part(node: &Node, suffix: &str) -> PathBuf {
    node.dir().join(format!("appendonlydir/appendonly.aof.{suffix}"))
}

fn append(node: &Node, suffix: &str, bytes: &str) {
    File::options()
        .append(true)
        .open(part(node, suffix))
        .unwrap()
        .write_all(bytes.as_bytes())
        .unwrap();
}

fn wait_for_rewrite(node: &Node) {
    wait_until("the rewrite to end", || {
        let fields = node.client().fields("INFO persistence");
        fields["aof_rewrite_in_progress"] == "0" && fields["aof_rewrite_scheduled"] == "0"
    });
}

#[track_caller]
fn assert_refuses_to_start(node: &mut Node, words: &str) {
    node.respawn();
    assert!(!node.wait_for_exit().success());
    let log = node.log();
    assert!(log.lines().last().is_some_and(|line| line.contains(words)), "{log}");
}

#[test]
fn no_acknowledged_write_is_lost_when_the_process_is_killed_amid_rewrites() {
    for mode in ["always", "everysec", "no"] {
        let builder = with_aof().option("auto-aof-rewrite-min-size", "1");
        let mut node = builder.option("appendfsync", mode).start();
        let writers = (0..4).map(|number| {
            let mut client = node.client();
            thread::spawn(move || {
                let pushed = |_: &u64| client.try_call(&format!("INCR counter{number}")).is_ok();
                (0..10_000_000).take_while(pushed).count()
            })
        });
        let writers: Vec<_> = writers.collect();
        wait_until("two more rewrites", || node.info("aof_rewrites").parse::<u64>().unwrap() >= 3);
        node.restart();
        for (number, writer) in writers.into_iter().enumerate() {
            let acknowledged = writer.join().unwrap();
            let held: Option<usize> = node.client().query(&format!("GET counter{number}"));
            let expected = acknowledged..=acknowledged + 1;
            assert!(expected.contains(&held.unwrap_or(0)), "{mode}: {held:?} of {acknowledged}");
        }
    }
}

#[test]
fn a_rewrite_leaves_only_a_new_base_and_increment() {
    let mut node = with_aof().start();
    let mut writes = RandomWrites::new(1);
    writes.send_to(&node, 500);
    assert_eq!(node.call("BGREWRITEAOF"), "Background append only file rewriting started");
    writes.send_to(&node, 500);
    wait_for_rewrite(&node);
    let manifest = fs::read_to_string(part(&node, "manifest")).unwrap();
    assert_eq!(
        manifest,
        "file appendonly.aof.2.base.rdb seq 2 type b\nfile appendonly.aof.2.incr.aof seq 2 type i\n"
    );
    assert_eq!(fs::read_dir(node.dir().join("appendonlydir")).unwrap().count(), 3);
    let before = Dataset::of([&node]);
    node.restart();
    Dataset::of([&node]).assert_same_as(&before, "after a crash");
}

#[test]
fn a_failed_rewrite_loses_nothing() {
    let mut node = with_aof().start();
    node.ok("SET before 1");
    let obstacle = format!("appendonlydir/temp-{}-appendonly.aof.2.base.rdb", node.pid());
    fs::create_dir(node.dir().join(obstacle)).unwrap();
    node.call("BGREWRITEAOF");
    wait_eq("the rewrite to fail", "err", || node.info("aof_last_bgrewrite_status"));
    node.ok("SET after 2");
    node.restart();
    assert_eq!(node.call("MGET before after"), "[1, 2]");
}

#[test]
fn it_is_switched_on_and_off_while_running() {
    let mut node = Node::slotwise().start();
    node.ok("SET before 1");
    for round in ["2", "3"] {
        node.ok("CONFIG SET appendonly yes");
        node.ok(&format!("SET meanwhile {round}"));
        wait_for_rewrite(&node);
        node.ok(&format!("SET after {round}"));
        node.ok("CONFIG SET appendonly no");
        wait_eq("the file to be closed", "", || node.info("aof_current_size"));
        node.ok("SET unlogged 1");
    }
    node.set_option("appendonly", "yes");
    node.restart();
    assert_eq!(node.call("MGET before meanwhile after"), "[1, 3, 3]");
}

#[test]
fn turning_it_on_in_the_config_keeps_the_snapshots_data() {
    let mut node = Node::slotwise().start();
    node.ok("SET key value");
    node.ok("SAVE");
    node.set_option("appendonly", "yes");
    node.restart();
    fs::remove_file(node.dir().join("dump.rdb")).unwrap();
    node.restart();
    assert_eq!(node.call("GET key"), "value");
}

#[test]
fn a_torn_tail_is_cut_with_a_warning_and_kept_aside() {
    const TORN: &str = "*1\r\n$5\r\nMULTI\r\n*2\r\n$3\r\nDEL\r\n$3\r\nkey\r\n*1\r\n$4\r\nEX";
    let mut node = with_aof().option("aof-load-truncated", "no").start();
    node.ok("SET key value");
    node.kill();
    let sound = fs::metadata(part(&node, "1.incr.aof")).unwrap().len();
    append(&node, "1.incr.aof", TORN);
    assert_refuses_to_start(&mut node, "aof-load-truncated");

    node.set_option("aof-load-truncated", "yes");
    node.restart();
    assert!(node.log().contains(&format!("1.incr.aof is cut short after byte {sound}.")));
    let kept = part(&node, &format!("1.incr.aof.torn-at-{sound}"));
    assert_eq!(fs::read_to_string(kept).unwrap(), TORN);
    node.ok("SET later 1");
    node.restart();
    assert_eq!(node.call("MGET key later"), "[value, 1]");
}

#[test]
fn other_damage_is_named_and_no_file_is_touched() {
    let mut node = with_aof().start();
    node.ok("SET key value");
    node.kill();
    let increment = part(&node, "1.incr.aof");
    let sound = fs::read_to_string(&increment).unwrap();
    for (contents, words) in [
        (format!("?{sound}"), "1.incr.aof: damaged at byte 0"),
        (format!("*1\r\n$4\r\nNOPE\r\n{sound}"), "1.incr.aof: the command NOPE at byte 0"),
        (format!("*2\r\n$6\r\nSELECT\r\n$1\r\n3\r\n{sound}"), "the command SELECT at byte 0"),
    ] {
        fs::write(&increment, &contents).unwrap();
        assert_refuses_to_start(&mut node, words);
        assert_eq!(fs::read_to_string(&increment).unwrap(), contents);
    }
    fs::write(&increment, sound).unwrap();

    for (suffix, words) in [("1.base.rdb", "1.base.rdb"), ("manifest", "manifest is missing")] {
        let aside = node.dir().join("aside");
        fs::rename(part(&node, suffix), &aside).unwrap();
        assert_refuses_to_start(&mut node, words);
        fs::rename(aside, part(&node, suffix)).unwrap();
    }
    node.restart();
    assert_eq!(node.call("GET key"), "value");
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_holds_the_reply_and_refuses_writes_until_there_is_room() {
    let mut node = with_aof().start();
    node.ok("SET key old");
    let pid = Pid::from_raw(node.pid().try_into().unwrap());
    let unlimited = getrlimit(Resource::Fsize);
    prlimit(pid, Resource::Fsize, Rlimit { current: Some(50_000), ..unlimited }).unwrap();

    let mut held = node.client();
    held.send(&format!("SET large {}", "x".repeat(60_000)));
    wait_eq("the write to fail", "err", || node.info("aof_last_write_status"));
    let refusal = node.call("SET key new");
    assert!(refusal.starts_with("-MISCONF") && refusal.contains("1.incr.aof"), "{refusal}");
    assert_eq!(node.call("GET key"), "old");

    prlimit(pid, Resource::Fsize, unlimited).unwrap();
    assert_eq!(held.receive(), "OK");
    node.ok("SET key new");
    node.restart();
    assert_eq!((&*node.call("STRLEN large"), &*node.call("GET key")), ("60000", "new"));

    let pid = Pid::from_raw(node.pid().try_into().unwrap());
    prlimit(pid, Resource::Fsize, Rlimit { current: Some(50_000), ..unlimited }).unwrap();
    let mut doomed = node.client();
    doomed.send("SET key never-stored");
    wait_eq("the write to fail", "err", || node.info("aof_last_write_status"));
    node.kill();
    doomed.try_receive().expect_err("a write that is not in the file is never acknowledged");
}
