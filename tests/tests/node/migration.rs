//! Atomic slot migration.

use std::collections::BTreeMap;

use slotwise_tests::{
    Cluster, ClusterBuilder, Dataset, Node, RandomWrites, Writer, key_in_slot, text, wait_eq,
    wait_for, wait_until,
};

const LIBRARY: &str = "#!lua name=kept\nredis.register_function('one', function() return 1 end)";

pub fn migrate(cluster: &Cluster, source: usize, ranges: &str, target: usize) {
    let command = format!("CLUSTER MIGRATESLOTS SLOTSRANGE {ranges} NODE {}", cluster[target].id());
    cluster[source].ok(&command);
}

fn latest(node: &Node, field: &str) -> String {
    let jobs: Vec<BTreeMap<String, redis::Value>> =
        node.client().query("CLUSTER GETSLOTMIGRATIONS");
    jobs.first().map(|job| text(&job[field])).unwrap_or_default()
}

/// The final state of a node's latest job, with its message if it has one.
pub fn ending(node: &Node) -> String {
    let is_final = |state: &String| ["success", "failed", "cancelled"].contains(&state.as_str());
    let state = wait_for("the migration to end", || Some(latest(node, "state")).filter(is_final));
    format!("{state} {}", latest(node, "message")).trim_end().to_owned()
}

/// Hidden keys count too.
pub fn keys_in(node: &Node, slot: u16) -> String {
    let hidden: usize = node.info("slotwise_importing_keys").parse().unwrap();
    let shown: usize = node.client().query(&format!("CLUSTER COUNTKEYSINSLOT {slot}"));
    (hidden + shown).to_string()
}

/// No stall in a test lasts long enough to look like a failure.
pub fn patient(masters: usize) -> ClusterBuilder {
    Cluster::masters(masters).option("cluster-node-timeout", 60_000)
}

/// Has `{tag}needle` and some other keys in slot 0.
fn seeded(builder: ClusterBuilder) -> (Cluster, String) {
    let (cluster, tag) = (builder.client_ports_proxied().start(), key_in_slot(0));
    let mut client = cluster[0].client();
    client.ok(&format!("MSET {tag}needle 1 {tag}a 2 {tag}b 3"));
    client.call(&format!("RPUSH {tag}list a b c"));
    client.call(&format!("PEXPIRE {tag}list 100000000"));
    cluster.wait_until_replicated();
    (cluster, tag)
}

#[test]
fn slots_move_to_a_new_shard_under_writes_with_their_functions_and_no_error() {
    let mut cluster = patient(1).option("cluster-allow-replica-migration", "no").start();
    let target = cluster.add(Node::slotwise());
    let replica = cluster.add_replica(Node::slotwise(), target);
    RandomWrites::new(1).send_to(&cluster[0], 1000);
    assert_eq!(cluster[0].client().call_args(&["FUNCTION", "LOAD", LIBRARY]), "kept");
    let before = Dataset::of([&cluster[0]]);

    migrate(&cluster, 0, "0 3999 8000 11999", target);
    assert_eq!(ending(&cluster[0]), "success");
    assert_eq!(ending(&cluster[target]), "success");
    assert_eq!(latest(&cluster[0], "slot_ranges"), "0-3999 8000-11999");
    assert_eq!(latest(&cluster[0], "keys_moved"), cluster[target].call("DBSIZE"));
    assert_eq!(cluster[target].call("FCALL one 0"), "1");
    cluster.wait_until_replicated();
    Dataset::of([&cluster[0], &cluster[replica]]).assert_same_as(&before, "the moved data");

    let writer = Writer::start(&cluster.addresses(), "written");
    for (source, ranges, target) in
        [(0, "4000 7999", target), (target, "0 11999", 0), (0, "0 16383", target)]
    {
        writer.wait_for_more(50);
        migrate(&cluster, source, ranges, target);
        assert_eq!(ending(&cluster[source]), "success");
        cluster.wait_until_settled();
    }
    writer.wait_for_more(50);
    let written = writer.stop();
    assert_eq!(written.errors, [""; 0]);
    written.assert_nothing_lost(&mut cluster.client());
    assert_eq!(cluster[0].call("DBSIZE"), "0");
}

#[test]
fn changes_made_during_the_copy_arrive_and_stay_hidden_until_the_handover() {
    let (cluster, tag) = seeded(patient(2).replicas_each(1));
    let proxy = cluster.client_proxy(1);
    proxy.stall_at("slotwise-checkpoint");
    let (source, target, replica) = (&cluster[0], &cluster[1], &cluster[3]);
    migrate(&cluster, 0, "0 8191", 1);
    proxy.wait_until_stalled();
    wait_eq("the snapshot to reach the replica", "4", || keys_in(replica, 0));
    for node in [target, replica] {
        assert_eq!(
            [node.call("DBSIZE"), node.call("KEYS *"), node.call("RANDOMKEY")],
            ["0", "[]", "nil"]
        );
    }
    assert!(target.call(&format!("GET {tag}a")).starts_with("-MOVED"));
    let again = format!("CLUSTER MIGRATESLOTS SLOTSRANGE 7 9 NODE {}", target.id());
    assert_eq!(source.call(&again), "-ERR I am already migrating slot 7.");

    RandomWrites::new(2).send(&mut cluster.client(), 500);
    source.call(&format!("DEL {tag}b"));
    let expected = Dataset::of([source, target]);
    let mut blocked = source.client();
    blocked.send(&format!("BLPOP {tag}nothing 0"));
    wait_eq("the client to block", "1", || source.info("blocked_clients"));
    proxy.heal();
    assert_eq!(ending(source), "success");
    assert_eq!(ending(target), "success");
    assert!(blocked.receive().starts_with("-MOVED 0 "));
    cluster.wait_until_replicated();
    Dataset::of([target]).assert_same_as(&expected, "the target");
    Dataset::of([replica]).assert_same_as(&expected, "its replica");
}

#[test]
fn a_job_that_is_cancelled_flushed_or_too_large_leaves_the_slots_on_the_source() {
    let (cluster, tag) = seeded(patient(2));
    let (source, target, proxy) = (&cluster[0], &cluster[1], cluster.client_proxy(1));
    let cases = [
        (source, "CLUSTER CANCELSLOTMIGRATIONS", "cancelled"),
        (target, "FLUSHALL", "the target's data was flushed"),
        (target, "CONFIG SET maxmemory 1", "do not fit in the target's maxmemory"),
    ];
    for (node, interruption, reason) in cases {
        proxy.stall_at("slotwise-end");
        migrate(&cluster, 0, "0 0", 1);
        proxy.wait_until_stalled();
        let mut paused = source.client();
        paused.send(&format!("SET {tag}a 4"));
        wait_eq("the write to wait", "1", || source.info("blocked_clients"));
        wait_eq("the keys to arrive", "4", || keys_in(target, 0));
        node.ok(interruption);
        proxy.heal();
        assert!(ending(source).contains(reason), "{}", ending(source));
        assert_eq!(paused.receive(), "OK");
        wait_eq("the target to drop its copy", "0", || keys_in(target, 0));
        assert_eq!(keys_in(source, 0), "4");
    }
    assert_eq!(source.call("CLUSTER CANCELSLOTMIGRATIONS"), "-ERR No migrations ongoing");

    target.ok("CONFIG SET maxmemory 0");
    proxy.stall_at("slotwise-checkpoint");
    migrate(&cluster, 0, "0 0", 1);
    proxy.wait_until_stalled();
    source.ok("FLUSHALL");
    assert_eq!(ending(source), "failed FLUSHALL ran on the source");
}

#[test]
fn the_target_does_not_claim_before_its_replica_has_the_keys() {
    let (mut cluster, _) = seeded(patient(2).replicas_each(1));
    cluster[3].freeze();
    cluster[1].ok("CONFIG SET repl-timeout 1");
    migrate(&cluster, 0, "0 0", 1);
    assert!(ending(&cluster[0]).contains("did not confirm the keys"), "{}", ending(&cluster[0]));
    assert_eq!(cluster[1].owner_of(0), Some(cluster[0].id()));
}

#[test]
fn bad_requests_are_refused_and_a_stranger_at_the_targets_address_gets_no_keys() {
    let (cluster, _) = seeded(patient(2).replicas_each(1));
    let [source, target, replica] = [0, 1, 2].map(|index| cluster[index].id());
    let unknown = "a".repeat(40);
    let cases = [
        (format!("0 9000 NODE {target}"), "Slots are not served by this node."),
        (format!("5 4 NODE {target}"), "Start slot number 5 is greater"),
        (format!("0 16384 NODE {target}"), "Invalid or out of range slot"),
        (format!("0 5 7 NODE {target}"), "No end slot"),
        (
            format!("0 5 NODE {target} SLOTSRANGE 5 6 NODE {target}"),
            "overlaps with previous range 0-5",
        ),
        ("0 5 NODE".to_owned(), "syntax error"),
        ("0 5 NODE abc".to_owned(), "Invalid node name: abc"),
        (format!("0 5 NODE {unknown}"), "Unknown node name"),
        (format!("0 5 NODE {source}"), "can not be this node"),
        (format!("0 5 NODE {replica}"), "not a master"),
    ];
    for (words, refusal) in cases {
        let reply = cluster[0].call(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE {words}"));
        assert!(reply.starts_with("-ERR") && reply.contains(refusal), "{words}: {reply}");
    }
    assert_eq!(cluster[0].call("CLUSTER GETSLOTMIGRATIONS"), "[]");

    let stranger = Node::slotwise().clustered().start();
    cluster.client_proxy(1).attach(stranger.address());
    migrate(&cluster, 0, "0 0", 1);
    assert!(ending(&cluster[0]).contains("not the migration's target"));
    assert_eq!(keys_in(&stranger, 0), "0");
}

#[test]
fn a_failover_keeps_the_keys_of_a_slot_that_is_coming_back_one_by_one() {
    let (cluster, tag) = seeded(patient(2).replicas_each(1));
    migrate(&cluster, 0, "0 0", 1);
    assert_eq!(ending(&cluster[0]), "success");
    wait_eq("the source to drop its keys", "0", || keys_in(&cluster[0], 0));
    cluster[0].ok(&format!("CLUSTER SETSLOT 0 IMPORTING {}", cluster[1].id()));
    cluster[1].ok(&format!("CLUSTER SETSLOT 0 MIGRATING {}", cluster[0].id()));
    cluster[1].ok(&format!("MIGRATE 127.0.0.1 {} {tag}needle 0 60000", cluster[0].port()));
    cluster.wait_until_replicated();

    cluster[2].fail_over();
    cluster.wait_until_replicated();
    assert_eq!([0, 2].map(|index| keys_in(&cluster[index], 0)), ["1", "1"]);
}

#[derive(Clone, Copy, Debug)]
enum Phase {
    /// The link is stalled just before these bytes.
    Before(&'static str),
    /// The source has offered the slots to a target that is not answering.
    Offered,
    Claimed,
}

const PHASES: [Phase; 7] = [
    Phase::Before("SYNCSLOTS"),
    Phase::Before("needle"),
    Phase::Before("slotwise-checkpoint"),
    Phase::Before("slotwise-end"),
    Phase::Before("+READY"),
    Phase::Offered,
    Phase::Claimed,
];

fn migrate_until(cluster: &mut Cluster, source: usize, target: usize, phase: Phase) {
    let target_id = cluster[target].id();
    cluster.client_proxy(target).stall_at(if let Phase::Before(bytes) = phase {
        bytes
    } else {
        "+READY"
    });
    migrate(cluster, source, "0 0", target);
    cluster.client_proxy(target).wait_until_stalled();
    match phase {
        Phase::Before(_) => {}
        Phase::Offered => {
            cluster[target].freeze();
            cluster.client_proxy(target).heal();
            wait_until("the slot to freeze", || {
                !cluster[source].cluster_info("slotwise_frozen_slots").is_empty()
            });
        }
        Phase::Claimed => {
            cluster.client_proxy(target).heal();
            wait_eq("the claim", Some(target_id), || cluster[target].owner_of(0));
        }
    }
}

/// Moves slot 0 between the first two shards, killing one end in each phase.
fn crash_in_each_phase(replicas: usize, kills_source: bool) {
    let builder = Cluster::masters(3)
        .option("cluster-node-timeout", 15_000)
        .replicas_each(replicas)
        .option("appendonly", "yes");
    let (mut cluster, tag) = seeded(builder.option("appendfsync", "always"));
    let expected = Dataset::of([&cluster[0]]);
    let masters = |cluster: &Cluster| [1, 6000].map(|slot| cluster.master_of(slot));
    for phase in PHASES {
        let source = cluster.master_of(0);
        let target = masters(&cluster).into_iter().find(|&master| master != source).unwrap();
        let victim = if kills_source { source } else { target };
        let successor = cluster.replicas_of(victim).first().copied();
        migrate_until(&mut cluster, source, target, phase);
        cluster[victim].kill();
        cluster[target].thaw();
        cluster.client_proxy(target).heal();
        if let Some(successor) = successor {
            wait_until("the replica to take over", || cluster[successor].is_master());
        }
        cluster[victim].restart();

        // A read waits for as long as the slot's owner is in question.
        let read = format!("GET {tag}needle");
        let owner = wait_for(&format!("a master to serve the slot after {phase:?}"), || {
            masters(&cluster).into_iter().find(|&master| cluster[master].call(&read) == "1")
        });
        cluster.wait_until_replicated();
        assert_eq!(cluster.master_of(0), owner, "after {phase:?}");
        let shard = [cluster.replicas_of(owner), vec![owner]].concat();
        for index in 0..cluster.nodes.len() {
            let keys = if shard.contains(&index) { "4" } else { "0" };
            wait_eq(&format!("node {index}'s keys after {phase:?}"), [keys; 2], || {
                [keys_in(&cluster[index], 0), cluster[index].call("DBSIZE")]
            });
        }
        Dataset::of([&cluster[owner]]).assert_same_as(&expected, &format!("after {phase:?}"));
    }
}

#[test]
fn a_slot_stays_whole_with_one_owner_whenever_its_source_fails_over() {
    crash_in_each_phase(1, true);
}

#[test]
fn a_slot_stays_whole_with_one_owner_whenever_its_target_fails_over() {
    crash_in_each_phase(1, false);
}

#[test]
fn a_slot_stays_whole_with_one_owner_whenever_its_source_restarts() {
    crash_in_each_phase(0, true);
}

#[test]
fn a_slot_stays_whole_with_one_owner_whenever_its_target_restarts() {
    crash_in_each_phase(0, false);
}
