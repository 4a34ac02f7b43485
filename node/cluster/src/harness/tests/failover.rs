use super::{LIMIT, TIMEOUT, config, on_any_cluster, replicated, three_shards};
use crate::harness::Harness;
use crate::{
    AckPolicy, ClusterCommand, ClusterConfig, Effect, FailoverMode, HandoverOutcome, Holding,
    Millis, Role, Slot,
};

fn until_replica_serves(cluster: &mut Harness) -> Millis {
    cluster.require("the replica serves", LIMIT, |cluster| cluster.serves(3, Slot::FIRST))
}

#[test]
fn a_crash_costs_no_timeout() {
    let mut cluster = three_shards(&config());
    cluster.crash(0);
    assert!(until_replica_serves(&mut cluster) < 100);
}

#[test]
fn without_fast_failover_a_crash_costs_the_timeout() {
    let mut cluster = three_shards(&ClusterConfig { fast_failover: false, ..config() });
    cluster.crash(0);
    assert!(until_replica_serves(&mut cluster) > TIMEOUT);
}

#[test]
fn a_silence_costs_the_timeout_and_the_election_delay() {
    let mut cluster = three_shards(&config());
    cluster.freeze(0);
    assert!((TIMEOUT + 500..TIMEOUT + 1_800).contains(&until_replica_serves(&mut cluster)));
    cluster.thaw(0);
    cluster.settle();
    assert_eq!(cluster.role(0), Some(Role::Replica { master: cluster.id(3) }));
}

#[test]
fn a_freeze_shorter_than_the_timeout_changes_nothing() {
    let mut cluster = three_shards(&config());
    cluster.freeze(0);
    cluster.run_for(TIMEOUT - 200);
    cluster.thaw(0);
    cluster.run_for(3 * TIMEOUT);
    assert!(cluster.serves(0, Slot::FIRST));
}

#[test]
fn the_replica_with_the_most_data_wins() {
    for (seed, best) in (0..12).zip([6, 3].into_iter().cycle()) {
        let mut cluster = Harness::formed(seed, &config(), 3, 2);
        cluster.report_writes(0, 100);
        cluster.report_synced(best, 0);
        cluster.run_for(1_000);
        if seed < 4 {
            cluster.crash(0)
        } else {
            cluster.freeze(0)
        }
        cluster.run_for(2 * TIMEOUT);
        assert!(cluster.serves(best, Slot::FIRST), "seed {seed}");
    }
}

#[test]
fn after_a_vote_a_second_replica_waits_twice_the_timeout() {
    let (first, second) = (3, 6);
    let mut cluster = Harness::formed(7, &config(), 3, 2);
    cluster.report_writes(0, 100);
    cluster.report_synced(first, 0);
    cluster.run_for(1_000);
    cluster.freeze(0);
    let epoch_at = |cluster: &Harness, host| cluster.view(host).unwrap().current_epoch;
    let epoch = epoch_at(&cluster, first);
    let has_stood = (0..LIMIT).any(|_| {
        cluster.run_for(1);
        epoch_at(&cluster, first) > epoch
    });
    assert!(has_stood);
    // Its requests are on their way, and it never reads the votes.
    cluster.freeze(first);
    let took =
        cluster.require("the second serves", LIMIT, |cluster| cluster.serves(second, Slot::FIRST));
    assert!((2 * TIMEOUT..4 * TIMEOUT).contains(&took), "{took}");
}

#[test]
fn shards_that_fail_together_do_not_starve_each_other() {
    let mut cluster = Harness::formed(7, &config(), 7, 1);
    (0..3).for_each(|master| cluster.crash(master));
    let all_serve =
        |cluster: &Harness| (7..10).all(|replica| !cluster.writable_slots(replica).is_empty());
    assert!(cluster.require("all three fail over", LIMIT, all_serve) < 500);
}

#[test]
fn shards_that_fall_silent_together_lose_at_most_one_election_to_a_split_vote() {
    for seed in 0..20 {
        let mut cluster = Harness::formed(seed, &config(), 7, 1);
        (0..3).for_each(|master| cluster.freeze(master));
        let all_serve =
            |cluster: &Harness| (7..10).all(|replica| !cluster.writable_slots(replica).is_empty());
        assert!(cluster.require("all three fail over", LIMIT, all_serve) < 2 * TIMEOUT, "{seed}");
    }
}

#[test]
fn a_firewall_that_only_rejects_new_connections_deposes_nobody_at_once() {
    let mut cluster = three_shards(&config());
    (1..6).for_each(|peer| cluster.reject(peer, 0));
    cluster.run_for(TIMEOUT - 200);
    assert!(cluster.serves(0, Slot::FIRST) && !cluster.serves(3, Slot::FIRST));
}

#[test]
fn a_master_that_the_majority_rejects_stops_as_fast_as_it_is_replaced() {
    let mut cluster = three_shards(&config());
    for peer in 1..6 {
        cluster.reject(peer, 0);
        cluster.reject(0, peer);
    }
    until_replica_serves(&mut cluster);
    assert!(cluster.require("it stops", LIMIT, |cluster| !cluster.serves(0, Slot::FIRST)) < 500);
}

#[test]
fn a_master_in_the_minority_stops_taking_writes() {
    let mut cluster = three_shards(&config());
    cluster.partition(&[0, 3]);
    let took = cluster.require("it stops", LIMIT, |cluster| !cluster.serves(0, Slot::FIRST));
    assert!(took < TIMEOUT + 1_000);
    cluster.heal();
    cluster.settle();
}

#[test]
fn a_handover_pauses_writes_and_waits_until_the_replica_has_them_all() {
    let mut cluster = three_shards(&config());
    cluster.report_writes(0, 100);
    cluster.terminate(0);
    cluster.run_for(500);
    assert!(!cluster.serves(0, Slot::FIRST) && cluster.follows(3, 0));
    cluster.report_synced(3, 0);
    assert!(until_replica_serves(&mut cluster) < 100);
    cluster.run_for(100);
    assert_eq!(
        cluster.effects(0).last(),
        Some(&Effect::HandoverEnded(HandoverOutcome::To(cluster.id(3))))
    );
}

#[test]
fn a_master_without_a_replica_does_not_wait_to_stop() {
    let mut cluster = Harness::formed(7, &config(), 3, 0);
    cluster.terminate(0);
    assert_eq!(
        cluster.effects(0).last(),
        Some(&Effect::HandoverEnded(HandoverOutcome::Impossible))
    );
}

#[test]
fn each_manual_failover_promotes_the_replica() {
    for mode in [FailoverMode::Coordinated, FailoverMode::Force, FailoverMode::Takeover] {
        let mut cluster = three_shards(&config());
        cluster.order(3, ClusterCommand::Failover(mode));
        assert!(until_replica_serves(&mut cluster) < 100, "{mode:?}");
        cluster.settle();
    }
}

#[test]
fn a_master_resumes_writes_when_a_manual_failover_stalls() {
    let mut cluster = three_shards(&config());
    cluster.report_writes(0, 100);
    cluster.order(3, ClusterCommand::Failover(FailoverMode::Coordinated));
    cluster.run_for(1_000);
    assert!(!cluster.serves(0, Slot::FIRST));
    cluster.require("the master resumes", LIMIT, |cluster| cluster.serves(0, Slot::FIRST));
}

#[test]
fn a_master_that_restarts_empty_yields_to_its_replica() {
    let mut cluster = three_shards(&ClusterConfig { fast_failover: false, ..config() });
    cluster.crash(0);
    cluster.report_holding(0, Holding::Nothing);
    cluster.start(0);
    assert_eq!(cluster.role(0), Some(Role::Held));
    assert!(until_replica_serves(&mut cluster) < 1_000);
    cluster.settle();
}

#[test]
fn an_empty_master_waits_for_a_dead_replica_until_it_is_forgotten() {
    let mut cluster = three_shards(&config());
    cluster.crash(3);
    cluster.crash(0);
    cluster.report_holding(0, Holding::Nothing);
    cluster.start(0);
    cluster.run_for(LIMIT);
    assert_eq!(cluster.role(0), Some(Role::Held));
    cluster.order(0, ClusterCommand::Forget(cluster.id(3)));
    cluster.require("it serves", LIMIT, |cluster| cluster.serves(0, Slot::FIRST));
}

#[test]
fn a_cluster_whose_every_address_changed_finds_itself() {
    let mut cluster = three_shards(&config());
    cluster.hosts().for_each(|host| cluster.crash(host));
    cluster.swap_addresses(0, 1);
    (2..6).for_each(|host| cluster.readdress(host));
    cluster.hosts().for_each(|host| cluster.start(host));
    cluster.settle();
}

#[test]
fn under_replicated_only_a_takeover_promotes_a_stale_replica() {
    let mut cluster = three_shards(&replicated());
    cluster.partition(&[3]);
    cluster.report_writes(0, 100);
    cluster.run_for(2 * TIMEOUT);
    cluster.crash(0);
    cluster.heal();
    cluster.run_for(3 * TIMEOUT);
    cluster.order(3, ClusterCommand::Failover(FailoverMode::Force));
    cluster.run_for(3 * TIMEOUT);
    assert_eq!(cluster.role(3), Some(Role::Replica { master: cluster.id(0) }));
    cluster.order(3, ClusterCommand::Failover(FailoverMode::Takeover));
    until_replica_serves(&mut cluster);
}

#[test]
fn a_running_cluster_can_be_switched_to_replicated() {
    let mut cluster = three_shards(&config());

    cluster
        .hosts()
        .for_each(|host| cluster.order(host, ClusterCommand::Configure(Box::new(replicated()))));
    cluster.settle();
    let awaited = vec![cluster.id(3)];
    assert_eq!(cluster.view(0).unwrap().acknowledge, AckPolicy::Confirmed { awaited, in_sync: 1 });
    cluster.crash(0);
    until_replica_serves(&mut cluster);
}

#[test]
fn a_master_cannot_outrank_a_successor_that_only_a_minority_has_heard_of() {
    on_any_cluster(&replicated(), 3, 1, |cluster| {
        cluster.partition(&[0]);
        let epoch = |cluster: &Harness, host| cluster.view(host).map(|view| view.current_epoch);
        let before = epoch(cluster, 1);
        let deadline = cluster.now() + LIMIT;
        while epoch(cluster, 1) == before && cluster.now() < deadline {
            cluster.run_for(1);
        }
        // The second master's vote is on its way, and its side hears nothing of the outcome.
        for from in [2, 3, 5] {
            [1, 4].into_iter().for_each(|to| cluster.cut_one_way(from, to));
        }
        until_replica_serves(cluster);
        cluster.heal();
        cluster.partition(&[2, 3, 5]);
        cluster.run_for(10 * TIMEOUT);

        cluster.heal();
        cluster.settle();
        assert!(cluster.serves(3, Slot::FIRST));
    });
}
