use std::collections::BTreeSet;

use super::{LIMIT, TIMEOUT, config, settle, three_shards};
use crate::sim::{HostId, Loss, Sim};
use crate::{Command, Config, Epoch, FailoverMode, Refusal, Reply, Role, Slot};

fn epoch_of(sim: &Sim, host: HostId) -> Epoch {
    sim.view(host).unwrap().node(sim.id(host)).unwrap().info.config_epoch
}

#[test]
fn commands_that_would_do_harm_are_refused() {
    let mut sim = three_shards(&config());
    let (slot, [master, other, replica]) = (Slot::FIRST, [0, 1, 3].map(|host| sim.id(host)));
    let replicate = |master| Command::Replicate { master, has_keys: false };
    let cases = [
        (0, Command::AddSlots(vec![slot]), Refusal::SlotBusy(slot)),
        (0, Command::DelSlots(vec![slot, slot]), Refusal::SlotRepeated(slot)),
        (0, Command::FlushSlots { has_keys: true }, Refusal::FlushWithKeys),
        (0, replicate(master), Refusal::ReplicateMyself),
        (0, replicate(other), Refusal::ReplicateNotEmpty),
        (4, replicate(replica), Refusal::ReplicateReplica),
        (0, Command::Forget(master), Refusal::ForgetMyself),
        (3, Command::Forget(master), Refusal::ForgetMaster),
        (0, Command::Failover(FailoverMode::Force), Refusal::FailoverOnMaster),
        (0, Command::SetConfigEpoch(Epoch(9)), Refusal::EpochWithPeers),
        (0, Command::Reset { hard: true, has_keys: true }, Refusal::ResetWithKeys),
        (3, Command::SetSlotStable(slot), Refusal::SetSlotOnReplica),
        (1, Command::SetSlotMigrating { slot, target: master }, Refusal::NotOwner(slot)),
        (0, Command::SetSlotMigrating { slot, target: replica }, Refusal::TargetNotMaster),
        (0, Command::SetSlotImporting { slot, source: other }, Refusal::AlreadyOwner(slot)),
        (
            0,
            Command::SetSlotNode { slot, owner: other, slot_has_keys: true },
            Refusal::SlotHasKeys(slot),
        ),
    ];
    for (host, command, refusal) in cases {
        assert_eq!(sim.command(host, command), Some(Err(refusal)));
    }
    assert!(sim.is_settled());
}

#[test]
fn colliding_epochs_become_distinct() {
    let mut sim = Sim::new(7);
    let hosts: Vec<_> = (0..8).map(|_| sim.add_host(&config())).collect();
    hosts[1..].iter().for_each(|&host| sim.meet(host, 0));
    let distinct = |sim: &Sim| sim.hosts().map(|h| epoch_of(sim, h)).collect::<BTreeSet<_>>().len();
    sim.require("the epochs differ", LIMIT, |sim| sim.everyone_has_met() && distinct(sim) == 8);
}

#[test]
fn bumpepoch_bumps_only_an_epoch_that_is_not_the_highest() {
    let mut sim = three_shards(&config());
    let next = sim.view(0).unwrap().current_epoch.next();
    assert_eq!(sim.command(0, Command::BumpEpoch), Some(Ok(Reply::Bumped(next))));
    assert_eq!(sim.command(0, Command::BumpEpoch), Some(Ok(Reply::Still(next))));
}

#[test]
fn setslot_moves_a_slot_for_everyone() {
    let mut sim = three_shards(&config());
    let (slot, source, target) = (Slot::FIRST, sim.id(0), sim.id(1));
    sim.order(1, Command::SetSlotImporting { slot, source });
    sim.order(0, Command::SetSlotMigrating { slot, target });
    for host in [1, 0] {
        sim.order(host, Command::SetSlotNode { slot, owner: target, slot_has_keys: false });
    }
    settle(&mut sim);
    assert!(sim.serves(1, slot));
    assert!(sim.view(0).unwrap().migrating.is_empty() && sim.view(1).unwrap().importing.is_empty());
}

#[test]
fn a_drained_master_follows_the_taker_only_if_replicas_may_migrate() {
    for allow_replica_migration in [false, true] {
        let mut sim = three_shards(&Config { allow_replica_migration, ..config() });
        assert!(sim.migrate(0, 1, sim.writable_slots(0)));
        settle(&mut sim);
        let follows = Role::Replica { master: sim.id(1) };
        assert_eq!(sim.role(0), Some(if allow_replica_migration { follows } else { Role::Master }));
        assert!(sim.serves(1, Slot::FIRST));
        assert_eq!(sim.lost_writes(), 0);
    }
}

#[test]
fn a_node_forgotten_by_one_stays_forgotten_by_all() {
    let mut sim = three_shards(&config());
    let forgotten = sim.id(5);
    sim.order(0, Command::Forget(forgotten));
    sim.run_for(120_000);
    assert!((0..5).all(|host| sim.view(host).unwrap().node(forgotten).is_none()));
}

#[test]
fn a_hard_reset_leaves_a_stranger() {
    let mut sim = three_shards(&config());
    sim.order(3, Command::Reset { hard: true, has_keys: true });
    sim.run_for(TIMEOUT);
    let view = sim.view(3).unwrap();
    assert_ne!(view.myself, sim.id(3));
    assert_eq!((view.role, view.nodes.len(), view.current_epoch), (Role::Master, 1, Epoch::ZERO));
    assert_eq!(sim.view(0).unwrap().node(sim.id(3)).unwrap().info.address.ip, None);
}

#[test]
fn an_orphaned_master_is_lent_a_replica_unless_the_barrier_forbids() {
    for (migration_barrier, expected) in [(1, 1), (2, 0)] {
        let mut sim = Sim::formed(7, &Config { migration_barrier, ..config() }, 3, 2);
        [3, 6].into_iter().for_each(|replica| sim.crash(replica, Loss::Nothing));
        sim.run_for(LIMIT);
        let lent =
            sim.hosts().filter(|&h| sim.role(h) == Some(Role::Replica { master: sim.id(0) }));
        assert_eq!(lent.count(), expected);
    }
}

#[test]
fn a_dead_shard_stops_the_others_only_under_full_coverage() {
    for require_full_coverage in [false, true] {
        let mut sim = Sim::formed(7, &Config { require_full_coverage, ..config() }, 3, 0);
        sim.crash(0, Loss::Nothing);
        sim.run_for(TIMEOUT);
        assert_eq!(sim.serves(2, Slot::LAST), !require_full_coverage);
    }
}
