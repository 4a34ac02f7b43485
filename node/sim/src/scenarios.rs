//! Scripted races. Each passes as the node is, and fails with the fault that it is about put back.

use std::rc::Rc;
use std::time::Duration;

use slotwise_runtime::sim::{DiskFault, Host};
use slotwise_runtime::thread::sleep;

use crate::choices::millis;
use crate::cluster::Cluster;
use crate::connection::command;
use crate::faults::Crash;
use crate::history::{Fate, Losses, Tag, Target};
use crate::settings::{BUS_PORT, Files, NODE_TIMEOUT, PORT, Settings};
use crate::workload::Workload;
use crate::{Options, simulate};

const LIMIT: Duration = Duration::from_secs(10);
/// A race need not come out the same way under every seed.
const SEEDS: u64 = 8;

fn assert_passes(scenario: fn()) {
    assert_eq!(simulate(0, Options::default(), scenario).result, Ok(()));
}

fn assert_caught(fault: &'static str, symptom: &str, scenario: fn()) {
    assert!(crate::FAULTS.contains(&fault));
    let run = |seed, fault| simulate(seed, Options { fault, trace: true }, scenario).result;
    let failure = (0..SEEDS).find_map(|seed| Some((seed, run(seed, Some(fault)).err()?)));
    let (seed, failure) = failure.expect("the fault went unnoticed");
    assert!(failure.contains(symptom), "{failure}");
    assert_eq!(run(seed, None), Ok(()));
}

fn settings(is_replicated: bool, files: Files) -> Settings {
    Settings {
        masters: 3,
        replicas_each: 1,
        is_replicated,
        files,
        migrates_replicas: false,
        has_secret: false,
        others: vec![("threads", "1")],
    }
}

/// A cluster with its first keys, and the shard of one tag.
struct Stage {
    cluster: Rc<Cluster>,
    workload: Rc<Workload>,
    tag: Tag,
    master: Host,
    replica: Host,
}

impl Stage {
    fn new(is_replicated: bool, files: Files) -> Self {
        let cluster = Cluster::formed(settings(is_replicated, files));
        let workload = Workload::new(&cluster, false);
        workload.write_first_keys();
        let [master, replica] = cluster.shard(0)[..] else { panic!("a shard has two nodes") };
        let tag = Tag::all().find(|tag| cluster.slots(master).contains(tag.slot())).unwrap();
        Self { cluster, workload, tag, master, replica }
    }

    fn finish(&self, losses: Losses) {
        self.cluster.repair();
        self.workload.finish(losses);
    }
}

fn wait_for_promotion(cluster: &Cluster, replica: Host) {
    cluster.wait_until("the replica is elected", || match cluster.masters().contains(&replica) {
        true => Ok(()),
        false => Err("it is still a replica".into()),
    });
}

#[test]
fn a_master_that_starts_empty_twice_does_not_wipe_its_absent_replica() {
    assert_caught("blank files count as a copy", "first is lost", || {
        let stage = Stage::new(false, Files::Aof("always"));
        stage.cluster.partition(&[stage.replica]);
        for crash in [Crash::Wipe, Crash::Kill] {
            stage.cluster.crash(stage.master, crash);
            stage.cluster.start(stage.master);
            sleep(4 * NODE_TIMEOUT);
        }
        stage.finish(Losses::Counted);
    });
}

#[test]
fn a_replica_that_is_not_in_sync_shows_only_what_its_masters_aof_has() {
    assert_caught("a confirmation does not wait for the AOF", "what was read is lost", || {
        let stage = Stage::new(true, Files::Aof("always"));
        let Stage { cluster, tag, master, replica, .. } = &stage;
        let mut client = stage.workload.client();
        // The replica is voted out, and then streams again with no word of that on the bus.
        cluster.cut(*master, *replica, Some(PORT));
        while !matches!(client.write(*tag, Target::Log), Fate::Acknowledged(_)) {}
        cluster.set_disk_fault(*master, DiskFault::Stalled);
        slotwise_runtime::sim::network::heal();
        cluster.cut(*replica, *master, Some(BUS_PORT));
        assert_eq!(client.write(*tag, Target::Log), Fate::Unknown);
        sleep(millis(200));
        client.read_log(*tag, *replica);
        cluster.crash(*master, Crash::Kill);
        cluster.crash(*replica, Crash::Wipe);
        stage.finish(Losses::Forbidden);
    });
}

#[test]
fn a_script_lists_no_key_that_a_failover_can_still_lose() {
    assert_caught("a listing in a script is not held", "the listed", || {
        let stage = Stage::new(true, Files::None);
        let Stage { cluster, tag, master, replica, .. } = &stage;
        cluster.partition(&[*master]);
        // In another slot than the script's own, whose writes it would wait for anyway.
        let is_other = |other: &Tag| other != tag && cluster.slots(*master).contains(other.slot());
        let (other, mut writer) = (Tag::all().find(is_other).unwrap(), stage.workload.client());
        slotwise_runtime::sim::spawn(move || _ = writer.write(other, Target::Key));
        sleep(millis(50));
        stage.workload.client().list_keys(*tag, *master, true);
        cluster.crash(*master, Crash::PowerCut);
        wait_for_promotion(cluster, *replica);
        stage.finish(Losses::Forbidden);
    });
}

#[test]
fn a_replica_whose_master_dies_right_after_its_first_sync_is_elected() {
    let fault = "a sync is reported only while its link is up";
    assert_caught(fault, "until the replica is elected", || {
        let cluster = Cluster::of_masters(settings(false, Files::None));
        let (master, replica) = (cluster.shard(0)[0], cluster.add_node(0));
        cluster.introduce_all();
        cluster.settle();
        let attach =
            || _ = cluster.order(replica, command!["CLUSTER", "REPLICATE", cluster.id(master)]);
        assert_eq!(cluster.monitor.trap_during("streaming", LIMIT, attach), Some(replica));
        cluster.crash(master, Crash::Kill);
        sleep(millis(5));
        replica.resume();
        wait_for_promotion(&cluster, replica);
    });
}

#[test]
fn the_history_check_finds_the_writes_that_async_loses() {
    fn fail_over_under_writes(is_replicated: bool) {
        let stage = Stage::new(is_replicated, Files::None);
        stage.cluster.partition(&[stage.master]);
        stage.workload.client().write(stage.tag, Target::Log);
        wait_for_promotion(&stage.cluster, stage.replica);
        stage.finish(Losses::Forbidden);
    }
    assert_passes(|| fail_over_under_writes(true));
    let failure = simulate(0, Options::default(), || fail_over_under_writes(false)).result;
    assert!(failure.unwrap_err().contains("acknowledged write 0 is lost"));
}

#[test]
fn an_import_ends_on_a_target_that_is_deposed_before_it_decides() {
    assert_passes(|| {
        let stage = Stage::new(true, Files::None);
        let Stage { cluster, master: target, replica, .. } = &stage;
        let source = cluster.shard(1)[0];
        let begin = || _ = cluster.migrate(source, *target, &cluster.slots(source));
        assert_eq!(cluster.monitor.trap_during("import ready", LIMIT, begin), Some(*target));
        // The offer does not reach it, and the source keeps the link open meanwhile.
        cluster.cut(source, *target, Some(BUS_PORT));
        target.resume();
        cluster.order(*replica, command!["CLUSTER", "FAILOVER", "FORCE"]);
        wait_for_promotion(cluster, *replica);
        stage.finish(Losses::Forbidden);
    });
}
