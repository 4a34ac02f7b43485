//! What a client's request must hold before its handler starts, so that it never has to wait
//! halfway through.

use slotwise_log::Scope;
use slotwise_resp::Args;
use slotwise_types::Slot;

use super::Requirements;
use crate::execution::{Client, Engine};
use crate::keyspace::{Locks, Ticket};
use crate::parse;
use crate::spec::{CommandSpec, Flags};
use crate::threads::SlowWork;

pub(super) const SLOW: Flags =
    Flags::RUNS_LUA.union(Flags::WAITS_LOCKED).union(Flags::CHANGES_CLUSTER);

/// Takes what admission needs: the worker's permit for slow work, the node-wide lock, and the slot.
#[inline]
pub(super) fn lock_first(
    engine: &'static Engine,
    client: &Client,
    locks: &mut Locks,
    needs: &Requirements,
) -> Result<(), Ticket> {
    if needs.flags.intersects(SLOW)
        && let Some(permits) = engine.permits.get(client.worker)
    {
        let work = slow_work(needs.flags);
        locks.take_permit(&permits[work as usize], work == SlowWork::ClusterChange)?;
    }
    locks.acquire(needs.slot(), needs.wide)
}

/// Takes the other slots of a request that holds the node-wide lock. Only a script's undeclared
/// keys and `SORT`'s patterns cannot be known here.
pub(super) fn lock_rest(
    client: &Client,
    locks: &mut Locks,
    needs: &Requirements,
) -> Result<(), Ticket> {
    let mut outcome = Ok(());
    let mut take = |slot| {
        if outcome.is_ok() {
            outcome = locks.acquire_another(slot);
        }
    };
    if needs.scope == Scope::Many {
        needs.for_each_key(client, |key, _| take(Slot::of_key(key)));
    }
    let is_transaction = needs.flags.contains(Flags::RUNS_QUEUE);
    if is_transaction {
        client.watched.iter().for_each(|watched| take(watched.slot));
    }
    let mut needs_all = false;
    for_each_command(client, needs, |command, args| {
        if let Some(position) = command.slot_argument {
            parse::integer(args[position]).ok().and_then(Slot::new).into_iter().for_each(&mut take);
        } else if command.flags.contains(Flags::ROAMS) {
            // A transaction cannot start again, as `SCAN` alone does when it meets a busy slot.
            needs_all |= is_transaction;
        } else {
            needs_all |= command.flags.contains(Flags::WIDE);
        }
    });
    if needs_all {
        Slot::all().for_each(take);
    }
    outcome
}

/// The commands that the request runs now: none if it is only queued, and all queued for `EXEC`.
#[inline]
fn for_each_command(
    client: &Client,
    needs: &Requirements,
    mut found: impl FnMut(&CommandSpec, Args),
) {
    match &client.transaction {
        None => found(needs.command, needs.args),
        Some(transaction) if needs.flags.contains(Flags::RUNS_QUEUE) => {
            for queued in transaction.commands() {
                queued.args.with_args(|args| found(queued.command, args));
            }
        }
        Some(_) => {}
    }
}

/// A request takes one thread, and so one permit, however many of these flags it has.
fn slow_work(flags: Flags) -> SlowWork {
    if flags.contains(Flags::RUNS_LUA) {
        SlowWork::Script
    } else if flags.contains(Flags::WAITS_LOCKED) {
        SlowWork::Waiting
    } else {
        SlowWork::ClusterChange
    }
}
