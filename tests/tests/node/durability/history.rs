//! Clients append to lists and read them while nodes are killed, frozen and cut off, and slots move.
//!
//! `HISTORY_SECONDS` makes it run that long, and `HISTORY_SEED` picks other faults.

use std::time::{Duration, Instant};

use fastrand::Rng;
use slotwise_tests::{Appenders, Cluster, wait_until};

use super::{replicated, wait_until_in_sync};

/// Slots that never move, by which the shards are found.
const ANCHORS: [u16; 3] = [0, 7000, 16_000];

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    KillAndLoseData,
    Terminate,
    Freeze,
    CutOff,
    /// The replica is stalled first, so it lacks the master's latest writes.
    StallReplicaAndKill,
}

/// Strikes one node of a shard, waits until clients are served without it, and brings it back.
fn strike(cluster: &mut Cluster, load: &Appenders, fault: Fault, victim: usize, partner: usize) {
    match fault {
        Fault::Kill => cluster[victim].kill(),
        Fault::KillAndLoseData => cluster[victim].lose_data(),
        Fault::Terminate => drop(cluster[victim].terminate()),
        Fault::Freeze => cluster[victim].freeze(),
        Fault::CutOff => cluster.isolate(&[victim]),
        Fault::StallReplicaAndKill => {
            cluster.client_proxy(victim).cut();
            let offset = |index: usize| cluster[index].info("master_repl_offset");
            wait_until("the replica to fall behind", || offset(victim) != offset(partner));
            cluster[victim].kill();
            cluster.client_proxy(victim).close_links();
            // If the replica was voted out meanwhile, only the master itself can bring the shard back.
            cluster.heal();
            cluster[victim].restart();
        }
    }
    load.wait_for_appends_to_every_list();
    cluster.heal();
    cluster[victim].thaw();
    if !cluster[victim].is_running() {
        cluster[victim].restart();
    }
}

fn wait_until_whole(cluster: &Cluster) {
    cluster.wait_until_settled();
    ANCHORS.iter().for_each(|&slot| wait_until_in_sync(&cluster[cluster.master_of(slot)], 1));
}

/// Starts to move one list's slot, and returns the two masters.
fn reshard(cluster: &Cluster, rng: &mut Rng) -> [usize; 2] {
    let slot = Appenders::SLOTS[rng.usize(..Appenders::SLOTS.len())];
    let source = cluster.master_of(slot);
    let others: Vec<_> =
        ANCHORS.iter().map(|&slot| cluster.master_of(slot)).filter(|&it| it != source).collect();
    let target = others[rng.usize(..others.len())];
    // It is refused if the last round's move of this slot has not ended yet.
    cluster[source].call(&format!(
        "CLUSTER MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {}",
        cluster[target].id()
    ));
    [source, target]
}

#[test]
fn no_acknowledged_append_and_nothing_that_was_read_is_ever_lost() {
    let setting = |name| std::env::var(name).map_or(0, |value| value.parse().expect("a number"));
    let (length, seed) = (Duration::from_secs(setting("HISTORY_SECONDS")), setting("HISTORY_SEED"));
    let builder = replicated(1).option("cluster-node-timeout", 2000).option("appendonly", "yes");
    let mut cluster = builder.proxied().start();
    let (addresses, mut rng) = (cluster.addresses(), Rng::with_seed(seed));
    wait_until_whole(&cluster);

    let load = Appenders::start(seed, addresses.len(), move |node| Some(addresses[node]));
    let short = [Fault::StallReplicaAndKill, Fault::Freeze, Fault::CutOff];
    let all = [&short[..], &[Fault::Kill, Fault::KillAndLoseData, Fault::Terminate]].concat();
    // A shard is known by the anchor that its master has.
    let shard_of = |cluster: &Cluster, slot| {
        ANCHORS.iter().position(|&anchor| cluster.master_of(anchor) == cluster.master_of(slot))
    };
    let placement = |cluster: &Cluster| Appenders::SLOTS.map(|slot| shard_of(cluster, slot));
    let (began, mut reshards) = (Instant::now(), 0);
    for round in (0..).take_while(|&round| round < short.len() || began.elapsed() < length) {
        let fault = short.get(round).copied().unwrap_or_else(|| all[rng.usize(..all.len())]);
        let spares_master = round >= short.len()
            && !matches!(fault, Fault::StallReplicaAndKill)
            && rng.u8(..3) == 0;
        let before = placement(&cluster);
        reshard(&cluster, &mut rng);
        load.wait_for_appends_to_every_list();
        let master = reshard(&cluster, &mut rng)[rng.usize(..2)];
        let replica = cluster.replicas_of(master)[0];
        let (victim, partner) = if spares_master { (replica, master) } else { (master, replica) };
        eprintln!(
            "round {round} of seed {seed}: {fault:?} on node {victim}; its master is {master}"
        );
        strike(&mut cluster, &load, fault, victim, partner);
        wait_until_whole(&cluster);
        reshards += usize::from(placement(&cluster) != before);
    }
    assert!(reshards > 0, "no slot moved");
    load.stop_and_check(&mut cluster.client());
}
