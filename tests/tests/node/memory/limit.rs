//! `memory-limit` under plain load.

use slotwise_tests::Node;

#[test]
#[cfg(target_os = "linux")]
fn huge_pages_are_off_unless_they_are_allowed() {
    let allows_them = |node: Node| node.process_status("THP_enabled") == 1;
    assert!(!allows_them(Node::slotwise().start()));
    assert!(allows_them(Node::slotwise().option("disable-thp", "no").start()));
}
