//! Limits on what clients together may cost.

use std::time::Duration;

use slotwise_config::Config;
use slotwise_memory as memory;
use slotwise_memory::{Pressure, Watermarks};
use slotwise_types::Slot;

use crate::clients::ClientKind;
use crate::execution::Engine;
use crate::stats::Counter;

/// Redis raises a smaller `maxmemory-clients` to this, so that a client can still undo it.
const LEAST_CLIENT_MEMORY: u64 = 128 * 1024;

pub fn close_idle(engine: &Engine, config: &Config) {
    if config.timeout.is_zero() {
        return;
    }
    let idle_since = crate::clock::now().saturating_sub(crate::clock::millis(config.timeout));
    for handle in engine.clients.all() {
        let profile = handle.profile();
        let waits = profile.kind() != ClientKind::Normal || profile.blocked || profile.monitoring;
        if !waits && profile.last_active < idle_since {
            handle.kill();
        }
    }
}

/// `maxmemory-clients`: the largest go first.
pub fn enforce_maxmemory_clients(engine: &Engine, config: &Config) {
    let limit = match config.maxmemory_clients.of(config.maxmemory) {
        0 => return,
        limit => limit.max(LEAST_CLIENT_MEMORY) as usize,
    };
    let sizes = engine.clients.all().into_iter().filter_map(|handle| {
        let profile = handle.profile().clone();
        (profile.link.is_none() && !profile.no_evict).then(|| (profile.memory_usage(), handle))
    });
    let mut clients: Vec<_> = sizes.collect();
    let mut total: usize = clients.iter().map(|(bytes, _)| bytes).sum();
    clients.sort_by_key(|(bytes, _)| *bytes);
    while total > limit
        && let Some((bytes, handle)) = clients.pop()
    {
        tracing::info!(
            "Closing client {}, which holds {bytes} bytes: maxmemory-clients is reached",
            handle.id
        );
        engine.stats.background().add(Counter::EvictedClients, 1);
        handle.kill();
        total -= bytes;
    }
}

/// For `memory-limit`: closes the clients that hold the most, if together they hold much. Those
/// whose replies are on their way out, or whose requests are about to run, get a grace period first.
pub fn drop_furthest_behind(engine: &Engine, pressure: Pressure) {
    const LEAST_BACKLOG: usize = 32 * 1024;
    /// A connection that waits for its turn may hold one read, and part of a request.
    const ORDINARY_INPUT: usize = 256 * 1024;
    const GRACE_PERIOD: Duration = Duration::from_secs(1);
    let Some(marks) = memory::limit().map(Watermarks::under) else { return };
    let retained = slotwise_store::retained_bytes();
    if memory::charged(memory::Purpose::Clients) + retained < marks.step() / 2 {
        return;
    }
    let active_since = crate::clock::now().saturating_sub(crate::clock::millis(GRACE_PERIOD));
    let behind = engine.clients.all().into_iter().filter_map(|handle| {
        let (pushes, profile) = (handle.push_bytes(), handle.profile().clone());
        // A shared string costs nothing while its key has it.
        let output = profile.output_bytes.min(profile.output_capacity + retained);
        let input = profile.input_capacity.saturating_sub(ORDINARY_INPUT) + profile.queued_bytes;
        let bytes = pushes + output + if profile.awaits_or_holds_memory { 0 } else { input };
        // Nothing but closing it stops a subscriber's backlog from growing.
        let is_due = match pressure {
            Pressure::Short | Pressure::Full if pushes + profile.unsent_pushes >= LEAST_BACKLOG => {
                true
            }
            _ => profile.last_active < active_since,
        };
        (is_due && profile.link.is_none() && bytes >= LEAST_BACKLOG).then_some((bytes, handle))
    });
    let mut behind: Vec<_> = behind.collect();
    if behind.iter().map(|(bytes, _)| bytes).sum::<usize>() < marks.step() / 2 {
        return;
    }
    behind.sort_by_key(|(bytes, _)| *bytes);
    let mut freed = 0;
    while freed < marks.step() / 2
        && let Some((bytes, handle)) = behind.pop()
    {
        tracing::warn!(
            "Closing client {} at {}: it is {bytes} bytes behind, and memory-limit is near",
            handle.id,
            handle.endpoints.peer_text
        );
        engine.stats.background().add(Counter::EvictedClients, 1);
        handle.kill();
        freed += bytes;
    }
}

/// `tracking-table-max-keys`: a key that is no longer tracked is invalidated, though unchanged.
pub fn trim_tracking(engine: &'static Engine, config: &Config) {
    const PER_LOCK: usize = 256;
    let mut limit = config.tracking_table_max_keys;
    // Reads fill the table, and are not held back as writes are.
    if memory::pressure() >= Pressure::Short {
        let fewer = engine.tracking.count_keys() / 4 * 3 + PER_LOCK;
        limit = if limit == 0 { fewer } else { limit.min(fewer) };
    }
    let surplus =
        || if limit == 0 { 0 } else { engine.tracking.count_keys().saturating_sub(limit) };
    let first = fastrand::usize(..Slot::COUNT);
    for id in (first..Slot::COUNT).chain(0..first).filter_map(Slot::new) {
        loop {
            let wanted = surplus().min(PER_LOCK);
            if wanted == 0 {
                return;
            }
            let Some(mut slot) = engine.keyspace.try_lock(id) else { break };
            let Some(interest) = slot.interest.as_mut().filter(|all| !all.cachers.is_empty())
            else {
                break;
            };
            for (key, cachers) in interest.cachers.extract_if(|_, _| true).take(wanted) {
                engine.tracking.invalidate(&key, &cachers, 0);
            }
            slot.prune_interest();
        }
    }
}
