//! Prints how the bus scales, in simulated time: `scale [NODES…]`.

use std::num::ParseIntError;

use slotwise_cluster::harness::Harness;
use slotwise_cluster::{ClusterConfig, Millis, Slot};

const LIMIT: Millis = 300_000;

fn main() -> Result<(), ParseIntError> {
    let mut sizes: Vec<usize> =
        std::env::args().skip(1).map(|size| size.parse()).collect::<Result<_, _>>()?;
    if sizes.is_empty() {
        sizes = vec![10, 100, 1_000];
    }
    println!(
        "| Nodes | Bytes sent by a node each second | A new node is known to all | Failover after a crash | After a silence |"
    );
    println!("| --- | --- | --- | --- | --- |");
    sizes.into_iter().for_each(measure);
    Ok(())
}

fn measure(nodes: usize) {
    let (config, masters) = (ClusterConfig::default(), (nodes / 2).max(3));
    let mut cluster = Harness::new(1).for_measuring().form(&config, masters, 1);
    cluster.run_for(config.node_timeout / 2);
    let bytes = cluster.measure_bytes(config.node_timeout) * 1_000 / config.node_timeout;
    let bytes = bytes / cluster.hosts().len() as u64;

    let newcomer = cluster.add_host(&config);
    cluster.meet(newcomer, 0);
    let join = cluster.require("the newcomer is known", LIMIT, Harness::everyone_has_met);

    let second_slot = cluster.writable_slots(1).first().unwrap_or(Slot::FIRST);
    cluster.crash(0);
    let crash =
        cluster.require("a failover", LIMIT, |cluster| cluster.serves(masters, Slot::FIRST));
    cluster.run_for(1_000);
    cluster.freeze(1);
    let silence =
        cluster.require("a failover", LIMIT, |cluster| cluster.serves(masters + 1, second_slot));
    println!("| {} | {bytes} | {join} ms | {crash} ms | {silence} ms |", 2 * masters);
}
