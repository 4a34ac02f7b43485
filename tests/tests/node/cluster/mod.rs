//! Nodes as members of a cluster.

mod addresses;
mod administration;
mod failover;
mod publishing;
mod resharding;
mod routing;
mod secret;
mod tls;

use slotwise_tests::{Client, Cluster, Node, SLOT_COUNT, wait_eq};

const LAST_SLOT: u16 = SLOT_COUNT - 1;

/// A cluster of one node, which owns every slot.
fn lone_master() -> Node {
    Cluster::masters(1).start().nodes.remove(0)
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
