//! When a replica stops reading its master's stream. What it does not read waits on the master,
//! which spools it, slows its writers, or drops the link.

use crate::config::Config;
use crate::memory::{self, Pressure};
use crate::node::Node;

/// Enough for the AOF's thread to write in large batches.
const LONGEST_AOF_LAG: usize = 32 << 20;
/// Waiting for less than this to be freed would relieve nothing.
const WORTH_FREEING: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Obstacle {
    Disk,
    Memory,
}

pub(super) fn obstacle(node: &Node, config: &Config) -> Option<Obstacle> {
    let aof = &node.persistence.aof;
    let waits_for_disk = match aof.is_failing() {
        true => !config.replica_ignore_disk_write_errors,
        false => aof.status(&node.log).unwritten > memory::queue_size(LONGEST_AOF_LAG) as u64,
    };
    if waits_for_disk {
        return Some(Obstacle::Disk);
    }
    let waits_for_memory = match memory::pressure() {
        Pressure::Low | Pressure::Tight => false,
        // Only the master's stream removes data, so it is worth stopping only for what else is held.
        Pressure::Short => {
            let beyond_backlog = node.log.memory_usage().saturating_sub(config.repl_backlog_size);
            slotwise_store::retained_bytes() + beyond_backlog >= WORTH_FREEING
        }
        Pressure::Full => memory::measure() == Pressure::Full,
    };
    waits_for_memory.then_some(Obstacle::Memory)
}
