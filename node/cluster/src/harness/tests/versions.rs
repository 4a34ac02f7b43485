//! Clusters whose nodes speak different bus versions. The harness itself fails a run in which a
//! node is sent a version that it does not know.

use super::{LIMIT, config, replicated, three_shards};
use crate::harness::{Harness, HostId};
use crate::{Body, BusVersion, InvalidPayload, NodeFlags};

fn lowest_versions(cluster: &Harness) -> Vec<BusVersion> {
    cluster.hosts().map(|host| cluster.view(host).unwrap().lowest_bus_version).collect()
}

fn replace(cluster: &mut Harness, host: HostId, version: BusVersion) {
    cluster.install(host, version);
    cluster.restart(host);
    cluster.settle();
}

#[test]
fn the_lowest_version_rises_with_the_last_upgrade_and_falls_with_the_first_rollback() {
    let mut cluster = Harness::new(7).speaking(BusVersion::V1).form(&replicated(), 3, 1);
    for host in cluster.hosts() {
        assert_eq!(lowest_versions(&cluster), [BusVersion::V1; 6]);
        replace(&mut cluster, host, BusVersion::V2);
    }
    assert_eq!(lowest_versions(&cluster), [BusVersion::V2; 6]);
    replace(&mut cluster, 0, BusVersion::V1);
    assert_eq!(lowest_versions(&cluster), [BusVersion::V1; 6]);
}

#[test]
fn each_pair_speaks_the_latest_version_that_both_know() {
    let mut cluster = three_shards(&config());
    replace(&mut cluster, 3, BusVersion::V1);
    for (from, to, expected) in
        [(0, 1, BusVersion::V2), (0, 3, BusVersion::V1), (3, 0, BusVersion::V1)]
    {
        assert_eq!(cluster.next_frame(from, to).header.payload_version, expected);
    }
}

#[test]
fn a_peer_that_has_not_been_heard_holds_the_lowest_version_down() {
    let mut cluster = three_shards(&config());
    cluster.crash(4);
    cluster.restart(3);
    cluster.run_for(LIMIT);
    assert_eq!(cluster.view(3).unwrap().lowest_bus_version, BusVersion::REDIS);
}

#[test]
fn a_late_frame_from_before_a_rollback_does_not_raise_the_version() {
    let mut cluster = three_shards(&config());
    let late = cluster.next_frame(3, 1);
    replace(&mut cluster, 3, BusVersion::V1);
    cluster.inject(3, 1, late);
    assert_eq!(cluster.view(1).unwrap().lowest_bus_version, BusVersion::V1);
}

#[test]
fn unreadable_messages_are_all_counted_and_are_logged_every_few_seconds() {
    let mut cluster = three_shards(&config());
    let mut message = cluster.next_frame(1, 0);
    let complaints = |it: &Harness| {
        let about_it = |line: &&String| line.contains(&format!("message from node {}", it.id(1)));
        it.warnings(0).iter().filter(about_it).count()
    };
    message.body = Body::Unreadable(InvalidPayload::UnknownKind);
    (0..3).for_each(|_| drop(cluster.inject(1, 0, message.clone())));
    assert_eq!(complaints(&cluster), 1);

    cluster.run_for(5_000);
    message.body = Body::Other(77);
    cluster.inject(1, 0, message);
    assert_eq!(complaints(&cluster), 2);
    assert_eq!(cluster.view(0).unwrap().counters.unreadable_messages, 4);
}

#[test]
fn a_peer_that_sends_only_unreadable_messages_is_suspected() {
    let mut cluster = three_shards(&config());
    let mut message = cluster.next_frame(4, 0);
    message.body = Body::Unreadable(InvalidPayload::UnknownKind);
    cluster.lose_frames(|from, to, _| (from, to) == (4, 0));
    for _ in 0..20 {
        cluster.inject(4, 0, message.clone());
        cluster.run_for(1_000);
    }
    assert!(cluster.seen_by(0, 4).flags.contains(NodeFlags::PFAIL));
}
