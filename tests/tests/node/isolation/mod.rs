//! One slow thing harms nothing else.

mod bus;
mod queues;
mod scripts;
mod threads;

use slotwise_tests::{Client, Cluster, Node, NodeBuilder, wait_until};

const SPIN: &str = "#!lua name=spin
redis.register_function('spin', function() while true do end end)";

/// It never answers `BUSY`, so clients wait for as long as a test holds their slot.
fn node(threads: usize) -> NodeBuilder {
    Node::slotwise().option("threads", threads).option("busy-reply-threshold", 0)
}

fn cluster_of_one(node: NodeBuilder) -> Cluster {
    Cluster::masters(1).of(node).start()
}

/// An endless function that holds a key's slot, and outside cluster mode the node-wide lock too.
struct Holder(Client);

impl Holder {
    fn of(node: &Node, key: &str) -> Self {
        let mut client = node.client();
        client.call_args(&["FUNCTION", "LOAD", "REPLACE", SPIN]);
        client.send(&format!("FCALL spin 1 {key}"));
        wait_until("the function runs", || node.call("FUNCTION STATS").contains("duration_ms"));
        Self(client)
    }

    fn release(mut self, node: &Node) {
        node.ok("FUNCTION KILL");
        assert!(self.0.receive().starts_with("-ERR Script killed"));
    }
}

/// Clients that have each sent `lines`, and whose last one the node has tried to run.
fn waiters(node: &Node, count: usize, lines: &[&str]) -> Vec<Client> {
    let name = lines.last().unwrap().split(' ').next().unwrap().to_lowercase();
    let mut lister = node.client();
    let mut tried = || lister.call("CLIENT LIST").matches(&format!(" cmd={name}")).count();
    let before = tried();
    let send = |_| {
        let mut client = node.client();
        lines.iter().for_each(|line| client.send(line));
        client
    };
    let clients = (0..count).map(send).collect();
    wait_until("the requests have arrived", || tried() == before + count);
    clients
}

fn thread_count(node: &Node) -> usize {
    node.process_status("Threads")
}
