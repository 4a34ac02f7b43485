//! The work that no request asks for: expiry, eviction, defragmentation and closing clients.
//!
//! None of it waits long for a slot: what is in use is passed over.

mod clients;
mod defrag;
mod eviction;
mod expiry;
mod governor;
mod need;

use std::time::Duration;

pub use eviction::{Evictor, help_make_room, make_room};
pub use expiry::Sweeper;
pub use governor::Governor;
pub use need::MemoryGrant;

use slotwise_runtime::thread;

use crate::execution::Engine;

/// How long a request waits for memory before it is refused.
pub const MEMORY_WAIT_TIMEOUT: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_millis(100);
const TICKS_PER_SECOND: u64 = 10;

pub fn start(engine: &'static Engine) -> std::io::Result<()> {
    governor::start(engine)?;
    let run = move || {
        for tick in 0u64.. {
            thread::sleep(TICK);
            let config = engine.config.snapshot();
            engine.sweeper.run(engine, &config);
            eviction::catch_up(engine, &config, TICK / 2);
            clients::trim_tracking(engine, &config);
            clients::enforce_maxmemory_clients(engine, &config);
            if tick.is_multiple_of(TICKS_PER_SECOND) {
                clients::close_idle(engine, &config);
                engine.rates.sample(&engine.stats, &engine.keyspace, engine.started);
            }
        }
    };
    crate::threads::vital::spawn("upkeep", run)
}
