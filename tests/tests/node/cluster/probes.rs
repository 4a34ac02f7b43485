//! What `/readyz` and `/metrics` say about a member.

use slotwise_tests::{Node, Port, wait_eq, wait_until};

use super::masters;

use crate::engine::telemetry::get;

#[test]
fn a_node_is_ready_while_it_holds_a_current_copy_of_slots_whatever_other_shards_do() {
    let (mut cluster, port) = (masters(2).start(), Port::free());
    let is_ready = || get(port.number(), "/readyz").starts_with("HTTP/1.1 200");
    let probed = cluster.add(Node::slotwise().option("metrics-port", &port));
    assert!(!is_ready(), "an empty master must not count towards a disruption budget");

    cluster[probed].ok(&format!("CLUSTER REPLICATE {}", cluster[0].id()));
    wait_until("the synced replica to be ready", is_ready);
    cluster[0].kill();
    wait_until("the replica of a dead master not to be ready", || !is_ready());

    cluster[probed].ok("CLUSTER FAILOVER TAKEOVER");
    wait_until("the new master to be ready", is_ready);
    cluster[1].kill();
    wait_eq("the cluster to be down", "fail", || cluster[probed].cluster_info("cluster_state"));
    assert!(is_ready());

    let metrics = get(port.number(), "/metrics");
    for sample in
        ["redis_cluster_state 0", "slotwise_slots_owned 8192", "slotwise_failovers_total 1"]
    {
        assert!(metrics.lines().any(|line| line == sample), "{sample} in {metrics}");
    }
}
