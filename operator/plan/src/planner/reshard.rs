//! Balances the slots over the spec's masters, moving as few as possible.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use slotwise_types::{Slot, SlotSet};

use super::draft::Draft;
use super::masters::ShardMasters;
use super::topology::{ReachableNode, Topology};
use crate::{MemoryUsage, NodeAction, Reason, ShardIndex};

/// The most slots in one migration. It bounds what a crash undoes and what the source holds twice.
const MAX_BATCH_SLOTS: usize = 1024;
/// With an evicting policy, one migration moves at most 1/N of the target's `maxmemory`.
const CACHE_SHARE: u64 = 4;

/// How many slots each of the spec's shards should own. The remainder goes to those that own most
/// now, so that fewer slots move.
fn quotas(topology: &Topology) -> BTreeMap<ShardIndex, usize> {
    let masters = topology.desired.masters.max(1);
    let mut shards: Vec<_> = (0..masters).collect();
    shards.sort_by_cached_key(|&shard| Reverse(owned_by(topology, shard)));
    let (each, remainder) = (Slot::COUNT / shards.len(), Slot::COUNT % shards.len());
    let quota = |rank: usize| each + usize::from(rank < remainder);
    shards.into_iter().zip(0..).map(|(shard, rank)| (shard, quota(rank))).collect()
}

/// Counts only the shard's largest owner. Slots moved by hand can give it a second one, which has
/// to give up all of its slots.
fn owned_by(topology: &Topology, shard: ShardIndex) -> usize {
    topology.owners_in(shard).map(|id| topology.ownership.count(id)).max().unwrap_or(0)
}

/// The shards that are below their quota, and by how much.
fn shortfalls(topology: &Topology) -> BTreeMap<ShardIndex, usize> {
    let shortfall =
        |(shard, quota): (_, usize)| (shard, quota.saturating_sub(owned_by(topology, shard)));
    quotas(topology).into_iter().map(shortfall).filter(|(_, short)| *short > 0).collect()
}

pub fn slots_to_move(topology: &Topology) -> usize {
    let without_owner = topology.ownership.unowned.len() + topology.ownership.disputed.len();
    shortfalls(topology).values().sum::<usize>().saturating_sub(without_owner)
}

/// Divides slots that belong to no shard among the shards that are short.
pub fn distribute(topology: &Topology, slots: &SlotSet) -> BTreeMap<ShardIndex, SlotSet> {
    let mut left = slots.clone();
    let mut shares = BTreeMap::new();
    for (shard, short) in shortfalls(topology) {
        let share = left.lowest(short);
        left = left.difference(&share);
        if !share.is_empty() {
            shares.insert(shard, share);
        }
    }
    shares
}

struct Move<'a> {
    from: ReachableNode<'a>,
    to: ReachableNode<'a>,
    count: usize,
}

/// Returns whether slots are moving.
pub fn balance(topology: &Topology, shard_masters: &ShardMasters, draft: &mut Draft) -> bool {
    let remaining = slots_to_move(topology);
    let progress = format!("{remaining} slots are still to move");
    if topology.is_migrating() {
        draft.not_ready(Reason::Resharding, progress);
        return true;
    }
    if remaining == 0 {
        return false;
    }
    let Some(moves) = all_moves(topology, shard_masters) else {
        draft.not_ready(Reason::Joining, format!("{progress}, once every shard has a master"));
        return false;
    };
    if let Some(message) = overflow(topology, &moves) {
        draft.not_ready(Reason::ScaleInHeld, message);
        return false;
    }
    // Slots go only where they will have a second copy from the start.
    let has_replica = |master| topology.synced_replicas(master).next().is_some();
    let (ready, waiting): (Vec<_>, Vec<_>) = moves.into_iter().partition(|it| {
        !it.from.is_stopping()
            && !it.to.is_stopping()
            && (topology.desired.replicas_per_master == 0 || has_replica(it.to))
    });
    if let Some(first) = waiting.first().filter(|_| ready.is_empty()) {
        let message = format!("{progress}, once {} has a synced replica", first.to.name());
        draft.not_ready(Reason::SyncingReplicas, message);
        return false;
    }
    let failure = ready.iter().find_map(|it| it.from.view.migration_failure.as_ref());
    let retrying = failure.map(|why| format!("; the last attempt failed: {why}"));
    draft.not_ready(Reason::Resharding, progress + &retrying.unwrap_or_default());
    if topology.is_stable() {
        start(topology, &ready, draft);
    }
    true
}

/// Each node takes part in one migration at a time, which keeps it responsive.
fn start(topology: &Topology, moves: &[Move], draft: &mut Draft) {
    let mut busy = BTreeSet::new();
    for &Move { from, to, count } in moves {
        if busy.contains(&from.id()) || busy.contains(&to.id()) {
            continue;
        }
        busy.extend([from.id(), to.id()]);
        let count = count.min(batch_size(topology, from, to));
        let slots = topology.ownership.slots_of(from.id()).highest(count);
        draft.add_step(from, NodeAction::Migrate { slots, to: to.id() });
    }
}

/// Keys cannot be evicted while they arrive. A cache that is being drained refills its remaining
/// slots up to `maxmemory`, so a whole batch of those could evict all else and still not fit.
fn batch_size(topology: &Topology, from: ReachableNode, to: ReachableNode) -> usize {
    let (source, room) = (from.view.memory, to.view.memory.max / CACHE_SHARE);
    if source.evictable == 0 || room == 0 {
        return MAX_BATCH_SLOTS;
    }
    let slot_bytes = source.dataset / topology.ownership.count(from.id()).max(1) as u64;
    (room / slot_bytes.max(1)).clamp(1, MAX_BATCH_SLOTS as u64) as usize
}

/// Every move that the balance needs, or `None` while a master is missing.
fn all_moves<'a>(
    topology: &Topology<'a>,
    shard_masters: &ShardMasters<'a>,
) -> Option<Vec<Move<'a>>> {
    let quotas = quotas(topology);
    let mut sources = Vec::new();
    for (&id, owned) in &topology.ownership.owners {
        let node = topology.node(id)?;
        let is_shard_master =
            shard_masters.get(&node.shard()).is_some_and(|master| master.id() == id);
        let keeps = quotas.get(&node.shard()).copied().filter(|_| is_shard_master).unwrap_or(0);
        sources.push((node, owned.slots.len().saturating_sub(keeps)));
    }
    let mut targets = Vec::new();
    for (shard, short) in shortfalls(topology) {
        targets.push((*shard_masters.get(&shard)?, short));
    }
    // Pairing the greatest surplus with the greatest need gives the most pairs to run at once.
    let mut moves = Vec::new();
    let greatest = |(node, count): &&mut (ReachableNode, usize)| (*count, Reverse(node.member.id));
    while let (Some((from, surplus)), Some((to, short))) =
        (sources.iter_mut().max_by_key(greatest), targets.iter_mut().max_by_key(greatest))
    {
        let count = (*surplus).min(*short);
        if count == 0 {
            break;
        }
        *surplus -= count;
        *short -= count;
        moves.push(Move { from: *from, to: *to, count });
    }
    Some(moves)
}

/// A message if the data that cannot be evicted would not fit. The estimate assumes that a leaving
/// shard's data is spread evenly over its slots. It is made again before every batch, which
/// corrects for uneven data.
fn overflow(topology: &Topology, moves: &[Move]) -> Option<String> {
    let mut arriving: BTreeMap<ShardIndex, (ReachableNode, u64)> = BTreeMap::new();
    for Move { from, to, count } in moves.iter().filter(|it| topology.is_leaving(it.from.shard())) {
        let MemoryUsage { dataset, evictable, .. } = from.view.memory;
        let kept = if from.view.keys == 0 { 0 } else { dataset.saturating_sub(evictable) };
        let owned = topology.ownership.count(from.id()).max(1) as u64;
        let (_, bytes) = arriving.entry(to.shard()).or_insert((*to, 0));
        *bytes = bytes.saturating_add(kept.saturating_mul(*count as u64) / owned);
    }
    arriving.into_values().find_map(|(master, bytes)| {
        let memory = master.view.memory;
        let needed = memory.used.saturating_sub(memory.evictable).saturating_add(bytes);
        (bytes > 0 && memory.max > 0 && needed > memory.max).then(|| {
            format!(
                "The data would not fit in {} masters: {} would need {} MiB, and its maxmemory is \
                 {} MiB. Raise the memory limit, delete keys, or raise spec.replicas again",
                topology.desired.masters,
                master.name(),
                needed.div_ceil(1 << 20),
                memory.max >> 20,
            )
        })
    })
}
