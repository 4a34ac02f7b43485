//! Nodes that restart with less data than they had, or into a cluster that has changed.

use super::{LIMIT, config, on_any_cluster, replicated, rpc, slots};
use crate::harness::{Harness, HostId};
use crate::{
    AckPolicy, Body, ClusterCommand, ClusterConfig, DataPosition, FailoverMode, Holding,
    MessageFlags, Role, Rpc, Slot,
};

/// Restarts master 0 empty, and returns the replica that it asks to take over, and the other one.
/// Its requests are lost.
fn nominate(cluster: &mut Harness) -> (HostId, HostId) {
    cluster.report_writes(0, 100);
    cluster.settle();
    cluster.crash(0);
    cluster.report_holding(0, Holding::Nothing);
    cluster.lose_frames(|_, _, message| rpc(message) == Some(&Rpc::RequestFailover));
    cluster.start(0);
    cluster.require("it asks a replica", LIMIT, |it| !it.lost_frames().is_empty());
    if cluster.lost_frames()[0].to == 3 { (3, 6) } else { (6, 3) }
}

fn without_its_tail(cluster: &Harness, host: HostId) -> Holding {
    let position = DataPosition { offset: 50, ..cluster.position(host).unwrap() };
    Holding::Copy { position, intact: false }
}

#[test]
fn a_held_master_does_not_approve_a_replica_that_it_has_not_heard_since_its_restart() {
    on_any_cluster(&ClusterConfig { fast_failover: false, ..replicated() }, 3, 2, |cluster| {
        let (nominee, other) = nominate(cluster);
        cluster.crash(nominee);
        cluster.report_holding(nominee, without_its_tail(cluster, nominee));
        cluster.run_for(10);
        cluster.lose_frames(move |from, to, _| (from, to) == (nominee, 0));
        cluster.start(nominee);
        cluster.run_for(1_000);
        assert!(cluster.follows(nominee, 0));
        cluster.heal();
        cluster.require("the whole copy wins", LIMIT, |it| it.serves(other, Slot::FIRST));
    });
}

#[test]
fn a_held_master_does_not_approve_a_replica_whose_request_shows_that_it_holds_less() {
    on_any_cluster(&ClusterConfig { fast_failover: false, ..replicated() }, 3, 2, |cluster| {
        let (nominee, _) = nominate(cluster);
        let mut is_approved = |has_lost_tail: bool| {
            let mut request = cluster.next_frame(nominee, 0);
            request.body = Body::ManualFailoverStart;
            if has_lost_tail {
                request.status.as_mut().unwrap().holding = without_its_tail(cluster, nominee);
            }
            let replies = cluster.inject(nominee, 0, request);
            replies.iter().any(|reply| reply.header.message_flags.contains(MessageFlags::PAUSED))
        };
        assert!(is_approved(false));
        assert!(!is_approved(true));
    });
}

#[test]
fn a_lone_master_gets_past_a_candidate_that_died_once_it_is_forgotten() {
    on_any_cluster(&replicated(), 1, 2, |cluster| {
        cluster.lose_frames(|_, _, message| matches!(rpc(message), Some(Rpc::VoteReply { .. })));
        cluster.order(1, ClusterCommand::Failover(FailoverMode::Force));
        cluster.require("the master votes", LIMIT, |it| !it.lost_frames().is_empty());
        cluster.crash(1);
        let awaits_only_the_other = |it: &Harness| {
            let expected = AckPolicy::Confirmed { awaited: vec![it.id(2)], in_sync: 1 };
            it.view(0).unwrap().acknowledge == expected
        };
        cluster.run_for(LIMIT);
        assert!(!awaits_only_the_other(cluster));
        cluster.order(0, ClusterCommand::Forget(cluster.id(1)));
        cluster.require("writes go on", LIMIT, awaits_only_the_other);
    });
}

/// It hears of the new owner only by an `UPDATE`, which names no shard.
#[test]
fn a_replica_does_not_take_the_new_owner_of_all_its_slots_for_its_masters_successor() {
    on_any_cluster(
        &ClusterConfig { allow_replica_migration: false, ..config() },
        3,
        1,
        |cluster| {
            let target = cluster.add_empty_shard(&cluster.config_of(0));
            cluster.crash(3);
            cluster.drain(0, target);
            cluster.lose_frames(|from, to, _| to == 3 && ![1, 2].contains(&from));
            cluster.start(3);
            cluster.require("it hears", LIMIT, |it| !it.seen_by(3, target).slots.is_empty());
            assert!(cluster.follows(3, 0));
        },
    );
}

#[test]
fn a_replica_joins_the_shard_that_its_master_moved_to_and_then_took_over() {
    on_any_cluster(&config(), 3, 1, |cluster| {
        let master = cluster.add_empty_shard(&config());
        let replica = master + 1;
        cluster.crash(replica);
        cluster.force_failover(3);
        cluster.run_for(100);
        cluster.replicate(master, 3);
        cluster.report_synced(master, 3);
        // The replica still takes node 3 for a replica, and so cannot follow it.
        cluster.lose_frames(move |from, to, _| to == replica && from != master);
        cluster.start(replica);
        cluster.require("it hears", LIMIT, |it| it.seen_by(replica, master).master.is_some());
        cluster.force_failover(master);
        cluster.require("it joins", LIMIT, |it| it.shard(replica) == it.shard(master));
        cluster.heal();
        cluster.settle();
    });
}

/// While master 0 is down, replica 3 takes over, gives every slot to master 1, and follows it.
fn dissolve_first_shard(cluster: &mut Harness) {
    cluster.crash(0);
    cluster.heal();
    cluster.require("the replica serves", LIMIT, |it| it.serves(3, Slot::FIRST));
    cluster.run_for(1_000);
    cluster.drain(3, 1);
    assert!(cluster.follows(3, 1));
    cluster.hosts[0].config.allow_replica_migration = false;
}

#[test]
fn a_master_whose_shard_dissolved_while_it_was_down_can_take_slots_again() {
    on_any_cluster(&replicated(), 3, 1, |cluster| {
        dissolve_first_shard(cluster);
        cluster.start(0);
        cluster.settle();
        assert!(cluster.transfer(2, 0, &Slot::LAST.into()));
        cluster.require("the slot moves", LIMIT, |it| it.serves(0, Slot::LAST));
    });
}

/// It never claimed those slots, so it never sees itself lose them.
#[test]
fn a_master_whose_shard_dissolved_drops_the_import_that_it_had_accepted() {
    on_any_cluster(&replicated(), 3, 1, |cluster| {
        let (imported, shard) = (slots(16_000, 16_383), cluster.shard(0).unwrap());
        cluster.lose_frames(move |_, to, message| match rpc(message) {
            Some(Rpc::StoreReply { answer, .. }) if to == 0 => {
                answer.ledger.record(shard).is_some_and(|record| !record.decisions.is_empty())
            }
            _ => false,
        });
        assert!(cluster.transfer(2, 0, &imported));
        cluster.require("its decision is stored", LIMIT, |it| it.lost_frames().len() >= 3);
        dissolve_first_shard(cluster);
        cluster.start(0);
        cluster.settle();
        assert!(imported.is_subset(&cluster.dropped_slots(0)));
    });
}

/// Its own record still lists slots, and says that the one copy left is stale.
#[test]
fn an_empty_master_is_not_held_for_slots_that_have_all_gone_to_other_shards() {
    on_any_cluster(&replicated(), 3, 2, |cluster| {
        cluster.crash(6);
        cluster.run_for(1_000);
        dissolve_first_shard(cluster);
        cluster.report_holding(0, Holding::Nothing);
        cluster.start(6);
        cluster.start(0);
        assert_eq!(cluster.role(0), Some(Role::Held));
        cluster.require("it resumes", LIMIT, |it| it.role(0) == Some(Role::Master));
    });
}
