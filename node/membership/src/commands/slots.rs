//! The subcommands about slots and their keys.

use slotwise_cluster::{ClusterCommand, ClusterError, Role};
use slotwise_engine::prelude::*;
use slotwise_resp::parse_integer;
use slotwise_types::{NodeId, Slot, SlotSet};

use super::{membership_of, node_id};

pub fn key_slot(cx: &mut Context, args: Args) -> Outcome {
    membership_of(cx)?;
    cx.out.integer(Slot::of_key(args[2]).number());
    Ok(())
}

pub fn count_keys(cx: &mut Context, args: Args) -> Outcome {
    membership_of(cx)?;
    let slot = Slot::new(parse::integer(args[2])?).ok_or(Error::fixed("ERR Invalid slot"))?;
    let hidden = cx.engine.keyspace.summary(slot).is_hidden();
    cx.out.integer(if hidden { 0 } else { cx.db.visit(slot, |slot| slot.table.len()) });
    Ok(())
}

pub fn get_keys(cx: &mut Context, args: Args) -> Outcome {
    membership_of(cx)?;
    let (slot, most) = (parse::integer(args[2])?, parse::integer(args[3])?);
    let (Some(slot), Ok(most)) = (Slot::new(slot), usize::try_from(most)) else {
        return Err(Error::fixed("ERR Invalid slot or number of keys"));
    };
    let most = if cx.engine.keyspace.summary(slot).is_hidden() { 0 } else { most };
    let out = &mut *cx.out;
    cx.db.visit(slot, |slot| {
        out.array(slot.table.len().min(most));
        slot.table.iter().take(most).for_each(|entry| out.bulk(entry.key()));
    });
    Ok(())
}

pub fn listed(args: Args) -> Result<Vec<Slot>, Error> {
    args[2..].iter().map(|word| slot(word)).collect()
}

pub fn in_ranges(cx: &Context, args: Args) -> Result<Vec<Slot>, Error> {
    let (ranges, []) = args[2..].as_chunks() else { return Err(Error::arity(cx.command.name)) };
    let mut slots = Vec::new();
    for &[first, last] in ranges {
        let (first, last) = (slot(first)?, slot(last)?);
        if first > last {
            return Err(Error::new(format_args!(
                "start slot number {first} is greater than end slot number {last}"
            )));
        }
        // Beyond this a slot is repeated for certain, and the list will be refused for it.
        if slots.len() <= Slot::COUNT {
            slots.extend(SlotSet::range(first, last).iter());
        }
    }
    Ok(slots)
}

pub fn set_slot(cx: &mut Context, args: Args) -> Result<ClusterCommand, Error> {
    if matches!(membership_of(cx)?.view().role, Role::Replica { .. }) {
        return Err(Error::new(ClusterError::SetSlotOnReplica));
    }
    let slot = slot(args[2])?;
    // Locking the slot also waits for a write that was routed before this change.
    let slot_has_keys = !cx.db.slot(slot).table.is_empty();
    let peer = |word: &[u8]| {
        let unknown =
            |_| Error::new(format_args!("I don't know about node {}", parse::shown(word)));
        NodeId::from_hex(word).map_err(unknown)
    };
    Ok(match args[3..] {
        [action, node] if action.is("migrating") => {
            ClusterCommand::SetSlotMigrating { slot, target: peer(node)? }
        }
        [action, node] if action.is("importing") => {
            ClusterCommand::SetSlotImporting { slot, source: peer(node)? }
        }
        [action, node] if action.is("node") => {
            ClusterCommand::SetSlotNode { slot, owner: node_id(node)?, slot_has_keys }
        }
        [action] if action.is("stable") => ClusterCommand::SetSlotStable(slot),
        _ => {
            return Err(Error::fixed(
                "ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP",
            ));
        }
    })
}

fn slot(word: &[u8]) -> Result<Slot, Error> {
    parse_integer(word).and_then(Slot::new).ok_or(Error::fixed("ERR Invalid or out of range slot"))
}
