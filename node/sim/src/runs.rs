//! The kinds of random run.

use slotwise_runtime::thread::sleep;
use slotwise_types::SlotSet;

use crate::choices::{millis, pick};
use crate::cluster::Cluster;
use crate::connection::command;
use crate::history::Losses;
use crate::monitor::Counts;
use crate::settings::{Files, Settings};
use crate::workload::Workload;

/// Short runs are cheap, and long ones reach states that take many faults to build up.
const FAULTS: [usize; 4] = [8, 8, 12, 28];
const MAINTENANCE_STEPS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Chaos,
    Reshaping,
    /// No faults, so nothing may be lost under `async` either.
    Maintenance,
}

pub fn random() -> Counts {
    let kind = match fastrand::u8(..20) {
        0 => Kind::Reshaping,
        1 | 2 => Kind::Maintenance,
        _ => Kind::Chaos,
    };
    tracing::info!("{kind:?}");
    let mut settings = Settings::random();
    if kind != Kind::Chaos {
        (settings.masters, settings.replicas_each) = (settings.masters.min(3), 1);
        settings.migrates_replicas = false;
    }
    let cluster = Cluster::formed(settings);
    let workload = Workload::new(&cluster, kind == Kind::Maintenance);
    workload.write_first_keys();
    if !cluster.settings.is_replicated && matches!(cluster.settings.files, Files::Aof(_)) {
        // So that no power cut leaves files without those keys, from which a master could resume.
        cluster.nodes().into_iter().for_each(|host| cluster.save(host));
        cluster.settle();
    }
    workload.start_clients();
    match kind {
        Kind::Chaos => cluster.torment(pick(&FAULTS), || {}),
        Kind::Reshaping => cluster.reshape(),
        Kind::Maintenance => (0..MAINTENANCE_STEPS).for_each(|_| maintain(&cluster)),
    }
    let is_lossless = cluster.settings.is_replicated || kind == Kind::Maintenance;
    workload.finish(if is_lossless { Losses::Forbidden } else { Losses::Counted });
    cluster.monitor.counts()
}

fn maintain(cluster: &Cluster) {
    let host = pick(&cluster.nodes());
    match (fastrand::u8(..5), cluster.choose_move()) {
        (0, _) => {
            cluster.terminate(host);
            cluster.finish_stopping();
        }
        (1, _) => _ = cluster.order(host, command!["CLUSTER", "FAILOVER"]),
        (2, Some((source, target, slot))) => {
            cluster.migrate(source, target, &SlotSet::range(slot, slot));
        }
        (3, Some((source, target, slot))) => cluster.move_key_by_key(source, target, slot),
        _ => cluster.save(host),
    }
    sleep(millis(200));
    cluster.settle();
}
