//! When a replica stops reading its master's stream. What it does not read waits on the master,
//! which spools it, slows its writers, or drops the link.

use slotwise_config::Config;
use slotwise_memory as memory;
use slotwise_memory::Pressure;

use crate::replicas::{Progress, Replica};
use crate::replication::Replication;

/// Enough for the AOF's thread to write in large batches.
const MAX_AOF_LAG: usize = 32 << 20;
/// The stream is not paused to free less memory than this.
const MIN_BYTES_TO_FREE: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Backpressure {
    Disk,
    Memory,
}

pub(super) fn backpressure(replication: &Replication, config: &Config) -> Option<Backpressure> {
    let aof = &replication.persistence.aof;
    let waits_for_disk = match aof.is_failing() {
        true => !config.replica_ignore_disk_write_errors,
        false => {
            aof.status(&replication.engine.log).unwritten > memory::queue_size(MAX_AOF_LAG) as u64
        }
    };
    if waits_for_disk {
        return Some(Backpressure::Disk);
    }
    let waits_for_memory = match memory::pressure() {
        Pressure::Low | Pressure::Tight => false,
        Pressure::Short => is_holding_memory_for_others(replication, config),
        Pressure::Full => memory::measure() == Pressure::Full,
    };
    waits_for_memory.then_some(Backpressure::Memory)
}

/// Whether a snapshot or a lagging sub-replica holds memory, which a pause lets it give back. Data
/// and a half-read request are freed only by reading on.
fn is_holding_memory_for_others(replication: &Replication, config: &Config) -> bool {
    let kept_anyway = config.repl_backlog_size.saturating_add(MIN_BYTES_TO_FREE) as u64;
    let is_behind = |replica: &Replica| {
        let Progress { is_online, applied, .. } = replica.progress();
        !is_online
            || applied
                .is_some_and(|at| replication.engine.log.end().saturating_sub(at) > kept_anyway)
    };
    let is_saving = replication.persistence.jobs.running().is_some();
    (is_saving && slotwise_store::retained_bytes() >= MIN_BYTES_TO_FREE)
        || replication.replicas.count(is_behind) > 0
}
