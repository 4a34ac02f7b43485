//! The load that the tests of replicas, snapshots and full disks put on a node.

use std::ops::Range;

use slotwise_tests::{Node, NodeBuilder};

pub const MIB: usize = 1 << 20;
pub const LIMIT: usize = 128 * MIB;
/// Sixteen of these make a MiB.
const VALUE: usize = 64 * 1024;

pub fn unlimited() -> NodeBuilder {
    Node::slotwise().option("rdbcompression", "no").option("memory-limit", "0")
}

pub fn limited() -> NodeBuilder {
    unlimited().option("memory-limit", LIMIT)
}

/// Sets these MiBs of a data set to values made of `letter`.
pub fn write(node: &Node, mibs: Range<usize>, letter: u8) {
    let (mut client, value) = (node.client(), vec![letter; VALUE]);
    for key in mibs.start * 16..mibs.end * 16 {
        assert_eq!(client.call_args(&[b"SET", format!("key{key}").as_bytes(), &value]), "OK");
    }
}

/// Makes `mibs` MiB of log and one of data. Each MiB adds its number to the list `order`.
pub fn churn(node: &Node, mibs: usize) {
    for round in 0..mibs {
        write(node, 0..1, b'a' + (round % 26) as u8);
        node.call(&format!("RPUSH order {round}"));
    }
}

#[track_caller]
pub fn assert_holds(node: &Node, mibs: Range<usize>, letter: u8) {
    let mut client = node.client();
    for key in mibs.start * 16..mibs.end * 16 {
        assert_eq!(client.call(&format!("GETRANGE key{key} -1 -1")).as_bytes(), [letter], "{key}");
    }
}

#[track_caller]
pub fn assert_stayed_within_limit(node: &Node) {
    let peak = node.peak_resident();
    assert!(peak <= LIMIT, "the resident size reached {} MiB", peak / MIB);
}
