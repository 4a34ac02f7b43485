mod admin;
mod failover;
mod seeds;

use crate::sim::Sim;
use crate::{Config, Millis};

const TIMEOUT: Millis = 5_000;
const LIMIT: Millis = 10 * TIMEOUT;

fn config() -> Config {
    Config { node_timeout: TIMEOUT, ..Config::default() }
}

/// Masters 0, 1 and 2 with replicas 3, 4 and 5, all holding keys.
fn three_shards(config: &Config) -> Sim {
    let mut sim = Sim::formed(7, config, 3, 1);
    sim.set_writing(true);
    sim.run_for(1_000);
    settle(&mut sim);
    sim
}

fn settle(sim: &mut Sim) {
    sim.set_writing(false);
    sim.require("the cluster settles", LIMIT, Sim::is_settled);
}
