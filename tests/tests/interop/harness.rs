//! The harness itself, proven on Redis so that a fault in Slotwise cannot hide one in it.

use slotwise_tests::{Cluster, Node, Writer, key_in_slot, wait_eq};

#[test]
fn the_writer_notices_lost_writes_and_a_partition_takes_effect() {
    let cluster = Cluster::masters(3)
        .of(Node::redis())
        .option("cluster-node-timeout", 2000)
        .proxied()
        .start();
    let writer = Writer::start(&cluster.addresses(), &key_in_slot(0));
    writer.wait_for_more(20);
    let written = writer.stop();
    written.assert_nothing_lost(&mut cluster.client());
    cluster[0].ok("FLUSHALL");
    assert_eq!(written.lost(&mut cluster.client()).len(), written.acknowledged.len());

    cluster.isolate(&[0]);
    wait_eq("the lone master to stop", "fail", || cluster[0].cluster_info("cluster_state"));
    cluster.heal();
    cluster.wait_until_settled();
}
