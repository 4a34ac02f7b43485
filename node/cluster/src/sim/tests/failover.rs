use super::{LIMIT, TIMEOUT, config, settle, three_shards};
use crate::sim::{Loss, Sim};
use crate::{Command, Config, Durability, FailoverMode, Handover, Millis, Role, Slot};

fn until_replica_serves(sim: &mut Sim) -> Millis {
    sim.require("the replica serves", LIMIT, |sim| sim.serves(3, Slot::FIRST))
}

#[test]
fn a_crash_costs_no_timeout() {
    let mut sim = three_shards(&config());
    sim.crash(0, Loss::Nothing);
    assert!(until_replica_serves(&mut sim) < 100);
}

#[test]
fn without_fast_failover_a_crash_costs_the_timeout() {
    let mut sim = three_shards(&Config { fast_failover: false, ..config() });
    sim.crash(0, Loss::Nothing);
    assert!(until_replica_serves(&mut sim) > TIMEOUT);
}

#[test]
fn a_silence_costs_the_timeout_and_the_election_delay() {
    let mut sim = three_shards(&config());
    sim.freeze(0);
    assert!((TIMEOUT + 500..TIMEOUT + 1_800).contains(&until_replica_serves(&mut sim)));
    sim.thaw(0);
    settle(&mut sim);
    assert_eq!(sim.role(0), Some(Role::Replica { master: sim.id(3) }));
}

#[test]
fn a_freeze_shorter_than_the_timeout_changes_nothing() {
    let mut sim = three_shards(&config());
    sim.freeze(0);
    sim.run_for(TIMEOUT - 200);
    sim.thaw(0);
    sim.run_for(3 * TIMEOUT);
    assert!(sim.serves(0, Slot::FIRST));
}

#[test]
fn the_replica_with_the_most_data_wins() {
    for (seed, (stalled, best)) in (0..12).zip([(3, 6), (6, 3)].into_iter().cycle()) {
        let mut sim = Sim::formed(seed, &config(), 3, 2);
        sim.set_stalled(stalled, true);
        sim.set_writing(true);
        sim.run_for(1_000);
        if seed < 4 {
            sim.crash(0, Loss::Nothing)
        } else {
            sim.freeze(0)
        }
        sim.run_for(2 * TIMEOUT);
        assert!(sim.serves(best, Slot::FIRST), "seed {seed}");
    }
}

#[test]
fn after_a_vote_a_second_replica_waits_twice_the_timeout() {
    let (first, second) = (3, 6);
    let mut sim = Sim::formed(7, &config(), 3, 2);
    sim.set_writing(true);
    sim.run_for(1_000);
    sim.set_stalled(second, true);
    sim.run_for(1_000);
    sim.freeze(0);
    let epoch_at = |sim: &Sim, host| sim.view(host).unwrap().current_epoch;
    let epoch = epoch_at(&sim, first);
    let has_stood = (0..LIMIT).any(|_| {
        sim.run_for(1);
        epoch_at(&sim, first) > epoch
    });
    assert!(has_stood);
    // Its requests are on their way, and it never reads the votes.
    sim.freeze(first);
    let took = sim.require("the second serves", LIMIT, |sim| sim.serves(second, Slot::FIRST));
    assert!((2 * TIMEOUT..4 * TIMEOUT).contains(&took), "{took}");
}

#[test]
fn shards_that_fail_together_do_not_starve_each_other() {
    let mut sim = Sim::formed(7, &config(), 7, 1);
    (0..3).for_each(|master| sim.crash(master, Loss::Nothing));
    let all_serve = |sim: &Sim| (7..10).all(|replica| !sim.writable_slots(replica).is_empty());
    assert!(sim.require("all three fail over", LIMIT, all_serve) < 500);
}

#[test]
fn shards_that_fall_silent_together_lose_at_most_one_poll_to_a_split_vote() {
    for seed in 0..20 {
        let mut sim = Sim::formed(seed, &config(), 7, 1);
        (0..3).for_each(|master| sim.freeze(master));
        let all_serve = |sim: &Sim| (7..10).all(|replica| !sim.writable_slots(replica).is_empty());
        assert!(sim.require("all three fail over", LIMIT, all_serve) < 2 * TIMEOUT, "{seed}");
    }
}

#[test]
fn a_firewall_that_only_rejects_new_connections_deposes_nobody_at_once() {
    let mut sim = three_shards(&config());
    (1..6).for_each(|peer| sim.reject(peer, 0));
    sim.run_for(TIMEOUT - 200);
    assert!(sim.serves(0, Slot::FIRST) && !sim.serves(3, Slot::FIRST));
}

#[test]
fn a_master_that_the_majority_rejects_stops_as_fast_as_it_is_replaced() {
    let mut sim = three_shards(&config());
    for peer in 1..6 {
        sim.reject(peer, 0);
        sim.reject(0, peer);
    }
    until_replica_serves(&mut sim);
    assert!(sim.require("it stops", LIMIT, |sim| !sim.serves(0, Slot::FIRST)) < 500);
}

#[test]
fn a_master_in_the_minority_stops_taking_writes() {
    let mut sim = three_shards(&config());
    sim.partition(&[0, 3]);
    let took = sim.require("it stops", LIMIT, |sim| !sim.serves(0, Slot::FIRST));
    assert!(took < TIMEOUT + 1_000);
    sim.heal();
    settle(&mut sim);
}

#[test]
fn a_handover_loses_no_write() {
    let mut sim = three_shards(&config());
    sim.set_writing(true);
    sim.run_for(500);
    sim.terminate(0);
    assert!(until_replica_serves(&mut sim) < 100);
    sim.run_for(100);
    assert_eq!(sim.last_handover(0), Some(Handover::To(sim.id(3))));
    assert_eq!(sim.lost_writes(), 0);
}

#[test]
fn a_master_without_a_replica_does_not_wait_to_stop() {
    let mut sim = Sim::formed(7, &config(), 3, 0);
    sim.terminate(0);
    assert_eq!(sim.last_handover(0), Some(Handover::Impossible));
}

#[test]
fn each_manual_failover_promotes_the_replica() {
    for mode in [FailoverMode::Coordinated, FailoverMode::Force, FailoverMode::Takeover] {
        let mut sim = three_shards(&config());
        sim.order(3, Command::Failover(mode));
        assert!(until_replica_serves(&mut sim) < 100, "{mode:?}");
        settle(&mut sim);
    }
}

#[test]
fn a_master_resumes_writes_when_a_manual_failover_stalls() {
    let mut sim = three_shards(&config());
    sim.set_stalled(3, true);
    sim.set_writing(true);
    sim.run_for(500);
    sim.order(3, Command::Failover(FailoverMode::Coordinated));
    sim.run_for(1_000);
    assert!(!sim.serves(0, Slot::FIRST));
    sim.require("the master resumes", LIMIT, |sim| sim.serves(0, Slot::FIRST));
}

#[test]
fn a_master_that_restarts_empty_yields_to_its_replica() {
    let mut sim = three_shards(&Config { fast_failover: false, ..config() });
    sim.crash(0, Loss::Data);
    sim.start(0);
    assert_eq!(sim.role(0), Some(Role::Held));
    assert!(until_replica_serves(&mut sim) < 1_000);
    settle(&mut sim);
    assert_eq!(sim.lost_writes(), 0);
}

#[test]
fn an_empty_master_waits_for_a_dead_replica_until_it_is_forgotten() {
    let mut sim = three_shards(&config());
    sim.crash(3, Loss::Nothing);
    sim.crash(0, Loss::Data);
    sim.start(0);
    sim.run_for(LIMIT);
    assert_eq!(sim.role(0), Some(Role::Held));
    sim.order(0, Command::Forget(sim.id(3)));
    sim.require("it serves", LIMIT, |sim| sim.serves(0, Slot::FIRST));
}

#[test]
fn a_cluster_whose_every_address_changed_finds_itself() {
    let mut sim = three_shards(&config());
    sim.hosts().for_each(|host| sim.crash(host, Loss::Nothing));
    sim.swap_addresses(0, 1);
    (2..6).for_each(|host| sim.readdress(host));
    sim.hosts().for_each(|host| sim.start(host));
    settle(&mut sim);
    assert_eq!(sim.lost_writes(), 0);
}

#[test]
fn under_replicated_only_a_takeover_promotes_a_stale_replica() {
    let mut sim = three_shards(&Config { durability: Durability::Replicated, ..config() });
    sim.partition(&[3]);
    sim.set_writing(true);
    sim.run_for(2 * TIMEOUT);
    sim.crash(0, Loss::Nothing);
    sim.heal();
    sim.run_for(3 * TIMEOUT);
    sim.order(3, Command::Failover(FailoverMode::Force));
    sim.run_for(3 * TIMEOUT);
    assert_eq!(sim.role(3), Some(Role::Replica { master: sim.id(0) }));
    sim.order(3, Command::Failover(FailoverMode::Takeover));
    until_replica_serves(&mut sim);
}

#[test]
fn a_running_cluster_can_be_switched_to_replicated() {
    let mut sim = three_shards(&config());
    let replicated = Config { durability: Durability::Replicated, ..config() };
    sim.hosts().for_each(|host| sim.order(host, Command::Configure(Box::new(replicated.clone()))));
    settle(&mut sim);
    sim.set_stalled(3, true);
    sim.set_writing(true);
    sim.run_for(1_000);
    sim.crash(0, Loss::Data);
    until_replica_serves(&mut sim);
    sim.run_for(100);
    assert_eq!(sim.lost_writes(), 0);
}

#[test]
fn a_master_cannot_outrank_a_successor_that_only_a_minority_has_heard_of() {
    let mut sim = three_shards(&Config { durability: Durability::Replicated, ..config() });
    sim.set_writing(true);
    sim.partition(&[0]);
    let epoch = |sim: &Sim, host| sim.view(host).map(|view| view.current_epoch);
    let before = epoch(&sim, 1);
    let deadline = sim.now() + LIMIT;
    while epoch(&sim, 1) == before && sim.now() < deadline {
        sim.run_for(1);
    }
    // The second master's vote is on its way, and its side hears nothing of the outcome.
    for from in [2, 3, 5] {
        [1, 4].into_iter().for_each(|to| sim.cut_one_way(from, to));
    }
    until_replica_serves(&mut sim);
    sim.heal();
    sim.partition(&[2, 3, 5]);
    sim.run_for(10 * TIMEOUT);

    sim.heal();
    sim.set_writing(false);
    settle(&mut sim);
    assert!(sim.serves(3, Slot::FIRST));
    assert_eq!(sim.lost_writes(), 0);
}
