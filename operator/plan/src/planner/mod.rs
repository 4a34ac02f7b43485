//! Each module handles one concern, and adds its steps and its reasons to the draft plan.

mod draft;
mod forming;
mod last_seen;
mod masters;
mod membership;
mod open_slots;
mod options;
mod ownership;
mod recovery;
mod replicas;
mod reshard;
mod roll;
mod sizing;
mod spread;
mod status;
mod topology;

use self::draft::Draft;
use self::masters::ShardMasters;
use self::topology::Topology;
use crate::{ClusterPhase, Desired, Observation, Plan};

/// Decides the next steps. It remembers nothing: the spec may change, and the operator may be
/// replaced, between any two calls.
pub fn plan(desired: &Desired, observation: &Observation) -> Plan {
    let topology = &Topology::new(desired, observation);
    let shard_masters = &masters::choose(topology);
    let mut draft = Draft::new(observation.facts.clone());

    last_seen::update(topology, &mut draft);
    forming::advance(topology, shard_masters, &mut draft);
    recovery::restore_service(topology, shard_masters, &mut draft);
    sizing::scale_shards(topology, shard_masters, &mut draft);
    // A node can be given its first epoch only while it is alone.
    if draft.facts.phase != ClusterPhase::Forming || topology.ownership.unowned.is_empty() {
        membership::meet_all(topology, &mut draft);
        replicas::attach(topology, shard_masters, &mut draft);
    }
    membership::forget_removed(topology, &mut draft);
    roll::repair(topology, &mut draft);

    if observation.facts.phase == ClusterPhase::Formed {
        move_slots_or_masters(topology, shard_masters, &mut draft);
    }

    // Last, because a node's steps stop at the first failure, and a node may refuse an option.
    options::apply(topology, &mut draft);
    status::finish(topology, shard_masters, draft)
}

/// Only one kind of move runs at a time: the first here that has work to do.
fn move_slots_or_masters(topology: &Topology, shard_masters: &ShardMasters, draft: &mut Draft) {
    if open_slots::repair(topology, draft) {
        return;
    }
    if reshard::balance(topology, shard_masters, draft) {
        return;
    }
    if sizing::hand_over_surplus_master(topology, draft) {
        return;
    }
    if roll::advance(topology, draft) {
        return;
    }
    spread::even_out(topology, draft);
}
