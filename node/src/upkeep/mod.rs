//! The work that no request asks for: expiry, eviction and closing idle clients.

mod clients;
mod eviction;
mod expiry;

use std::time::Duration;

pub use eviction::{Evictor, make_room};

use crate::config::Config;
use crate::memory::{self, cgroup::Cgroup};
use crate::node::Node;

const TICK: Duration = Duration::from_millis(100);
const TICKS_PER_SECOND: u64 = 10;

pub fn start(node: &'static Node) -> std::io::Result<()> {
    let mut sweeper = expiry::Sweeper::default();
    let cgroup = Cgroup::of_this_process();
    follow_limit(&cgroup, &node.config.load());
    let run = move || {
        for tick in 0u64.. {
            std::thread::sleep(TICK);
            let config = node.config.snapshot();
            sweeper.run(node, &config);
            eviction::catch_up(node, &config);
            clients::trim_tracking(node, &config);
            clients::enforce_memory_limit(node, &config);
            memory::peak();
            follow_limit(&cgroup, &config);
            memory::jemalloc::decay();
            if tick.is_multiple_of(TICKS_PER_SECOND) {
                clients::close_idle(node, &config);
                node.rates.sample(node);
            }
        }
    };
    crate::vital::spawn("upkeep", run)
}

fn follow_limit(cgroup: &Cgroup, config: &Config) {
    memory::set_limit(config.memory_limit_in(cgroup));
}
