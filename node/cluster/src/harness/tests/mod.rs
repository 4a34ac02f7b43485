mod admin;
mod failover;
mod link_races;
mod random;
mod restart_races;
mod transfer_races;
mod versions;

use super::{Harness, HostId};
use crate::{
    Body, ClusterCommand, ClusterConfig, Durability, Effect, FailoverMode, Message, Millis, Role,
    Rpc, Slot, SlotSet,
};

const TIMEOUT: Millis = 5_000;
const LIMIT: Millis = 10 * TIMEOUT;

fn config() -> ClusterConfig {
    ClusterConfig { node_timeout: TIMEOUT, ..ClusterConfig::default() }
}

fn replicated() -> ClusterConfig {
    ClusterConfig { durability: Durability::Replicated, ..config() }
}

/// Masters 0, 1 and 2 with replicas 3, 4 and 5.
fn three_shards(config: &ClusterConfig) -> Harness {
    Harness::formed(7, config, 3, 1)
}

/// Runs a script on several clusters, so that it cannot rest on one order of IDs or of frames.
fn on_any_cluster(
    config: &ClusterConfig,
    masters: usize,
    replicas_each: usize,
    script: fn(&mut Harness),
) {
    (0..4).for_each(|seed| script(&mut Harness::formed(seed, config, masters, replicas_each)));
}

fn slots(first: u16, last: u16) -> SlotSet {
    SlotSet::range(Slot::from_hash(first), Slot::from_hash(last))
}

fn rpc(message: &Message) -> Option<&Rpc> {
    if let Body::Rpc(rpc) = &message.body { Some(rpc) } else { None }
}

impl Harness {
    fn force_failover(&mut self, replica: HostId) {
        self.order(replica, ClusterCommand::Failover(FailoverMode::Force));
        self.require("the replica is promoted", LIMIT, |it| it.role(replica) == Some(Role::Master));
    }

    fn follows(&self, replica: HostId, master: HostId) -> bool {
        self.role(replica) == Some(Role::Replica { master: self.id(master) })
    }

    /// The slots whose keys the host's latest process was told to delete.
    fn dropped_slots(&self, host: HostId) -> SlotSet {
        self.effects(host).iter().fold(SlotSet::new(), |all, effect| match effect {
            Effect::DropKeys(slots) => all.union(slots),
            _ => all,
        })
    }

    /// Moves every slot of `source`, and waits until it has recorded that.
    fn drain(&mut self, source: HostId, target: HostId) {
        let slots = self.writable_slots(source);
        assert!(self.transfer(source, target, &slots));
        self.require("the slots move", LIMIT, |it| slots.is_subset(&it.writable_slots(target)));
        self.run_for(1_000);
    }
}
