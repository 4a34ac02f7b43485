//! One behaviour of the planner at a time.

use std::collections::BTreeMap;

use slotwise_types::{Slot, SlotSet};

use super::World;
use crate::{ClusterPhase, MemberId, NodeAction, Observation, Plan, Reason, RestoreState, plan};

const VOLUMES: bool = false;
const EPHEMERAL: bool = true;

fn ready(masters: u32, replicas: u32, ephemeral: bool) -> World {
    let mut world = World::new(1, masters, replicas, ephemeral);
    world.converge();
    world.run(20);
    world.history.clear();
    world
}

impl World {
    fn run(&mut self, rounds: u32) -> Plan {
        (0..rounds).map(|_| self.round()).last().unwrap()
    }

    fn count(&self, kind: &str) -> usize {
        self.history.iter().filter(|step| **step == kind).count()
    }

    fn master_of(&self, shard: u32) -> MemberId {
        let masters = self.serving_masters().into_iter().map(|id| self.nodes[&id].member);
        masters.into_iter().find(|member| member.shard == shard).unwrap()
    }

    fn masters_per_host(&self) -> Vec<usize> {
        let mut counts = BTreeMap::new();
        for id in self.serving_masters() {
            *counts.entry(self.nodes[&id].host).or_default() += 1;
        }
        counts.into_values().collect()
    }

    fn set_option(&mut self, name: &str, value: &str) {
        self.desired.options.wanted.insert(name.to_owned(), value.to_owned());
    }

    fn option_values(&self, name: &str) -> Vec<String> {
        let mut values: Vec<_> =
            self.reachable().iter().map(|id| self.nodes[id].options[name].clone()).collect();
        values.dedup();
        values
    }

    /// The master's process ends, and its pod cannot start again.
    fn end_master_for_good(&mut self, shard: u32) {
        let master = self.master_of(shard);
        self.crash(master);
        self.pods.remove(&master);
        self.sets.get_mut(&shard).unwrap().template.broken = true;
        self.tick();
    }
}

fn promotes(plan: &Plan) -> bool {
    plan.nodes.iter().any(|step| matches!(step.action, NodeAction::Failover { .. }))
}

#[test]
fn a_new_cluster_of_any_size_is_ready_in_a_few_rounds_with_its_masters_spread() {
    for masters in [1, 3, 9] {
        let mut world = World::new(1, masters, 1, VOLUMES);
        assert!(world.converge() <= 8);
        assert!(world.masters_per_host().iter().all(|count| *count as u32 == masters.div_ceil(3)));
        assert_eq!((world.count("handover"), world.count("migrate")), (0, 0));
    }
}

#[test]
fn an_idle_cluster_gets_no_step_and_the_same_report() {
    let mut world = ready(3, 1, VOLUMES);
    assert_eq!(world.round(), world.run(30));
    assert_eq!(world.history, [""; 0]);
}

#[test]
fn scaling_moves_only_the_slots_that_must_move() {
    let mut world = ready(3, 1, VOLUMES);
    world.desired.masters = 5;
    world.converge();
    assert_eq!(world.slots_moved, 3276 + 3277);
    world.desired.masters = 3;
    world.converge();
    assert_eq!(world.slots_moved, 2 * (3276 + 3277));
    assert_eq!(world.count("delete_volume"), 4);
}

#[test]
fn a_scale_in_that_would_not_fit_is_held_until_the_limit_is_raised() {
    let mut world = ready(4, 1, VOLUMES);
    (world.bytes_per_slot, world.template.memory_limit) = (10 << 10, Some(80 << 20));
    world.converge();
    world.desired.masters = 2;
    let held = world.run(20).report.ready;
    assert_eq!((held.reason, world.slots_moved), (Reason::ScaleInHeld, 0));
    assert!(held.message.contains("need 80 MiB, and its maxmemory is 60 MiB"), "{}", held.message);
    world.template.memory_limit = Some(120 << 20);
    world.converge();
    assert_eq!(world.option_values("maxmemory"), [(90 << 20).to_string()]);
    assert!(world.facts.options.contains("maxmemory"), "it must return to 0 without a limit");
}

#[test]
fn a_full_cache_scales_in_by_batches_that_leave_the_target_most_of_its_keys() {
    let mut world = ready(4, 1, VOLUMES);
    // Each master is at its maxmemory of 60 MiB.
    (world.bytes_per_slot, world.template.memory_limit) = (15 << 10, Some(80 << 20));
    world.set_option("maxmemory-policy", "volatile-lru");
    world.converge();
    world.desired.masters = 1;
    let held = world.run(20).report.ready;
    assert_eq!((held.reason, world.slots_moved), (Reason::ScaleInHeld, 0));
    assert!(held.message.contains("need 120 MiB"), "{}", held.message);

    world.desired.masters = 3;
    world.bytes_per_slot = 30 << 10;
    world.set_option("maxmemory-policy", "allkeys-lfu");
    let steps: Vec<_> = (0..100).flat_map(|_| world.round().nodes).collect();
    let batches = steps.iter().filter_map(|step| match &step.action {
        NodeAction::Migrate { slots, .. } => Some(slots.len()),
        _ => None,
    });
    assert_eq!(batches.max(), Some(512), "a quarter of maxmemory");
    world.converge();
    assert_eq!(world.slots_moved, 4096);
}

#[test]
fn fewer_replicas_move_a_master_off_the_pod_that_goes() {
    let mut world = ready(1, 2, VOLUMES);
    world.hand_over(world.node_in(MemberId { shard: 0, ordinal: 2 }).unwrap());
    world.desired.replicas_per_master = 0;
    world.converge();
    assert_eq!((world.count("handover"), world.count("delete_volume")), (1, 2));
}

#[test]
fn a_roll_hands_over_once_in_each_shard() {
    for storage in [VOLUMES, EPHEMERAL] {
        let mut world = ready(3, 1, storage);
        world.template.version += 1;
        world.converge();
        assert_eq!((world.count("handover"), world.count("evict")), (3, 6));
        assert_eq!(world.masters_per_host(), [1, 1, 1]);
    }
}

#[test]
fn a_lone_ephemeral_master_gets_a_temporary_replica_for_its_roll() {
    let mut world = ready(2, 0, EPHEMERAL);
    world.template.version += 1;
    world.converge();
    assert_eq!((world.count("handover"), world.count("add_slots")), (4, 0));
}

#[test]
fn a_bad_image_stops_at_one_replica_and_reverting_mends_it() {
    let mut world = ready(3, 1, VOLUMES);
    world.template.broken = true;
    world.run(10);
    // Another shard's pod must come back on the image that works.
    world.delete_pod(world.master_of(2));
    let report = world.run(30).report;
    assert!(report.available.is_true && report.degraded.is_true);
    assert!(report.ready.message.contains("ImagePullBackOff"), "{}", report.ready.message);
    assert_eq!(world.pods.values().filter(|pod| pod.template.broken).count(), 1);
    world.template.broken = false;
    world.converge();
    assert_eq!(world.count("evict"), 1);
}

#[test]
fn a_template_whose_pods_are_refused_gives_way_to_a_corrected_one() {
    for mut world in [World::new(1, 3, 1, VOLUMES), ready(1, 0, VOLUMES), ready(3, 1, VOLUMES)] {
        world.template.refused = true;
        assert!(!world.run(20).report.ready.is_true);
        (world.template.refused, world.template.version) = (false, 1);
        world.converge();
    }
}

#[test]
fn a_lone_master_is_restarted_only_once_its_aof_has_its_data() {
    let mut world = ready(1, 0, VOLUMES);
    world.template.version += 1;
    world.sets.get_mut(&0).unwrap().template = world.template;
    let mut observation = world.observe();
    assert_eq!(plan(&world.desired, &observation).platform.len(), 1);
    observation.members[0].node.as_mut().unwrap().aof_is_complete = false;
    let waiting = plan(&world.desired, &observation);
    assert!(waiting.platform.is_empty() && waiting.report.ready.message.contains("AOF"));
}

#[test]
fn a_live_option_needs_no_restart_and_returns_to_its_default() {
    let mut world = ready(2, 1, VOLUMES);
    world.set_option("hz", "50");
    world.converge();
    assert_eq!(world.option_values("hz"), ["50"]);
    world.desired.options.wanted.remove("hz");
    world.converge();
    assert_eq!((world.option_values("hz"), world.count("evict")), (vec!["10".to_owned()], 0));
}

#[test]
fn masters_are_spread_again_after_a_zone_returns() {
    for masters in [3, 5] {
        let mut world = ready(masters, 1, VOLUMES);
        world.cut_hosts.insert(0);
        let report = world.run(10).report;
        assert!(report.available.is_true && report.degraded.is_true && !report.ready.is_true);
        world.heal_hosts();
        world.converge();
        assert!(world.masters_per_host().iter().all(|count| *count as u32 * 2 < masters));
    }
}

#[test]
fn small_clusters_fail_over_once_the_process_is_known_to_be_gone() {
    for masters in [1, 2] {
        let mut world = ready(masters, 1, VOLUMES);
        world.end_master_for_good(0);
        assert!(promotes(&world.round()));
        assert!(world.round().report.available.is_true);
    }
}

#[test]
fn a_forced_deletion_on_an_unreachable_host_needs_confirmation() {
    let mut world = ready(1, 1, EPHEMERAL);
    let master = world.master_of(0);
    let id = world.node_in(master).unwrap();
    world.cut_hosts.insert(world.pods[&master].host);
    world.force_delete(master);
    let asked = world.run(30);
    assert_eq!(
        (asked.report.ready.reason, world.count("promote")),
        (Reason::ConfirmationNeeded, 0)
    );
    world.kill(id);
    world.annotate_as_asked(&asked);
    assert!(world.run(3).report.available.is_true);
}

#[test]
fn a_confirmation_counts_for_one_incident_only() {
    let mut world = ready(1, 1, VOLUMES);
    let master = world.master_of(0);
    for promotions in 0..2 {
        world.cut_hosts.insert(world.pods[&master].host);
        let asked = world.run(30);
        assert_eq!(
            (asked.report.ready.reason, world.count("promote")),
            (Reason::ConfirmationNeeded, promotions)
        );
        world.kill(world.node_in(master).unwrap());
        world.annotate_as_asked(&asked);
        assert!(world.run(3).report.available.is_true);
        world.heal_hosts();
        world.pod(master).state = crate::PodState::Exited("Error".to_owned());
        world.converge();
        world.hand_over(world.node_in(master).unwrap());
        world.converge();
    }
}

#[test]
fn a_replica_that_restarted_first_waits_for_its_masters_volume() {
    let mut world = ready(1, 1, VOLUMES);
    world.end_master_for_good(0);
    world.crash(world.nodes[&world.reachable()[0]].member);
    world.tick();
    let waiting = plan(&world.desired.clone(), &world.observe());
    assert_eq!(
        (waiting.report.ready.reason, promotes(&waiting)),
        (Reason::ConfirmationNeeded, false)
    );
}

#[test]
fn replicated_durability_promotes_only_a_replica_proven_in_sync() {
    let failed = |masters| {
        let mut world = ready(masters, 1, VOLUMES);
        world.set_option("durability", "replicated");
        world.converge();
        world.end_master_for_good(0);
        (world.desired.clone(), world.observe())
    };
    let (desired, mut observation): (_, Observation) = failed(2);
    assert!(promotes(&plan(&desired, &observation)));

    // The record lists the replica, but it has crashed since, and its files may lack writes.
    let mut crashed = observation.clone();
    let views = crashed.members.iter_mut().filter_map(|member| member.node.as_mut());
    views.filter_map(|view| view.replica.as_mut()).for_each(|state| state.electable = false);
    let refused = plan(&desired, &crashed);
    assert_eq!((refused.report.ready.reason, promotes(&refused)), (Reason::DataLost, false));

    // The other master holds a later record, from which the replica was dropped.
    let views = observation.members.iter_mut().filter_map(|member| member.node.as_mut());
    for record in views.filter(|view| view.replica.is_none()).flat_map(|it| it.in_sync.values_mut())
    {
        (record.version, record.replicas) = ((1, 2), Default::default());
    }
    let refused = plan(&desired, &observation);
    assert_eq!((refused.report.ready.reason, promotes(&refused)), (Reason::DataLost, false));

    // A lone master is its own majority, so its replica's record proves nothing.
    let (desired, observation) = failed(1);
    assert!(!promotes(&plan(&desired, &observation)));
}

#[test]
fn a_restarted_empty_master_yields_to_a_stale_replica_only_when_the_user_accepts() {
    let mut world = ready(3, 1, EPHEMERAL);
    world.set_option("durability", "replicated");
    world.converge();
    let master = world.master_of(0);
    let mut observation = world.observe();
    for member in &mut observation.members {
        let view = member.node.as_mut().unwrap();
        view.held = member.id == master;
        view.in_sync.values_mut().for_each(|record| record.replicas.clear());
    }
    let asked = plan(&world.desired, &observation);
    assert_eq!((asked.report.ready.reason, promotes(&asked)), (Reason::DataLost, false));
    world.annotate_as_asked(&asked);
    observation.overrides = world.overrides.clone();
    assert!(promotes(&plan(&world.desired, &observation)));
}

#[test]
fn a_retired_replica_is_kept_if_its_master_fails_before_it_is_removed() {
    let mut world = ready(1, 1, VOLUMES);
    world.desired.replicas_per_master = 0;
    world.round();
    assert_eq!(world.facts.retired.len(), 1);
    world.lose_volume(world.master_of(0));
    world.converge();
    assert_eq!((world.count("promote"), world.count("add_slots")), (1, 0));
}

#[test]
fn a_new_shards_replica_answers_for_a_master_that_was_destroyed_in_its_first_import() {
    let mut world = ready(3, 1, EPHEMERAL);
    world.desired.masters = 4;
    let migrates = |plan: Plan| plan.nodes.iter().any(|step| step.kind() == "migrate");
    while !migrates(plan(&world.desired.clone(), &world.observe())) {
        assert!(world.round().report.available.is_true && world.now < 100);
    }
    world.force_delete(world.master_of(3));
    (0..3).for_each(|_| world.tick());
    let mut observation = world.observe();
    observation.members[0].node.as_mut().unwrap().migrating = SlotSet::all().lowest(1);
    let plan = plan(&world.desired, &observation);
    assert!(promotes(&plan) && plan.nodes.iter().all(|step| step.kind() != "replicate"));
}

#[test]
fn a_node_that_has_just_given_up_slots_runs_on_to_redirect_clients() {
    let changes: [fn(&mut World); 2] =
        [|world| world.desired.replicas_per_master = 0, |world| world.template.version += 1];
    for change in changes {
        let mut world = ready(1, 1, VOLUMES);
        change(&mut world);
        world.sets.get_mut(&0).unwrap().template = world.template;
        let mut observation = world.observe();
        let removes = |plan: Plan| plan.facts.is_some() || !plan.platform.is_empty();
        assert!(removes(plan(&world.desired, &observation)));
        observation.members[1].node.as_mut().unwrap().since_slots_moved_out = Default::default();
        assert!(!removes(plan(&world.desired, &observation)));
    }
}

#[test]
fn one_lost_volume_heals_by_itself() {
    let mut world = ready(3, 1, VOLUMES);
    world.lose_volume(world.master_of(1));
    world.converge();
    assert_eq!(world.count("add_slots"), 0);
}

#[test]
fn a_lost_shard_stays_down_until_its_loss_is_accepted_and_one_acceptance_is_for_one_loss() {
    for masters in [1, 3] {
        let mut world = ready(masters, 1, VOLUMES);
        for _ in 0..2 {
            let slots = world.nodes[&world.node_in(world.master_of(0)).unwrap()].slots.clone();
            (0..2).for_each(|ordinal| world.lose_volume(MemberId { shard: 0, ordinal }));
            let asked = world.run(40);
            assert_eq!(asked.report.ready.reason, Reason::DataLost);
            assert!(asked.report.ready.message.starts_with(&format!("Slots {slots} ")));
            assert_eq!(asked.report.slots_served as usize, slots.complement().len());
            world.annotate_as_asked(&asked);
            world.converge();
        }
    }
}

#[test]
fn a_lost_ephemeral_shard_comes_back_empty_with_a_warning() {
    let mut world = ready(3, 1, EPHEMERAL);
    (0..2).for_each(|ordinal| world.force_delete(MemberId { shard: 1, ordinal }));
    let events: Vec<_> = (0..20).flat_map(|_| world.round().events).collect();
    assert_eq!(events.iter().filter(|it| it.warning && it.reason == "DataLost").count(), 1);
    world.converge();
}

#[test]
fn applying_again_starts_every_kept_volume_before_it_scales() {
    let mut world = ready(4, 1, VOLUMES);
    world.sets.clear();
    world.stop_unwanted_pods();
    (0..3).for_each(|_| world.tick());
    world.desired.masters = 2;
    world.converge();
    assert_eq!((world.slots_moved, world.count("add_slots")), (8192, 0));
}

#[test]
fn a_paused_cluster_gets_no_step_and_says_what_waits() {
    let mut world = ready(3, 1, VOLUMES);
    (world.desired.paused, world.desired.masters, world.template.version) = (true, 4, 1);
    let report = world.run(10).report;
    assert_eq!((report.ready.is_true, report.ready.reason), (false, Reason::Paused));
    assert_eq!(world.history, [""; 0]);
}

#[test]
fn a_restore_runs_once_before_clients_are_let_in() {
    let mut world = World::new(1, 3, 1, VOLUMES);
    world.desired.restore = true;
    let report = world.run(20).report;
    assert_eq!((report.ready.reason, report.available.is_true), (Reason::Restoring, false));
    world.restore = RestoreState::Failed("shard-1.rdb is damaged".to_owned());
    assert_eq!(world.round().report.ready.message, "spec.bootstrap: shard-1.rdb is damaged");
    world.restore = RestoreState::Succeeded;
    world.converge();

    // Not even the loss of the job and of the facts lets it run over data.
    (world.restore, world.facts) = Default::default();
    world.converge();
    assert_eq!((world.count("start_restore"), world.facts.phase), (1, ClusterPhase::Formed));
}

#[test]
fn slots_in_transit_during_an_observation_are_not_taken_for_lost() {
    let mut world = ready(2, 1, EPHEMERAL);
    let before = world.observe();
    let master = world.master_of(0);
    let replica = MemberId { shard: 0, ordinal: 1 - master.ordinal };
    world.hand_over(world.node_in(replica).unwrap());
    // The new master answered before the handover, and the old one after it.
    let mut straddling = world.observe();
    straddling.members[replica.ordinal as usize] = before.members[replica.ordinal as usize].clone();
    let plan = plan(&world.desired, &straddling);
    assert_eq!((plan.facts, plan.nodes), (None, vec![]));
    assert_eq!(plan.report.slots_served as usize, Slot::COUNT);
}
