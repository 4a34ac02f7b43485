//! Which crashes the promises cover. Nothing is promised once the last whole copy of a shard is
//! damaged, so no run does that. Where it cannot be told from outside, the answer is no.

use std::time::Duration;

use slotwise_cluster::InSyncRecord;
use slotwise_runtime::sim::{self, Host};
use slotwise_types::ShardId;

use crate::choices::millis;
use crate::cluster::Cluster;
use crate::settings::Files;

/// A healthy node's AOF has caught up within this time, however its thread is delayed.
const AOF_CATCH_UP: Duration = millis(200);

impl Cluster {
    /// Whether all of the node's data may be destroyed now.
    pub fn is_redundant(&self, host: Host) -> bool {
        let process = self.monitor.process(host);
        if process.started_redundant {
            return true;
        }
        let whole: Vec<_> = self.mates(host).into_iter().filter(|it| self.is_whole(*it)).collect();
        if self.settings.is_replicated {
            return whole.into_iter().any(|mate| self.is_in_sync(mate, host));
        }
        if process.is_replica {
            return whole.into_iter().any(|mate| self.monitor.process(mate).is_master);
        }
        // Under `async` only the first keys are at stake, which an import may have brought.
        let Some((history, offset)) = self.position(host) else { return false };
        let has_caught_up = |mate| {
            self.position(mate).is_some_and(|its| its.0 == history && its.1 >= offset)
                && self.is_whole(mate)
        };
        whole.into_iter().any(has_caught_up)
            && self.monitor.process(host).imports == process.imports
    }

    /// Whether this is a master whose AOF has every write that anyone has been shown.
    pub fn has_everything_in_its_aof(&self, host: Host) -> bool {
        let process = self.monitor.process(host);
        let worked_until = process.held_up_since.unwrap_or_else(sim::now);
        matches!(self.settings.files, Files::Aof(_))
            && process.is_master
            && process.unsaved_syncs == 0
            && !process.had_disk_error
            && worked_until >= process.aof_behind_at + AOF_CATCH_UP
    }

    fn is_whole(&self, host: Host) -> bool {
        let process = self.monitor.process(host);
        host.is_running() && process.is_intact && process.unsaved_syncs == 0 && !process.is_stopping
    }

    /// Whether or not `victim` loses its last write to `nodes.conf`.
    fn is_in_sync(&self, host: Host, victim: Host) -> bool {
        let Some((id, shard)) = self.myself(host).and_then(|it| Some((it.id, it.shard?))) else {
            return false;
        };
        let age = |record: &InSyncRecord| (record.epoch, record.version);
        let others = self.nodes().into_iter().filter(|node| *node != victim);
        let Some(newest) = others.filter_map(|node| self.record(node, shard)).max_by_key(age)
        else {
            return false;
        };
        let newer = self.record(victim, shard).filter(|own| age(own) > age(&newest));
        newer.iter().chain([&newest]).all(|record| record.members.contains(&id))
    }

    fn record(&self, host: Host, shard: ShardId) -> Option<InSyncRecord> {
        let machine =
            slotwise_cluster::Cluster::restore(Default::default(), self.saved(host)?, [0; 32], 1);
        let records = machine.expect("nodes.conf is never damaged").view().in_sync_records;
        records.into_iter().find(|record| record.shard == shard)
    }
}
