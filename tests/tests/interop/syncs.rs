//! The AOF's syncs, as `strace` sees them and makes them fail.

use std::fs;

use slotwise_tests::{Node, wait_until};

const INCREMENT: &str = "appendonlydir/appendonly.aof.1.incr.aof";

fn start(mode: &str, expression: &str) -> Node {
    let builder = Node::slotwise().option("appendonly", "yes").option("appendfsync", mode);
    builder.traced(INCREMENT, expression).start()
}

fn syncs(node: &Node) -> usize {
    node.log().matches("fdatasync(").count()
}

#[test]
fn always_syncs_before_each_reply() {
    let node = start("always", "trace=fdatasync");
    for _ in 0..20 {
        let before = syncs(&node);
        node.call("INCR counter");
        assert!(syncs(&node) > before);
    }
}

#[test]
fn everysec_syncs_by_the_clock_and_no_leaves_it_to_the_system() {
    let [by_clock, never] = ["everysec", "no"].map(|mode| start(mode, "trace=fdatasync"));
    let at_start = syncs(&never);
    for _ in 0..3 {
        never.call("INCR counter");
        let before = syncs(&by_clock);
        by_clock.call("INCR counter");
        wait_until("a sync", || syncs(&by_clock) > before);
    }
    assert_eq!(syncs(&never), at_start);
}

#[test]
fn a_file_whose_sync_failed_is_never_trusted_again() {
    for mode in ["always", "everysec"] {
        let mut node = start("no", "inject=fdatasync:error=EIO");
        let increment = node.dir().join(INCREMENT);
        wait_until("its first line", || fs::metadata(&increment).is_ok_and(|it| it.len() > 0));
        node.ok(&format!("CONFIG SET appendfsync {mode}"));
        let lists_increment = || {
            let manifest = node.dir().join("appendonlydir/appendonly.aof.manifest");
            fs::read_to_string(manifest).unwrap().contains(".1.incr.")
        };
        assert!(lists_increment());
        node.ok("SET first 1");
        assert!(mode != "always" || !lists_increment(), "the reply came before the new base");

        node.wait_for_log("Writes are refused until the append-only file works: cannot sync");
        wait_until("writes to be taken again", || node.call("SET second 2") == "OK");
        assert!(!lists_increment(), "{mode}");
        node.restart();
        assert_eq!(node.call("MGET first second"), "[1, 2]", "{mode}");
    }
}
