//! Which node is, or is to become, each shard's master.

use std::collections::BTreeMap;
use std::time::Duration;

use super::spread::{self, Seat};
use super::topology::{Live, Topology};
use crate::ShardId;

/// How long new nodes wait for the rest, so that masters can be chosen across zones.
const WAIT_FOR_LATECOMERS: Duration = Duration::from_secs(15);

/// A shard is missing here while its master does not answer, or cannot be chosen yet.
pub type Leads<'a> = BTreeMap<ShardId, Live<'a>>;

pub fn choose<'a>(topology: &Topology<'a>) -> Leads<'a> {
    let mut seats = Vec::new();
    let mut vacant = Vec::new();
    for shard in topology.shards() {
        if let Some(holder) = topology.main_owner(shard) {
            seats.push(Seat { holder, alternatives: vec![] });
        } else if needs_empty_master(topology, shard) {
            let candidates = empty_masters(topology, shard);
            let followed = |node: &&Live| {
                topology.followers(node.id()).any(|follower| follower.shard() == shard)
            };
            match candidates.iter().find(followed) {
                Some(&holder) => seats.push(Seat { holder, alternatives: vec![] }),
                None => vacant.push((shard, candidates)),
            }
        }
    }

    let all_arrived = vacant.iter().all(|(shard, _)| {
        topology.spec_members(*shard).all(|member| topology.node_in(member).is_some())
    });
    for (shard, alternatives) in vacant {
        let urgent = topology.observation.facts.reclaiming.contains_key(&shard);
        let waited = alternatives.iter().any(|node| node.view.uptime >= WAIT_FOR_LATECOMERS);
        if let Some(&holder) = alternatives.first().filter(|_| all_arrived || urgent || waited) {
            seats.push(Seat { holder, alternatives });
        }
    }
    while let Some((index, holder)) = spread::next_move(&seats) {
        seats[index].holder = holder;
    }
    seats.into_iter().map(|seat| (seat.holder.shard(), seat.holder)).collect()
}

/// For a shard in which no owner answers: it is new, or its slots' data has been given up.
pub fn needs_empty_master(topology: &Topology, shard: ShardId) -> bool {
    let is_new = !topology.is_leaving(shard) && topology.owners_in(shard).next().is_none();
    is_new || topology.observation.facts.reclaiming.contains_key(&shard)
}

pub fn empty_masters<'a>(topology: &Topology<'a>, shard: ShardId) -> Vec<Live<'a>> {
    let is_empty_master = |node: &Live| node.master().is_none() && node.view.slots.is_empty();
    let mut masters: Vec<_> = topology.active_in(shard).filter(is_empty_master).collect();
    if masters.iter().any(|node| topology.is_in_spec(node.member.id)) {
        masters.retain(|node| topology.is_in_spec(node.member.id));
    }
    masters
}
