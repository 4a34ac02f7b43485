//! Crashes and failovers while an atomic migration passes ownership.

use super::{LIMIT, config, on_any_cluster, rpc, slots};
use crate::harness::{Harness, HostId};
use crate::{ClusterConfig, Message, Rpc, Slot, SlotSet};

fn is_offer(message: &Message) -> bool {
    matches!(rpc(message), Some(Rpc::OfferSlots { .. }))
}

/// Leaves the offer recorded and open: until the network heals, no offer reaches a target.
fn open_offer(cluster: &mut Harness, source: HostId, target: HostId, slots: &SlotSet) {
    cluster.lose_frames(|_, _, message| is_offer(message));
    assert!(cluster.transfer(source, target, slots));
    cluster.require("the offer is recorded", LIMIT, |it| !it.lost_frames().is_empty());
}

/// The source claims none of them, so the restarted target knows of no voter to decide with.
#[test]
fn a_restarted_target_decides_on_an_offer_of_every_slot() {
    on_any_cluster(&config(), 1, 0, |cluster| {
        let target = cluster.add_empty_master(&config());
        open_offer(cluster, 0, target, &SlotSet::all());
        cluster.run_for(LIMIT);
        cluster.restart(target);
        cluster.heal();
        cluster.require("the source resumes", LIMIT, |it| it.serves(0, Slot::FIRST));
    });
}

#[test]
fn a_target_that_joins_the_source_and_takes_it_over_ends_the_offer_to_itself() {
    on_any_cluster(&config(), 3, 1, |cluster| {
        let target = cluster.add_empty_master(&config());
        open_offer(cluster, 0, target, &slots(0, 99));
        cluster.cancel_imports();
        cluster
            .lose_frames(move |from, to, message| is_offer(message) || (from, to) == (target, 0));
        cluster.replicate(target, 0);
        cluster.report_synced(target, 0);
        cluster.force_failover(target);
        cluster.heal();
        cluster.require("it serves the slots", LIMIT, |it| it.serves(target, Slot::FIRST));
    });
}

/// The restarted replica still routes the slots on offer to their former owner.
#[test]
fn a_shard_that_ceded_every_slot_is_not_waited_for_as_a_voter() {
    on_any_cluster(
        &ClusterConfig { allow_replica_migration: false, ..config() },
        2,
        1,
        |cluster| {
            cluster.crash(3);
            cluster.drain(0, 1);
            open_offer(cluster, 1, 0, &slots(0, 99));
            cluster.run_for(LIMIT);
            cluster.start(3);
            cluster.report_synced(3, 1);
            cluster.run_for(1_000);
            assert_eq!(cluster.seen_by(3, 0).slots, slots(0, 99));
            cluster.force_failover(3);
        },
    );
}

/// The deposed master's epoch is above the offer's, as a claim of the target's would be.
#[test]
fn offered_slots_are_kept_against_a_deposed_master_that_saw_the_offer_aborted() {
    on_any_cluster(&config(), 3, 2, |cluster| {
        let (deposed, successor) = (3, 6);
        open_offer(cluster, 0, 1, &slots(0, 99));
        cluster.force_failover(deposed);
        cluster.run_for(500);

        let is_kept_from_it = move |to, message: &Message| {
            to == deposed && !matches!(rpc(message), Some(Rpc::OfferReply { .. }))
        };
        cluster
            .lose_frames(move |_, to, message| is_kept_from_it(to, message) || is_offer(message));
        cluster.force_failover(successor);
        cluster.lose_frames(move |from, to, message| {
            is_kept_from_it(to, message) || (is_offer(message) && from == successor)
        });
        cluster.require("it sees the abort", LIMIT, |it| it.serves(deposed, Slot::FIRST));
        cluster.run_for(100);

        cluster.heal();
        cluster.require("the slots stay", LIMIT, |it| it.serves(successor, Slot::FIRST));
        assert_eq!(cluster.dropped_slots(successor), SlotSet::new());
    });
}

/// It heard the target's claim as a replica, so as a master it never sees itself lose the slots.
#[test]
fn a_successor_drops_the_keys_of_a_move_that_the_source_did_not_live_to_record() {
    on_any_cluster(&config(), 3, 1, |cluster| {
        cluster.lose_frames(|_, to, message| to == 0 && message.header.slots.contains(Slot::FIRST));
        assert!(cluster.transfer(0, 1, &slots(0, 99)));
        cluster
            .require("the replica hears", LIMIT, |it| it.seen_by(3, 1).slots.contains(Slot::FIRST));
        assert_eq!(cluster.dropped_slots(0), SlotSet::new());
        cluster.crash(0);
        cluster.require("the replica serves", LIMIT, |it| !it.writable_slots(3).is_empty());
        assert_eq!(cluster.dropped_slots(3), slots(0, 99));
    });
}

/// The master may import again, and the replica would then leave with a copy that is counted on.
#[test]
fn the_replica_of_a_drained_master_leaves_only_when_its_master_does() {
    on_any_cluster(&config(), 3, 1, |cluster| {
        let shard = cluster.shard(0).unwrap();
        cluster.lose_frames(move |_, to, message| match rpc(message) {
            Some(Rpc::StoreReply { answer, .. }) if to == 0 => {
                answer.ledger.record(shard).is_some_and(|record| !record.voting)
            }
            _ => false,
        });
        cluster.drain(0, 1);
        assert!(cluster.follows(3, 0));
        cluster.heal();
        cluster.require("both leave", LIMIT, |it| it.follows(0, 1) && it.follows(3, 1));
    });
}

#[test]
fn a_replica_is_shown_as_electable_as_soon_as_it_has_an_import() {
    on_any_cluster(&config(), 3, 1, |cluster| {
        cluster.report_writes(1, 100);
        assert!(cluster.transfer(0, 1, &slots(0, 99)));
        cluster.run_for(1_000);
        assert!(cluster.serves(1, Slot::FIRST));
        assert_eq!(cluster.view(4).unwrap().electable, None);
        cluster.report_writes(4, 100);
        assert_eq!(cluster.view(4).unwrap().electable, cluster.position(1));
    });
}
