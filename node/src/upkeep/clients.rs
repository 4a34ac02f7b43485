//! Limits on what clients together may cost.

use slotwise_store::SlotId;

use crate::client::ClientKind;
use crate::config::Config;
use crate::node::Node;
use crate::telemetry::Counter;

/// Redis raises a smaller `maxmemory-clients` to this, so that a client can still undo it.
const LEAST_CLIENT_MEMORY: u64 = 128 * 1024;

pub fn close_idle(node: &Node, config: &Config) {
    if config.timeout.is_zero() {
        return;
    }
    let idle_since = crate::clock::now().saturating_sub(crate::clock::millis(config.timeout));
    for handle in node.clients.all() {
        let profile = handle.profile();
        let waits = profile.kind() != ClientKind::Normal || profile.blocked || profile.monitoring;
        if !waits && profile.last_active < idle_since {
            handle.kill();
        }
    }
}

/// `maxmemory-clients`: the largest go first.
pub fn enforce_memory_limit(node: &Node, config: &Config) {
    let limit = match config.maxmemory_clients.of(config.maxmemory) {
        0 => return,
        limit => limit.max(LEAST_CLIENT_MEMORY) as usize,
    };
    let sizes = node.clients.all().into_iter().filter_map(|handle| {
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
        node.stats.background().add(Counter::EvictedClients, 1);
        handle.kill();
        total -= bytes;
    }
}

/// `tracking-table-max-keys`: a key that is no longer tracked is invalidated, though unchanged.
pub fn trim_tracking(node: &'static Node, config: &Config) {
    const PER_LOCK: usize = 256;
    let limit = config.tracking_table_max_keys;
    let surplus = || if limit == 0 { 0 } else { node.tracking.count_keys().saturating_sub(limit) };
    let first = fastrand::usize(..SlotId::COUNT);
    for id in (first..SlotId::COUNT).chain(0..first).filter_map(SlotId::new) {
        loop {
            let wanted = surplus().min(PER_LOCK);
            if wanted == 0 {
                return;
            }
            let mut slot = node.keyspace.lock(id);
            let Some(interest) = slot.interest.as_mut().filter(|all| !all.cachers.is_empty())
            else {
                break;
            };
            for (key, cachers) in interest.cachers.extract_if(|_, _| true).take(wanted) {
                node.tracking.invalidate(&key, &cachers, 0);
            }
            slot.prune_interest();
        }
    }
}
