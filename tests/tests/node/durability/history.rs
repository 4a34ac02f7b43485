//! Clients append to lists and read them while nodes are killed, frozen and cut off, and slots move.
//!
//! `HISTORY_SECONDS` makes it run that long, and `HISTORY_SEED` picks other faults.

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fastrand::Rng;
use redis::Value;
use slotwise_tests::{Client, Cluster, PATIENCE, key_in_slot, text, wait_until, wait_within};

use super::{replicated, wait_until_in_sync};

/// Two in each of three shards.
const SLOTS: [u16; 6] = [100, 200, 6000, 6100, 12_000, 12_100];
/// Slots that never move, by which the shards are found.
const ANCHORS: [u16; 3] = [0, 7000, 16_000];
const CLIENTS: u64 = 4;
/// Fresh lists after this many appends keep the reads short.
const APPENDS_PER_GENERATION: u64 = 600;
const CLIENT_PATIENCE: Duration = Duration::from_secs(1);
/// Leaves the CPU to the servers.
const PACE: Duration = Duration::from_millis(3);

#[derive(Debug)]
enum Event {
    /// `length` is the list's, as the reply gave it.
    Acknowledged {
        item: u64,
        length: usize,
    },
    /// An error or a redirect, after which a client would send it again.
    Refused {
        item: u64,
    },
    Saw(Vec<u64>),
}

type History = BTreeMap<String, Vec<Event>>;

fn check(events: &[Event], list: &[u64]) -> Result<(), String> {
    let items: HashSet<_> = list.iter().collect();
    if items.len() != list.len() {
        return Err(format!("an item is there twice: {list:?}"));
    }
    let is_honoured = |event: &&Event| match event {
        Event::Acknowledged { item, length } => list.get(length - 1) == Some(item),
        Event::Refused { item } => !items.contains(item),
        Event::Saw(seen) => list.starts_with(seen),
    };
    match events.iter().find(|event| !is_honoured(event)) {
        Some(event) => Err(format!("{event:?}, but the list ended as {list:?}")),
        None => Ok(()),
    }
}

#[test]
fn the_check_finds_lost_moved_repeated_and_unacknowledged_items() {
    let events = [
        Event::Acknowledged { item: 1, length: 1 },
        Event::Refused { item: 3 },
        Event::Saw(vec![1, 2]),
    ];
    assert_eq!(check(&events, &[1, 2, 4]), Ok(()));
    for list in [&[2][..], &[2, 1], &[1], &[1, 2, 2], &[1, 2, 3]] {
        assert!(check(&events, list).is_err(), "{list:?}");
    }
}

#[derive(Default)]
struct Load {
    stop: AtomicBool,
    next_item: AtomicU64,
    acknowledged: [AtomicU64; SLOTS.len()],
}

impl Load {
    /// Asks nodes directly, deposed masters too, and never sends an item twice.
    fn run(&self, addresses: &[SocketAddr], mut rng: Rng) -> History {
        let (tags, mut history) = (SLOTS.map(key_in_slot), History::new());
        let mut connections: Vec<Option<Client>> = addresses.iter().map(|_| None).collect();
        let mut owners = [0; SLOTS.len()];
        while !self.stop.load(Relaxed) {
            std::thread::sleep(PACE);
            let (list, item) = (rng.usize(..SLOTS.len()), self.next_item.fetch_add(1, Relaxed));
            let key = format!("{}{}", tags[list], item / APPENDS_PER_GENERATION);
            let reads = rng.u8(..4) == 0;
            let node = if reads { rng.usize(..addresses.len()) } else { owners[list] };
            let request =
                if reads { format!("LRANGE {key} 0 -1") } else { format!("RPUSH {key} {item}") };
            let reply = ask(&mut connections[node], addresses[node], &request);
            if !reads && !matches!(reply, Some(Value::Int(_))) {
                owners[list] = rng.usize(..addresses.len());
            }
            let event = match reply {
                Some(Value::Int(length)) => {
                    self.acknowledged[list].fetch_add(1, Relaxed);
                    Event::Acknowledged { item, length: length as usize }
                }
                Some(Value::Array(items)) => {
                    Event::Saw(items.iter().map(|item| text(item).parse().unwrap()).collect())
                }
                Some(_) => Event::Refused { item },
                None => continue,
            };
            history.entry(key).or_default().push(event);
        }
        history
    }

    fn wait_for_appends_to_every_list(&self) {
        for count in &self.acknowledged {
            let goal = count.load(Relaxed) + 3;
            wait_until("appends to be acknowledged", || count.load(Relaxed) >= goal);
        }
    }
}

/// `None` if the request's fate is unknown.
fn ask(connection: &mut Option<Client>, address: SocketAddr, request: &str) -> Option<Value> {
    let connect = || {
        let mut client = Client::connect_within(address, CLIENT_PATIENCE).ok()?;
        client.try_call("READONLY").ok().map(|_| client)
    };
    let mut client = connection.take().or_else(connect)?;
    let reply = client.try_value(request).ok()?;
    *connection = Some(client);
    Some(reply)
}

/// Ends the clients even if the test panics.
struct Stopper<'a>(&'a Load);

impl Drop for Stopper<'_> {
    fn drop(&mut self) {
        self.0.stop.store(true, Relaxed);
    }
}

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
fn strike(cluster: &mut Cluster, load: &Load, fault: Fault, victim: usize, partner: usize) {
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
    let slot = SLOTS[rng.usize(..SLOTS.len())];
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
    let (addresses, load, mut rng) = (cluster.addresses(), Load::default(), Rng::with_seed(seed));
    wait_until_whole(&cluster);

    let mut rounds = 0;
    let histories: Vec<History> = std::thread::scope(|scope| {
        let (load, addresses, stopper) = (&load, &addresses, Stopper(&load));
        let client =
            |number| scope.spawn(move || load.run(addresses, Rng::with_seed(seed + number)));
        let clients: Vec<_> = (1..=CLIENTS).map(client).collect();
        let short = [Fault::StallReplicaAndKill, Fault::Freeze, Fault::CutOff];
        let all = [&short[..], &[Fault::Kill, Fault::KillAndLoseData, Fault::Terminate]].concat();
        let began = Instant::now();
        while rounds < short.len() || began.elapsed() < length {
            let fault = short.get(rounds).copied().unwrap_or_else(|| all[rng.usize(..all.len())]);
            let spares_master = rounds >= short.len()
                && !matches!(fault, Fault::StallReplicaAndKill)
                && rng.u8(..3) == 0;
            reshard(&cluster, &mut rng);
            load.wait_for_appends_to_every_list();
            let master = reshard(&cluster, &mut rng)[rng.usize(..2)];
            let replica = cluster.replicas_of(master)[0];
            let (victim, partner) =
                if spares_master { (replica, master) } else { (master, replica) };
            eprintln!(
                "round {rounds} of seed {seed}: {fault:?} on node {victim}; its master is {master}"
            );
            strike(&mut cluster, load, fault, victim, partner);
            wait_until_whole(&cluster);
            rounds += 1;
        }
        drop(stopper);
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    });

    let mut reader = cluster.client();
    for (key, events) in histories.iter().flatten() {
        let list: Vec<u64> = wait_within(PATIENCE, "a list to be readable", || {
            redis::cmd("LRANGE")
                .arg(key)
                .arg(0)
                .arg(-1)
                .query(&mut reader)
                .map_err(|error| error.to_string())
        });
        assert_eq!(check(events, &list), Ok(()), "in {key}, with seed {seed}");
    }
    let events = || histories.iter().flatten().flat_map(|(_, events)| events);
    let reads = events().filter(|event| matches!(event, Event::Saw(_))).count();
    let appends = events().filter(|event| matches!(event, Event::Acknowledged { .. })).count();
    assert!(reads > 0);
    eprintln!("{appends} acknowledged appends and {reads} reads held through {rounds} faults");
}
