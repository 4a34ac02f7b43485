//! Nodes as members of a cluster.

mod addresses;
mod administration;
mod failover;
mod probes;
mod publishing;
mod resharding;
mod routing;
mod secret;
mod tls;

use slotwise_tests::{Client, Cluster, ClusterBuilder, Node, SLOT_COUNT, wait_eq};

const LAST_SLOT: u16 = SLOT_COUNT - 1;

/// A node timeout so long that a test which waited for it would fail.
const NEVER: u32 = 600_000;

/// Nodes that take no slowness of the machine for a failure.
fn masters(count: usize) -> ClusterBuilder {
    Cluster::masters(count).option("cluster-node-timeout", NEVER)
}

fn set_node_timeout<'a>(nodes: impl IntoIterator<Item = &'a Node>, millis: u32) {
    nodes
        .into_iter()
        .for_each(|node| node.ok(&format!("CONFIG SET cluster-node-timeout {millis}")));
}

/// A cluster of one node, which owns every slot.
fn lone_master() -> Node {
    masters(1).start().nodes.remove(0)
}

fn moved(slot: u16, to: &Node) -> String {
    format!("-MOVED {slot} {}", to.address())
}

/// A connection that waits in `command`.
fn blocked(node: &Node, command: &str) -> Client {
    let mut client = node.client();
    client.send(command);
    wait_eq("the client to block", "1", || node.info("blocked_clients"));
    client
}
