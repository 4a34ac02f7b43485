//! Nodes with a memory limit, and load for them.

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

/// As the operator sets one up.
pub fn cache() -> NodeBuilder {
    limited().option("maxmemory", LIMIT / 4 * 3).option("maxmemory-policy", "allkeys-lru")
}

pub fn number(node: &Node, field: &str) -> usize {
    node.info(field).parse().unwrap()
}

/// Sets `count` keys named `prefix` and a number, in pipelines, and returns how many were refused.
pub fn fill(node: &Node, prefix: &str, count: usize, value_len: usize) -> usize {
    let (mut client, value) = (node.client(), vec![b'v'; value_len]);
    let numbers: Vec<_> = (0..count).collect();
    let batch = |numbers: &[usize]| {
        for n in numbers {
            client.send_args(&[b"SET", format!("{prefix}{n}").as_bytes(), &value]);
        }
        numbers.iter().filter(|_| client.receive() != "OK").count()
    };
    numbers.chunks(100).map(batch).sum()
}

/// Sets these MiBs of a data set to values made of `letter`.
pub fn write(node: &Node, mibs: Range<usize>, letter: u8) {
    let (mut client, value) = (node.client(), vec![letter; VALUE]);
    // In a pipeline, or the end of each value may wait for a delayed ACK.
    for mib in mibs {
        for key in mib * 16..(mib + 1) * 16 {
            client.send_args(&[b"SET", format!("key{key}").as_bytes(), &value]);
        }
        (0..16).for_each(|_| assert_eq!(client.receive(), "OK"));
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
