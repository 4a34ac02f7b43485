//! Prints how the bus scales, in simulated time: `scale [NODES…]`.

use std::num::ParseIntError;

use slotwise_cluster::sim::{Loss, Sim};
use slotwise_cluster::{Config, Millis, Slot};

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
    let (config, masters) = (Config::default(), (nodes / 2).max(3));
    let mut sim = Sim::new(1).without_disks().form(&config, masters, 1);
    sim.run_for(config.node_timeout / 2);
    let bytes = sim.measure_bytes(config.node_timeout) * 1_000 / config.node_timeout;
    let bytes = bytes / sim.hosts().len() as u64;

    let newcomer = sim.add_host(&config);
    sim.meet(newcomer, 0);
    let join = sim.require("the newcomer is known", LIMIT, Sim::everyone_has_met);

    let second_slot = sim.writable_slots(1).first().unwrap_or(Slot::FIRST);
    sim.crash(0, Loss::Nothing);
    let crash = sim.require("a failover", LIMIT, |sim| sim.serves(masters, Slot::FIRST));
    sim.run_for(1_000);
    sim.freeze(1);
    let silence = sim.require("a failover", LIMIT, |sim| sim.serves(masters + 1, second_slot));
    println!("| {} | {bytes} | {join} ms | {crash} ms | {silence} ms |", 2 * masters);
}
