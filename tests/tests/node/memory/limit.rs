//! `memory-limit` under plain load.

use slotwise_tests::{Node, wait_until};

use super::load::*;

#[test]
fn huge_pages_are_off_unless_they_are_allowed() {
    let allows_them = |node: Node| node.process_status("THP_enabled") == 1;
    assert!(!allows_them(Node::slotwise().start()));
    assert!(allows_them(Node::slotwise().option("disable-thp", "no").start()));
}

#[test]
fn a_cache_with_many_threads_and_clients_stays_full_as_values_change_size() {
    let node = cache().option("threads", 64).start();
    for size in [900, 70_000, 3000, 600_000] {
        std::thread::scope(|scope| {
            for client in 0..16 {
                let (node, prefix) = (&node, format!("{size}:{client}:"));
                scope.spawn(move || assert_eq!(fill(node, &prefix, LIMIT / 16 / size, size), 0));
            }
        });
        assert!(number(&node, "used_memory_dataset") > LIMIT / 5 * 2, "{size}");
    }
    assert_stayed_within_limit(&node);
}

#[test]
fn with_no_maxmemory_the_limit_decides_how_much_data_fits() {
    let node = limited().start();
    assert!(fill(&node, "key", LIMIT / 4000, 4000) > 0);
    assert!(node.call("SET one more").starts_with("-OOM"));
    let (effective, used) = (number(&node, "maxmemory_effective"), number(&node, "used_memory"));
    assert!(effective > LIMIT / 2 && used.abs_diff(effective) < 2 * MIB, "{used} of {effective}");
    assert_eq!(node.call("STRLEN key0"), "4000");
    node.ok("FLUSHALL");
    wait_until("room for a write", || node.call("SET one more") == "OK");
    assert_stayed_within_limit(&node);
}

#[test]
fn a_cache_shrinks_to_a_limit_that_is_lowered() {
    let node = unlimited().option("maxmemory-policy", "allkeys-random").start();
    assert_eq!(fill(&node, "key", LIMIT / 3000, 3000), 0);
    node.ok(&format!("CONFIG SET memory-limit {LIMIT}"));
    wait_until("the node to shrink", || node.resident() < LIMIT);
    assert_eq!(fill(&node, "new", 1000, 3000), 0);
    assert!(number(&node, "used_memory_dataset") > LIMIT / 2);
}

#[test]
fn a_script_that_writes_without_end_is_stopped() {
    let node = limited().start();
    let script = "local v = string.rep('x', 20000) for i = 1, 1e6 do redis.call('SET', i, v) end";
    assert!(node.client().call_args(&["EVAL", script, "0"]).starts_with("-OOM"));
    assert_stayed_within_limit(&node);
}

#[test]
fn a_stalled_snapshot_evicts_only_what_the_writes_displace() {
    let node = cache().option("maxmemory", 64 * MIB).start();
    assert_eq!(fill(&node, "old", 70 * MIB / 4000, 4000), 0);
    let before = node.client().query::<usize>("DBSIZE");
    let mut stalled = node.client();
    stalled.send("SYNC");
    wait_until("the sync to begin", || node.info("connected_slaves") == "1");
    assert_eq!(fill(&node, "new", 2000, 4000), 0);
    let after = node.client().query::<usize>("DBSIZE");
    assert!(after > before / 100 * 98, "{after} of {before}");
    assert_stayed_within_limit(&node);
}
