//! The `CLUSTER` subcommands of atomic migration, in Valkey 9's syntax.

use std::sync::Arc;

use slotwise_cluster::{ClusterError, Role, View};
use slotwise_engine::prelude::*;
use slotwise_membership::Membership;
use slotwise_runtime::random;
use slotwise_types::{NodeId, Slot, SlotSet, TransferId};

use super::job::{Direction, Job};
use super::{export, import, own_slots};
use crate::Migration;

const ADMIN: &[Flags] = &[Flags::ADMIN, Flags::NOSCRIPT, Flags::STALE, Flags::NO_ASYNC_LOADING];

#[rustfmt::skip]
pub const COMMANDS: Family = Family { group: "cluster", categories: Categories::empty(), commands: &[
    Command::new("cluster|cancelslotmigrations", 2, cancel, "Cancels this node's migrations that have not begun to hand over.").flags(ADMIN),
    Command::new("cluster|getslotmigrations", 2, list, "Lists running and recent migrations.")
        .flags(&[Flags::ADMIN, Flags::NOSCRIPT, Flags::ANYTIME]).tips(&["nondeterministic_output"]),
    Command::new("cluster|migrateslots", -4, migrate, "Moves slots to other masters, each job atomically.").flags(ADMIN),
    Command::new("cluster|syncslots", -3, sync, "Opens a migration's link. Only nodes send it.").flags(ADMIN).flags(&[Flags::NO_MULTI]),
]};

fn cluster(cx: &Context) -> Result<&'static Membership, Error> {
    Migration::of(cx.engine)
        .cluster
        .ok_or(Error::fixed("ERR This instance has cluster support disabled"))
}

fn migrate(cx: &mut Context, args: Args) -> Outcome {
    let (migration, cluster) = (Migration::of(cx.engine), cluster(cx)?);
    let view = cluster.view();
    if view.role != Role::Master {
        return Err(Error::new("Slot migration can only be used on master nodes."));
    }
    let (mut words, mut ranges, mut jobs) = (&args[2..], Vec::new(), Vec::new());
    while !words.is_empty() {
        let slots = slots(&mut words, &mut ranges)?;
        let [_, name, rest @ ..] = words else { return Err(Error::SYNTAX) };
        words = rest;
        check_slots(&view, &slots)?;
        let id = TransferId(random::bytes().map_err(Error::new)?);
        jobs.push(Job::new(id, Direction::Export, slots, view.myself, target(&view, name)?));
    }
    migration.jobs.add(&jobs).map_err(|rival| {
        let shared = jobs.iter().find_map(|job| job.slots.intersection(&rival.slots).first());
        Error::new(format_args!("I am already migrating slot {}.", shared.unwrap_or(Slot::FIRST)))
    })?;
    for job in jobs {
        migration.engine.workers.background().spawn(export::run(migration, cluster, job));
    }
    cx.out.ok();
    Ok(())
}

/// Reads `SLOTSRANGE first last…` up to `NODE`. `ranges` has those of the whole command.
fn slots(words: &mut Args, ranges: &mut Vec<(Slot, Slot)>) -> Result<SlotSet, Error> {
    let slot = |word: &[u8]| {
        let number = slotwise_resp::parse_integer(word);
        number.and_then(Slot::new).ok_or(Error::fixed("ERR Invalid or out of range slot"))
    };
    let end = words.iter().position(|word| word.is("node")).unwrap_or(words.len());
    let (numbers, rest) = match words.split_at(end) {
        ([keyword, numbers @ ..], rest) if keyword.is("slotsrange") => (numbers, rest),
        _ => return Err(Error::SYNTAX),
    };
    let (pairs @ [_, ..], []) = numbers.as_chunks::<2>() else {
        return Err(Error::new("No end slot for final slot range"));
    };
    let mut slots = SlotSet::new();
    for &[first, last] in pairs {
        let (first, last) = (slot(first)?, slot(last)?);
        if first > last {
            return Err(Error::new(format_args!(
                "Start slot number {first} is greater than end slot number {last}."
            )));
        }
        if let Some((start, end)) =
            ranges.iter().find(|(start, end)| first <= *end && *start <= last)
        {
            return Err(Error::new(format_args!(
                "Slot range {first}-{last} overlaps with previous range {start}-{end}."
            )));
        }
        ranges.push((first, last));
        slots = slots.union(&SlotSet::range(first, last));
    }
    *words = rest;
    Ok(slots)
}

fn check_slots(view: &View, slots: &SlotSet) -> Outcome {
    if !slots.is_subset(&own_slots(view)) {
        return Err(Error::new("Slots are not served by this node."));
    }
    if let Some(slot) = slots.intersection(&view.frozen).first() {
        return Err(Error::new(format_args!("I am already migrating slot {slot}.")));
    }
    match view.migrating.keys().find(|slot| slots.contains(**slot)) {
        Some(slot) => Err(Error::new(ClusterError::SlotOpen(*slot))),
        None => Ok(()),
    }
}

fn target(view: &View, name: &[u8]) -> Result<NodeId, Error> {
    let named = |problem| Error::new(format_args!("{problem} node name: {}", parse::shown(name)));
    let id = NodeId::from_hex(name).map_err(|_| named("Invalid"))?;
    let target = view.node(id).ok_or_else(|| named("Unknown"))?;
    if id == view.myself {
        return Err(Error::new("Target node can not be this node."));
    }
    if target.info.master.is_some() {
        return Err(Error::new("Target node is not a master."));
    }
    if !target.is_slotwise {
        return Err(Error::new(ClusterError::PeerLacksSupport(id)));
    }
    Ok(id)
}

fn list(cx: &mut Context, _: Args) -> Outcome {
    cluster(cx)?;
    Migration::of(cx.engine).jobs.describe(cx.out);
    Ok(())
}

fn cancel(cx: &mut Context, _: Args) -> Outcome {
    cluster(cx)?;
    let exports = Migration::of(cx.engine).jobs.running(Direction::Export);
    if exports.is_empty() {
        return Err(Error::new("No migrations ongoing"));
    }
    for job in exports {
        job.cancel("cancelled by CLUSTER CANCELSLOTMIGRATIONS");
    }
    cx.out.ok();
    Ok(())
}

/// `CLUSTER SYNCSLOTS job source target slots`.
fn sync(cx: &mut Context, args: Args) -> Outcome {
    let (migration, cluster) = (Migration::of(cx.engine), cluster(cx)?);
    let job = || -> Option<Arc<Job>> {
        let [_, _, id, source, target, slots] = args else { return None };
        let slots =
            str::from_utf8(slots).ok()?.parse().ok().filter(|slots: &SlotSet| !slots.is_empty())?;
        let [source, target] = [source, target].map(|name| NodeId::from_hex(name).ok());
        Some(Job::new(TransferId::from_hex(id).ok()?, Direction::Import, slots, source?, target?))
    };
    let job = job().ok_or(Error::new("Slots arrive atomically only from a Slotwise node"))?;
    let myself = cluster.view().myself;
    if job.target != myself || job.source == myself {
        return Err(Error::new(format_args!("This is node {myself}, not the migration's target")));
    }
    // In the background, so that the keys do not delay this worker's clients.
    cx.take_over(move |connection| async move {
        let _ = migration
            .engine
            .workers
            .background()
            .spawn(import::run(migration, cluster, job, connection))
            .await;
    })
}
