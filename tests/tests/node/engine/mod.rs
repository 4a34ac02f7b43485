//! The data path, on a plain node with several workers.

mod connections;
mod limits;
pub mod telemetry;
mod threads;

use slotwise_tests::{Node, NodeBuilder};

fn node() -> NodeBuilder {
    Node::slotwise().option("threads", 4).option("save", "")
}

/// Sets `count` keys named `prefix` and a number, in pipelines, and returns how many were refused.
fn fill(node: &Node, prefix: &str, count: usize, value_len: usize, options: &str) -> usize {
    let (mut client, value) = (node.client(), "v".repeat(value_len));
    let numbers: Vec<_> = (0..count).collect();
    let batch = |numbers: &[usize]| {
        for key in numbers.iter().map(|n| format!("{prefix}{n}")) {
            let words = ["SET", &key, &value].into_iter().chain(options.split_whitespace());
            client.send_args(&words.collect::<Vec<_>>());
        }
        numbers.iter().filter(|_| client.receive() != "OK").count()
    };
    numbers.chunks(100).map(batch).sum()
}
