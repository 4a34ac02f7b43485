//! When a replica stops reading its master's stream. What it does not read waits on the master,
//! which spools it, slows its writers, or drops the link.

use slotwise_config::Config;
use slotwise_memory as memory;
use slotwise_memory::Pressure;

use crate::replicas::{Progress, Replica};
use crate::replication::Replication;

/// Enough for the AOF's thread to write in large batches.
const LONGEST_AOF_LAG: usize = 32 << 20;
/// Waiting for less than this to be freed would relieve nothing.
const WORTH_FREEING: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Obstacle {
    Disk,
    Memory,
}

pub(super) fn obstacle(replication: &Replication, config: &Config) -> Option<Obstacle> {
    let aof = &replication.persistence.aof;
    let waits_for_disk = match aof.is_failing() {
        true => !config.replica_ignore_disk_write_errors,
        false => {
            aof.status(&replication.engine.log).unwritten
                > memory::queue_size(LONGEST_AOF_LAG) as u64
        }
    };
    if waits_for_disk {
        return Some(Obstacle::Disk);
    }
    let waits_for_memory = match memory::pressure() {
        Pressure::Low | Pressure::Tight => false,
        Pressure::Short => is_holding_memory_for_others(replication, config),
        Pressure::Full => memory::measure() == Pressure::Full,
    };
    waits_for_memory.then_some(Obstacle::Memory)
}

/// Only that is freed by waiting. Data, and a request that has begun, need more of the stream.
fn is_holding_memory_for_others(replication: &Replication, config: &Config) -> bool {
    let kept_anyway = config.repl_backlog_size.saturating_add(WORTH_FREEING) as u64;
    let is_behind = |replica: &Replica| {
        let Progress { is_online, applied, .. } = replica.progress();
        !is_online
            || applied
                .is_some_and(|at| replication.engine.log.end().saturating_sub(at) > kept_anyway)
    };
    let is_saving = replication.persistence.jobs.running().is_some();
    (is_saving && slotwise_store::retained_bytes() >= WORTH_FREEING)
        || replication.replicas.count(is_behind) > 0
}
