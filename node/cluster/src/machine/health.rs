//! `cluster_state`: whether this node may serve keys.

use super::Cluster;
use super::nodes::Node;
use crate::{Millis, Slot};

/// How long a master waits for news of its replacement, after a restart or a partition.
const RESTART_DELAY: Millis = 2_000;
const MIN_REJOIN_DELAY: Millis = 500;
const MAX_REJOIN_DELAY: Millis = 5_000;

#[derive(Default)]
pub(super) struct Health {
    pub ok: bool,
    in_minority: bool,
    doubt: Option<Doubt>,
}

/// A time in which this master may have been replaced without knowing.
#[derive(Clone, Copy)]
struct Doubt {
    since: Millis,
    until: Millis,
}

impl Health {
    pub fn doubt_after_restart(&mut self, now: Millis) {
        self.doubt = Some(Doubt { since: now, until: now + RESTART_DELAY });
    }

    pub fn is_waiting(&self) -> bool {
        self.doubt.is_some()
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
            self.health.doubt = Some(Doubt { since: self.now, until: self.now + delay });
            for peer in self.peer_ids(|peer| peer.is_native() && peer.contact.ping_sent == 0) {
                self.ping(peer);
            }
        }
        self.health.in_minority = owners > 0 && !has_majority;
        if self.health.doubt.is_some_and(|doubt| self.is_dispelled(doubt)) {
            self.health.doubt = None;
        }

        let is_covered = served == Slot::COUNT || !self.config.require_full_coverage;
        let ok = is_covered && has_majority && self.hold.is_none() && self.health.doubt.is_none();
        if ok != self.health.ok {
            self.health.ok = ok;
            self.output.view_changed = true;
            if ok {
                self.inform("Cluster state changed: ok".into());
            } else {
                self.warn("Cluster state changed: fail".into());
            }
        }
    }

    /// Only a node of this shard can have replaced this master, and each says so when it speaks.
    fn is_dispelled(&self, doubt: Doubt) -> bool {
        let has_spoken =
            |peer: &Node| peer.said.boot.is_some() && peer.contact.data_received > doubt.since;
        self.now >= doubt.until
            || self.me().slots.is_empty()
            || (self.mates().all(has_spoken) && self.majority_with_me(has_spoken))
    }
}
