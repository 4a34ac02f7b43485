use std::collections::BTreeSet;

use super::{LIMIT, TIMEOUT, config, three_shards};
use crate::harness::{Harness, HostId};
use crate::{
    ClusterCommand, ClusterConfig, ClusterError, ClusterReply, Epoch, FailoverMode, Role, Slot,
};

fn epoch_of(cluster: &Harness, host: HostId) -> Epoch {
    cluster.view(host).unwrap().node(cluster.id(host)).unwrap().info.config_epoch
}

#[test]
fn commands_that_would_do_harm_are_refused() {
    let mut cluster = three_shards(&config());
    let (slot, [master, other, replica]) = (Slot::FIRST, [0, 1, 3].map(|host| cluster.id(host)));
    let replicate = |master| ClusterCommand::Replicate { master, has_keys: false };
    let cases = [
        (0, ClusterCommand::AddSlots(vec![slot]), ClusterError::SlotBusy(slot)),
        (0, ClusterCommand::DelSlots(vec![slot, slot]), ClusterError::SlotRepeated(slot)),
        (0, ClusterCommand::FlushSlots { has_keys: true }, ClusterError::FlushWithKeys),
        (0, replicate(master), ClusterError::ReplicateMyself),
        (0, replicate(other), ClusterError::ReplicateNotEmpty),
        (4, replicate(replica), ClusterError::ReplicateReplica),
        (0, ClusterCommand::Forget(master), ClusterError::ForgetMyself),
        (3, ClusterCommand::Forget(master), ClusterError::ForgetMaster),
        (0, ClusterCommand::Failover(FailoverMode::Force), ClusterError::FailoverOnMaster),
        (0, ClusterCommand::SetConfigEpoch(Epoch(9)), ClusterError::EpochWithPeers),
        (0, ClusterCommand::Reset { hard: true, has_keys: true }, ClusterError::ResetWithKeys),
        (3, ClusterCommand::SetSlotStable(slot), ClusterError::SetSlotOnReplica),
        (
            1,
            ClusterCommand::SetSlotMigrating { slot, target: master },
            ClusterError::NotOwner(slot),
        ),
        (
            0,
            ClusterCommand::SetSlotMigrating { slot, target: replica },
            ClusterError::TargetNotMaster,
        ),
        (
            0,
            ClusterCommand::SetSlotImporting { slot, source: other },
            ClusterError::AlreadyOwner(slot),
        ),
        (
            0,
            ClusterCommand::SetSlotNode { slot, owner: other, slot_has_keys: true },
            ClusterError::SlotHasKeys(slot),
        ),
    ];
    for (host, command, refusal) in cases {
        assert_eq!(cluster.command(host, command), Some(Err(refusal)));
    }
    assert!(cluster.is_settled());
}

#[test]
fn colliding_epochs_become_distinct() {
    let mut cluster = Harness::new(7);
    let hosts: Vec<_> = (0..8).map(|_| cluster.add_host(&config())).collect();
    hosts[1..].iter().for_each(|&host| cluster.meet(host, 0));
    let distinct = |cluster: &Harness| {
        cluster.hosts().map(|h| epoch_of(cluster, h)).collect::<BTreeSet<_>>().len()
    };
    cluster.require("the epochs differ", LIMIT, |cluster| {
        cluster.everyone_has_met() && distinct(cluster) == 8
    });
}

#[test]
fn bumpepoch_bumps_only_an_epoch_that_is_not_the_highest() {
    let mut cluster = three_shards(&config());
    let next = cluster.view(0).unwrap().current_epoch.next();
    assert_eq!(cluster.command(0, ClusterCommand::BumpEpoch), Some(Ok(ClusterReply::Bumped(next))));
    assert_eq!(cluster.command(0, ClusterCommand::BumpEpoch), Some(Ok(ClusterReply::Still(next))));
}

#[test]
fn setslot_moves_a_slot_for_everyone() {
    let mut cluster = three_shards(&config());
    let (slot, source, target) = (Slot::FIRST, cluster.id(0), cluster.id(1));
    cluster.order(1, ClusterCommand::SetSlotImporting { slot, source });
    cluster.order(0, ClusterCommand::SetSlotMigrating { slot, target });
    for host in [1, 0] {
        cluster
            .order(host, ClusterCommand::SetSlotNode { slot, owner: target, slot_has_keys: false });
    }
    cluster.settle();
    assert!(cluster.serves(1, slot));
    assert!(
        cluster.view(0).unwrap().migrating.is_empty()
            && cluster.view(1).unwrap().importing.is_empty()
    );
}

#[test]
fn a_drained_master_follows_the_taker_only_if_replicas_may_migrate() {
    for allow_replica_migration in [false, true] {
        let mut cluster = three_shards(&ClusterConfig { allow_replica_migration, ..config() });
        assert!(cluster.transfer(0, 1, &cluster.writable_slots(0)));
        cluster.run_for(1_000);
        cluster.settle();
        let follows = Role::Replica { master: cluster.id(1) };
        assert_eq!(
            cluster.role(0),
            Some(if allow_replica_migration { follows } else { Role::Master })
        );
        assert!(cluster.serves(1, Slot::FIRST));
    }
}

#[test]
fn a_node_forgotten_by_one_stays_forgotten_by_all() {
    let mut cluster = three_shards(&config());
    let forgotten = cluster.id(5);
    cluster.order(0, ClusterCommand::Forget(forgotten));
    cluster.run_for(120_000);
    assert!((0..5).all(|host| cluster.view(host).unwrap().node(forgotten).is_none()));
}

#[test]
fn a_hard_reset_leaves_a_stranger() {
    let mut cluster = three_shards(&config());
    cluster.order(3, ClusterCommand::Reset { hard: true, has_keys: true });
    cluster.run_for(TIMEOUT);
    let view = cluster.view(3).unwrap();
    assert_ne!(view.myself, cluster.id(3));
    assert_eq!((view.role, view.nodes.len(), view.current_epoch), (Role::Master, 1, Epoch::ZERO));
    assert_eq!(cluster.view(0).unwrap().node(cluster.id(3)).unwrap().info.address.ip, None);
}

#[test]
fn an_orphaned_master_is_lent_a_replica_unless_the_barrier_forbids() {
    for (migration_barrier, expected) in [(1, 1), (2, 0)] {
        let mut cluster =
            Harness::formed(7, &ClusterConfig { migration_barrier, ..config() }, 3, 2);
        [3, 6].into_iter().for_each(|replica| cluster.crash(replica));
        cluster.run_for(LIMIT);
        let lent = cluster
            .hosts()
            .filter(|&h| cluster.role(h) == Some(Role::Replica { master: cluster.id(0) }));
        assert_eq!(lent.count(), expected);
    }
}

#[test]
fn a_dead_shard_stops_the_others_only_under_full_coverage() {
    for require_full_coverage in [false, true] {
        let mut cluster =
            Harness::formed(7, &ClusterConfig { require_full_coverage, ..config() }, 3, 0);
        cluster.crash(0);
        cluster.run_for(TIMEOUT);
        assert_eq!(cluster.serves(2, Slot::LAST), !require_full_coverage);
    }
}
