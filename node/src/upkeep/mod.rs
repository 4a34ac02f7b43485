//! The work that no request asks for: expiry, eviction, defragmentation and closing clients.
//!
//! None of it waits long for a slot: what is in use is passed over.

mod claim;
mod clients;
mod defrag;
mod eviction;
mod expiry;
mod governor;

use std::time::Duration;

pub use claim::{Claim, Grant};
pub use eviction::{Evictor, help_make_room, make_room};
pub use expiry::Sweeper;
pub use governor::Governor;

use crate::node::Node;

/// How long a request waits for memory before it is refused.
pub const PATIENCE: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_millis(100);
const TICKS_PER_SECOND: u64 = 10;

pub fn start(node: &'static Node) -> std::io::Result<()> {
    governor::start(node)?;
    let run = move || {
        for tick in 0u64.. {
            std::thread::sleep(TICK);
            let config = node.config.snapshot();
            node.sweeper.run(node, &config);
            eviction::catch_up(node, &config, TICK / 2);
            clients::trim_tracking(node, &config);
            clients::enforce_maxmemory_clients(node, &config);
            if tick.is_multiple_of(TICKS_PER_SECOND) {
                clients::close_idle(node, &config);
                node.rates.sample(node);
            }
        }
    };
    crate::vital::spawn("upkeep", run)
}
