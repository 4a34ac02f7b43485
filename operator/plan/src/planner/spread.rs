//! Keeps masters spread over zones, so that losing one zone leaves a majority that can elect.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use super::draft::Draft;
use super::topology::{Live, Topology};
use crate::Reason;

/// A node that has only just come back may fail again, and should not be made master yet.
const PROBATION: Duration = Duration::from_secs(10);

/// A shard's master, and the nodes that could take its place.
pub struct Seat<'a> {
    pub holder: Live<'a>,
    pub alternatives: Vec<Live<'a>>,
}

pub fn even_out(topology: &Topology, draft: &mut Draft) -> bool {
    let seats = |min_uptime: Duration| -> Vec<Seat> {
        let masters = (0..topology.desired.masters).filter_map(|shard| topology.main_owner(shard));
        let fit = |node: &Live| {
            topology.is_in_spec(node.member.id)
                && !node.process.host_cordoned
                && node.view.uptime >= min_uptime
        };
        let seat = |holder| Seat {
            holder,
            alternatives: topology.synced_replicas(holder).filter(fit).collect(),
        };
        masters.map(seat).collect()
    };
    let proven = seats(PROBATION);
    if let Some((index, replica)) = next_move(&proven).filter(|_| topology.is_at_rest()) {
        let purpose = "to spread the masters over zones";
        draft.hand_over(proven[index].holder, replica, Reason::SpreadingMasters, purpose);
    } else if let Some((_, replica)) = next_move(&seats(Duration::ZERO)) {
        let message = format!("{} is about to take over, to spread the masters", replica.name());
        draft.not_ready(Reason::SpreadingMasters, message);
    } else {
        return false;
    }
    true
}

/// A change of holder that leads towards the most even spread, or `None` once that is reached.
///
/// A crowded zone may have no replica in a sparse one. So this finds the shortest chain of moves
/// between the two and returns its last, which never crowds a zone and shortens the chain.
pub fn next_move<'a>(seats: &[Seat<'a>]) -> Option<(usize, Live<'a>)> {
    let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
    for seat in seats {
        *counts.entry(seat.holder.failure_domain()).or_default() += 1;
    }
    let chain_from = |crowded: &'a str, crowd: usize| {
        let mut reached = BTreeSet::from([crowded]);
        let mut queue = VecDeque::from([(crowded, 1)]);
        while let Some((zone, length)) = queue.pop_front() {
            let here =
                seats.iter().enumerate().filter(|(_, it)| it.holder.failure_domain() == zone);
            for (index, seat) in here {
                for &node in &seat.alternatives {
                    let next = node.failure_domain();
                    if counts.get(next).copied().unwrap_or(0) + 2 <= crowd {
                        return Some(((Reverse(crowd), length), index, node));
                    }
                    if reached.insert(next) {
                        queue.push_back((next, length + 1));
                    }
                }
            }
        }
        None
    };
    let chains = counts.iter().filter_map(|(zone, crowd)| chain_from(zone, *crowd));
    chains.min_by_key(|(rank, ..)| *rank).map(|(_, index, node)| (index, node))
}

/// Of several replicas that could take over, the one that leaves the masters best spread.
pub fn best_successor<'a>(
    topology: &Topology<'a>,
    replicas: impl Iterator<Item = Live<'a>>,
) -> Option<Live<'a>> {
    replicas.min_by_key(|replica| {
        let masters = topology.ownership.owners.keys().filter_map(|id| topology.node(*id));
        let neighbours = masters.filter(|master| {
            master.shard() != replica.shard() && master.failure_domain() == replica.failure_domain()
        });
        (!topology.is_in_spec(replica.member.id), replica.process.host_cordoned, neighbours.count())
    })
}
