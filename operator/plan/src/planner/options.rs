//! Keeps each node's live options as the spec has them.

use std::collections::BTreeMap;

use super::draft::Draft;
use super::topology::{ReachableNode, Topology};
use crate::{NodeAction, Reason, maxmemory_for};

pub fn apply(topology: &Topology, draft: &mut Draft) {
    let wanted = &topology.desired.options.wanted;
    let mut still_managed: Vec<String> = wanted.keys().cloned().collect();
    if topology.nodes.values().any(|node| node.pod.memory_limit.is_some()) {
        still_managed.push("maxmemory".to_owned());
    }
    for node in topology.active() {
        let mut changes = BTreeMap::new();
        for (name, value) in values_for(topology, node) {
            match node.view.options.get(&name) {
                Some(actual) if *actual != value => {
                    changes.insert(name, value);
                }
                // An outdated node will be replaced by one that may know the option.
                None if node.pod.up_to_date && wanted.contains_key(&name) => {
                    let message = format!("spec.config.{name}: this image has no such option");
                    draft.not_ready(Reason::InvalidSpec, message);
                }
                _ => {}
            }
        }
        if !changes.is_empty() {
            let names = changes.keys().map(String::as_str).collect::<Vec<_>>().join(", ");
            draft.not_ready(Reason::Configuring, format!("Setting {names}"));
            let restoring = changes.keys().filter(|name| draft.facts.options.contains(*name));
            still_managed.extend(restoring.cloned());
            draft.add_step(node, NodeAction::Configure(changes));
        }
    }
    // An unreachable or stopping node may still have an option that has left the spec, so the list
    // is cleared only when every node was checked.
    if topology.all_members_reachable() && topology.active().count() == topology.members.len() {
        draft.facts.options.clear();
    }
    draft.facts.options.extend(still_managed);
}

fn values_for(topology: &Topology, node: ReachableNode) -> BTreeMap<String, String> {
    let options = &topology.desired.options;
    let once_set = topology.observation.facts.options.iter();
    let mut values: BTreeMap<_, _> = once_set
        .filter_map(|name| Some((name.clone(), options.defaults.get(name)?.clone())))
        .collect();
    if let Some(limit) = node.pod.memory_limit {
        values.insert("maxmemory".to_owned(), maxmemory_for(limit).to_string());
    }
    values.extend(options.wanted.clone());
    values
}
