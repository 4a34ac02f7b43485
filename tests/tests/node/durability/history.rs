//! Clients append to lists and read them while nodes are killed, frozen and cut off, and slots move.
//!
//! Every fault in [`FAULTS`] is injected once. `HISTORY_SECONDS` adds random ones until that time
//! has passed, and `HISTORY_SEED` changes their order and the slots that move.

use std::time::{Duration, Instant};

use fastrand::Rng;
use slotwise_tests::{Appenders, Cluster, Node, wait_until};

use super::{replicated, wait_until_in_sync};

/// One list's slot in each shard. These never move, so they identify the shards, and every fault
/// hits a shard that clients write to.
const FIXED_SLOTS: [u16; 3] = [Appenders::SLOTS[0], Appenders::SLOTS[2], Appenders::SLOTS[4]];
const MOVING_SLOTS: [u16; 3] = [Appenders::SLOTS[1], Appenders::SLOTS[3], Appenders::SLOTS[5]];

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill(Role),
    KillAndLoseData(Role),
    Terminate(Role),
    Freeze(Role),
    Partition(Role),
    /// The master is killed while its replica lacks its latest writes.
    StallReplicaAndKillMaster,
}

#[derive(Clone, Copy, Debug)]
enum Role {
    Master,
    Replica,
}

const FAULTS: [Fault; 11] = [
    Fault::Kill(Role::Master),
    Fault::Kill(Role::Replica),
    Fault::KillAndLoseData(Role::Master),
    Fault::KillAndLoseData(Role::Replica),
    Fault::Terminate(Role::Master),
    Fault::Terminate(Role::Replica),
    Fault::Freeze(Role::Master),
    Fault::Freeze(Role::Replica),
    Fault::Partition(Role::Master),
    Fault::Partition(Role::Replica),
    Fault::StallReplicaAndKillMaster,
];

fn counter(node: &Node, field: &str) -> u64 {
    node.info(field).parse().expect("INFO has the field")
}

/// Injects a fault into the shard of `master`, checks that it took effect, and undoes it.
fn inject(cluster: &mut Cluster, load: &Appenders, fault: Fault, master: usize) {
    let replica = cluster.replicas_of(master)[0];
    let victim_and_survivor = |role| match role {
        Role::Master => (master, replica),
        Role::Replica => (replica, master),
    };
    // The survivor is master, by a failover if need be, and serves with no replica in sync.
    let wait_until_alone = |survivor: &Node| {
        wait_until("the survivor to be master", || survivor.is_master());
        wait_until_in_sync(survivor, 0);
        load.wait_for_appends_to_every_list();
    };
    match fault {
        Fault::Kill(role) => {
            let (victim, survivor) = victim_and_survivor(role);
            cluster[victim].kill();
            wait_until_alone(&cluster[survivor]);
            cluster[victim].restart();
        }
        Fault::KillAndLoseData(role) => {
            let (victim, survivor) = victim_and_survivor(role);
            cluster[victim].lose_data();
            wait_until_alone(&cluster[survivor]);
            let full_syncs = counter(&cluster[survivor], "sync_full");
            cluster[victim].restart();
            wait_until("a full sync", || counter(&cluster[survivor], "sync_full") > full_syncs);
        }
        Fault::Terminate(role) => {
            let (victim, survivor) = victim_and_survivor(role);
            let status = cluster[victim].terminate();
            assert!(status.success(), "the node ended with {status}");
            wait_until_alone(&cluster[survivor]);
            cluster[victim].restart();
        }
        Fault::Freeze(role) => {
            let (victim, survivor) = victim_and_survivor(role);
            cluster[victim].freeze();
            wait_until_alone(&cluster[survivor]);
            cluster[victim].thaw();
        }
        Fault::Partition(role) => {
            let (victim, survivor) = victim_and_survivor(role);
            cluster.isolate(&[victim]);
            wait_until_alone(&cluster[survivor]);
            cluster.heal();
        }
        Fault::StallReplicaAndKillMaster => {
            let offset = |index: usize| counter(&cluster[index], "master_repl_offset");
            cluster.client_proxy(master).cut();
            let at_cut = offset(master);
            wait_until("a write after the cut", || offset(master) > at_cut);
            assert!(offset(replica) <= at_cut, "the replica got writes through the cut");
            cluster[master].kill();
            cluster.client_proxy(master).close_connections();
            // If the replica was voted out meanwhile, only the master can bring the shard back.
            cluster.heal();
            cluster[master].restart();
            load.wait_for_appends_to_every_list();
        }
    }
}

fn wait_until_healthy(cluster: &Cluster) {
    cluster.wait_until_settled();
    FIXED_SLOTS.iter().for_each(|&slot| wait_until_in_sync(&cluster[cluster.master_of(slot)], 1));
}

/// Starts to move one list's slot, and returns the two masters.
fn start_migration(cluster: &Cluster, rng: &mut Rng) -> [usize; 2] {
    let slot = MOVING_SLOTS[rng.usize(..MOVING_SLOTS.len())];
    let source = cluster.master_of(slot);
    let masters = FIXED_SLOTS.map(|slot| cluster.master_of(slot));
    let others: Vec<_> = masters.into_iter().filter(|&master| master != source).collect();
    let target = others[rng.usize(..others.len())];
    // It is refused if the last migration of this slot has not ended yet.
    cluster[source].call(&format!(
        "CLUSTER MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {}",
        cluster[target].id()
    ));
    [source, target]
}

/// The shard of each moving slot.
fn placement(cluster: &Cluster) -> [Option<usize>; 3] {
    let masters = FIXED_SLOTS.map(|slot| cluster.master_of(slot));
    let owners = MOVING_SLOTS.map(|slot| cluster.master_of(slot));
    owners.map(|owner| masters.iter().position(|&master| master == owner))
}

#[test]
fn no_acknowledged_append_and_nothing_that_was_read_is_ever_lost() {
    let setting = |name| std::env::var(name).map_or(0, |value| value.parse().expect("a number"));
    let (length, seed) = (Duration::from_secs(setting("HISTORY_SECONDS")), setting("HISTORY_SEED"));
    let builder = replicated(1).option("cluster-node-timeout", 2000).option("appendonly", "yes");
    let mut cluster = builder.proxied().start();
    let (addresses, mut rng) = (cluster.addresses(), Rng::with_seed(seed));
    wait_until_healthy(&cluster);

    let load = Appenders::start(seed, addresses.len(), move |node| Some(addresses[node]));
    let mut pending = FAULTS.to_vec();
    rng.shuffle(&mut pending);
    let (began, mut rounds_with_a_move) = (Instant::now(), 0);
    while !pending.is_empty() || began.elapsed() < length {
        let fault = pending.pop().unwrap_or_else(|| FAULTS[rng.usize(..FAULTS.len())]);
        let before = placement(&cluster);
        // The first migration has time to end; the second one meets the fault.
        start_migration(&cluster, &mut rng);
        load.wait_for_appends_to_every_list();
        let master = start_migration(&cluster, &mut rng)[rng.usize(..2)];
        eprintln!("seed {seed} at {:.0?}: {fault:?} in node {master}'s shard", began.elapsed());
        inject(&mut cluster, &load, fault, master);
        wait_until_healthy(&cluster);
        rounds_with_a_move += usize::from(placement(&cluster) != before);
    }
    assert!(rounds_with_a_move > 0, "no slot moved");
    load.stop_and_check(&mut cluster.client());
}
