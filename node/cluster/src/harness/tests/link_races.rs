//! Late frames, and links that look better than they are.

use super::{LIMIT, TIMEOUT, config, on_any_cluster};
use crate::{Body, ClusterCommand, ClusterConfig, Gossip, Heartbeat, NodeFlags};

/// Boot numbers have no order, so the late frame makes the live process look like the previous one.
#[test]
fn a_peer_is_heard_again_after_a_late_frame_from_a_process_two_restarts_ago() {
    on_any_cluster(&config(), 3, 1, |cluster| {
        let late = cluster.next_frame(3, 0);
        for _ in 0..2 {
            cluster.restart(3);
            cluster.settle();
        }
        cluster.inject(3, 0, late);
        let hostname = Some("renamed".to_owned());
        let renamed = ClusterConfig { hostname: hostname.clone(), ..config() };
        cluster.order(3, ClusterCommand::Configure(Box::new(renamed)));
        cluster.require("its news is heard", LIMIT, |it| it.seen_by(0, 3).hostname == hostname);
    });
}

#[test]
fn a_link_that_carries_nothing_out_is_replaced_although_the_peer_is_heard() {
    on_any_cluster(&config(), 3, 0, |cluster| {
        cluster.black_hole(0, 1);
        cluster.require("a ping is lost", LIMIT, |it| it.seen_by(0, 1).ping_sent > 0);
        cluster.require("a ping is answered", LIMIT, |it| it.seen_by(0, 1).ping_sent == 0);
    });
}

#[test]
fn a_dial_that_hangs_is_repeated_although_no_ping_is_unanswered() {
    on_any_cluster(&config(), 3, 0, |cluster| {
        let mut pong = cluster.next_frame(0, 1);
        pong.body = Body::Pong(Heartbeat::default());
        cluster.partition(&[1]);
        cluster.restart(1);
        cluster.run_for(100);
        cluster.inject(0, 1, pong);
        assert_eq!(cluster.seen_by(1, 0).ping_sent, 0);
        cluster.heal();
        cluster.require("the link is made", LIMIT, |it| it.seen_by(1, 0).connected);
    });
}

/// Only a pong clears a FAIL, and a node that gossip calls alive is normally not pinged.
#[test]
fn a_failed_master_is_pinged_whatever_gossip_says_of_it() {
    on_any_cluster(&config(), 3, 1, |cluster| {
        let mut fail = cluster.next_frame(1, 3);
        fail.body = Body::Fail(cluster.id(2));
        cluster.inject(1, 3, fail);
        assert!(cluster.seen_by(3, 2).flags.contains(NodeFlags::FAIL));

        let end = cluster.now() + 3 * TIMEOUT;
        while cluster.now() < end {
            let mut ping = cluster.next_frame(0, 3);
            let gossip = Gossip {
                node: cluster.id(2),
                address: cluster.seen_by(0, 2).address,
                flags: NodeFlags::MASTER,
                ping_sent: 0,
                pong_received: cluster.now() + 500,
            };
            ping.body = Body::Ping(Heartbeat { gossip: vec![gossip], ..Heartbeat::default() });
            cluster.inject(0, 3, ping);
        }
        assert!(!cluster.seen_by(3, 2).flags.contains(NodeFlags::FAIL));
    });
}
