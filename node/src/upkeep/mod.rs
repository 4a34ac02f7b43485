//! The work that no request asks for: expiry, eviction and closing idle clients.

mod clients;
mod eviction;
mod expiry;

use std::time::Duration;

pub use eviction::{Evictor, make_room};

use crate::node::Node;

const TICK: Duration = Duration::from_millis(100);
const TICKS_PER_SECOND: u64 = 10;

pub fn start(node: &'static Node) -> std::io::Result<()> {
    let mut sweeper = expiry::Sweeper::default();
    let run = move || {
        for tick in 0u64.. {
            std::thread::sleep(TICK);
            let config = node.config.snapshot();
            sweeper.run(node, &config);
            eviction::catch_up(node, &config);
            clients::trim_tracking(node, &config);
            clients::enforce_memory_limit(node, &config);
            crate::memory::peak();
            if tick.is_multiple_of(TICKS_PER_SECOND) {
                clients::close_idle(node, &config);
                node.workers.release_unused_memory(false);
                node.rates.sample(node);
            }
        }
    };
    crate::vital::spawn("upkeep", run)
}
