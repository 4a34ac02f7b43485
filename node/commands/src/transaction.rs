//! `MULTI`, `EXEC` and `WATCH`.

use std::sync::Arc;

use slotwise_engine as engine;
use slotwise_engine::keyspace::Watcher;
use slotwise_engine::prelude::*;
use slotwise_engine::{Nesting, Queued, Transaction, Watched};
use slotwise_store::Entry;
use slotwise_types::Slot;

const CONTROL: Flags =
    Flags::NOSCRIPT.union(Flags::ANYTIME).union(Flags::FAST).union(Flags::ALLOW_BUSY);

#[rustfmt::skip]
pub const COMMANDS: Family = Family { group: "transactions", categories: Categories::TRANSACTION, commands: &[
    Command::new("discard", 1, discard, "Drops the queued commands.").flags(&[CONTROL, Flags::NOT_QUEUED]),
    Command::new("exec", 1, exec, "Runs the queued commands as one.")
        .flags(&[Flags::NOSCRIPT, Flags::ANYTIME, Flags::SKIP_SLOWLOG, Flags::NOT_QUEUED, Flags::RUNS_QUEUE]),
    Command::new("multi", 1, multi, "Starts to queue commands.").flags(&[CONTROL, Flags::NOT_QUEUED]),
    Command::new("unwatch", 1, unwatch, "Stops watching keys.").flags(&[CONTROL]),
    Command::new("watch", -2, watch, "Makes the next EXEC depend on these keys not changing.")
        .flags(&[CONTROL, Flags::NOT_QUEUED, Flags::KEEPS_ARGS]).keys(&[KeySpec::from(1, KeyFlags::RO)]),
]};

fn multi(cx: &mut Context, _: Args) -> Outcome {
    if cx.client.transaction.is_some() {
        return Err(Error::new("MULTI calls can not be nested"));
    }
    cx.client.transaction = Some(Transaction::default());
    cx.out.ok();
    Ok(())
}

fn discard(cx: &mut Context, args: Args) -> Outcome {
    cx.client.transaction.take().ok_or(Error::fixed("ERR DISCARD without MULTI"))?;
    unwatch(cx, args)
}

fn exec(cx: &mut Context, _: Args) -> Outcome {
    let transaction = cx.client.transaction.take().ok_or(Error::fixed("ERR EXEC without MULTI"))?;
    // The watched slots are held from before the check until the end.
    for watched in &cx.client.watched {
        cx.db.slot(watched.slot);
    }
    let expired =
        cx.client.watched.iter().any(|key| key.expiry.is_some_and(|expiry| expiry < cx.db.now()));
    let broken = expired || cx.client.handle.is_watch_broken();
    stop_watching(cx);
    if transaction.is_aborted() {
        return Err(Error::fixed("EXECABORT Transaction discarded because of previous errors."));
    }
    if broken {
        cx.out.null_array();
        return Ok(());
    }
    cx.out.array(transaction.len());
    for Queued { command, args } in transaction.commands() {
        cx.db.begin_queued(args);
        // An error is that command's reply, and the rest still run.
        args.with_args(|args| {
            match slotwise_engine::authorize(
                cx.engine,
                cx.client,
                command,
                args,
                Nesting::Transaction,
            ) {
                Ok(()) => drop(cx.call(command, args, Nesting::Transaction, None)),
                Err(error) => engine::report(cx.engine, cx.client, cx.out, &error),
            }
        });
    }
    Ok(())
}

fn watch(cx: &mut Context, args: Args) -> Outcome {
    if cx.client.transaction.is_some() {
        return Err(Error::new("WATCH inside MULTI is not allowed"));
    }
    for &key in &args[1..] {
        let (slot, expiry) = (Slot::of_key(key), cx.db.peek(key).and_then(Entry::expiry));
        let watchers = cx.db.slot(slot).interest_mut().watchers.entry(key.into()).or_default();
        if !watchers.iter().any(|watcher| watcher.is_for(cx.client.id())) {
            let watcher = Arc::new(Watcher::new(cx.client.handle.clone()));
            watchers.push(watcher.clone());
            cx.client.watched.push(Watched { key: key.into(), slot, expiry, watcher });
        }
    }
    cx.out.ok();
    Ok(())
}

fn unwatch(cx: &mut Context, _: Args) -> Outcome {
    stop_watching(cx);
    cx.out.ok();
    Ok(())
}

pub fn stop_watching(cx: &mut Context) {
    engine::unwatch_all(cx.engine, cx.client, Some(cx.db));
}
