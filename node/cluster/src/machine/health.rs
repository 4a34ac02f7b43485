//! `cluster_state`: whether this node may serve keys.

use super::Cluster;
use super::nodes::ClusterNode;
use crate::{Millis, Slot};

/// How long a master waits for news of its replacement, after a restart or a partition.
const RESTART_DELAY: Millis = 2_000;
const MIN_REJOIN_DELAY: Millis = 500;
const MAX_REJOIN_DELAY: Millis = 5_000;

#[derive(Default)]
pub(super) struct Health {
    pub ok: bool,
    in_minority: bool,
    rejoin_delay: Option<RejoinDelay>,
}

/// A period in which this master serves nothing, because it may have been replaced without knowing.
#[derive(Clone, Copy)]
struct RejoinDelay {
    since: Millis,
    until: Millis,
}

impl Health {
    pub fn delay_after_restart(&mut self, now: Millis) {
        self.rejoin_delay = Some(RejoinDelay { since: now, until: now + RESTART_DELAY });
    }

    pub fn is_waiting(&self) -> bool {
        self.rejoin_delay.is_some()
    }
}

impl Cluster {
    pub(super) fn assess_health(&mut self) {
        let (mut owners, mut reachable, mut served) = (0, 0, 0);
        for owner in self.nodes.all().iter().filter(|node| !node.slots.is_empty()) {
            owners += 1;
            reachable += usize::from(!owner.is_suspected());
            served += if owner.has_failed() { 0 } else { owner.slots.len() };
        }
        let has_majority = reachable > owners / 2;
        if self.health.in_minority && has_majority {
            let delay = self.config.node_timeout.clamp(MIN_REJOIN_DELAY, MAX_REJOIN_DELAY);
            self.health.rejoin_delay =
                Some(RejoinDelay { since: self.now, until: self.now + delay });
            for peer in self.peer_ids(|peer| peer.is_slotwise() && peer.contact.ping_sent == 0) {
                self.ping(peer);
            }
        }
        self.health.in_minority = owners > 0 && !has_majority;
        if self.health.rejoin_delay.is_some_and(|rejoin_delay| self.may_rejoin(rejoin_delay)) {
            self.health.rejoin_delay = None;
        }

        let is_covered = served == Slot::COUNT || !self.config.require_full_coverage;
        let ok =
            is_covered && has_majority && self.hold.is_none() && self.health.rejoin_delay.is_none();
        if ok != self.health.ok {
            self.health.ok = ok;
            self.output.view_changed = true;
            if ok {
                self.log_info("Cluster state changed: ok".into());
            } else {
                self.log_warning("Cluster state changed: fail".into());
            }
        }
    }

    /// The delay ends early once a majority and every node of this shard have been heard. Only a
    /// node of this shard can have replaced this master, and its frames would say so.
    fn may_rejoin(&self, rejoin_delay: RejoinDelay) -> bool {
        let was_heard = |peer: &ClusterNode| {
            peer.reported.boot.is_some() && peer.contact.data_received > rejoin_delay.since
        };
        self.now >= rejoin_delay.until
            || self.me().slots.is_empty()
            || (self.shard_peers().all(was_heard) && self.majority_with_me(was_heard))
    }
}
