//! Each module looks after one concern, and adds its steps and its reasons to the draft.

mod draft;
mod forming;
mod leads;
mod membership;
mod open_slots;
mod options;
mod ownership;
mod records;
mod recovery;
mod replicas;
mod reshard;
mod roll;
mod sizing;
mod spread;
mod status;
mod topology;

use self::draft::Draft;
use self::topology::Topology;
use crate::{Desired, Observation, Phase, Plan};

/// Decides the next steps. It remembers nothing: the spec may change, and the operator may be
/// replaced, between any two calls.
pub fn plan(desired: &Desired, observation: &Observation) -> Plan {
    let topology = &Topology::new(desired, observation);
    let leads = &leads::choose(topology);
    let mut draft = Draft::new(observation.facts.clone());

    records::update(topology, &mut draft);
    forming::advance(topology, leads, &mut draft);
    recovery::restore_service(topology, leads, &mut draft);
    sizing::provide_and_retire(topology, leads, &mut draft);
    // A node can be given its first epoch only while it is alone.
    if draft.facts.phase != Phase::Forming || topology.ownership.unowned.is_empty() {
        membership::introduce(topology, &mut draft);
        replicas::attach(topology, leads, &mut draft);
    }
    membership::forget_departed(topology, &mut draft);
    roll::repair(topology, &mut draft);

    // These move slots or masters, so they take turns, and only in a cluster that is at rest.
    if observation.facts.phase == Phase::Formed {
        let _busy = open_slots::repair(topology, &mut draft)
            || reshard::balance(topology, leads, &mut draft)
            || sizing::vacate_surplus_master(topology, &mut draft)
            || roll::advance(topology, &mut draft)
            || spread::even_out(topology, &mut draft);
    }

    // Last, so that an option that a node refuses holds up none of that node's other steps.
    options::apply(topology, &mut draft);
    status::finish(topology, leads, draft)
}
