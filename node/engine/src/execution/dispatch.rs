//! One request from start to end.

use slotwise_memory::Reservation;
use slotwise_resp::{Args, Mark, Reply};

use super::admission::{self, Requirements};
use super::throttle::{self, Admission};
use super::{Context, Db, Next, Request, blocking, locking};
use crate::clients::{Nesting, Origin};
use crate::clock;
use crate::error::Error;
use crate::execution::{Client, Engine, Replies};
use crate::keyspace::Ticket;
use crate::spec::{CommandSpec, Flags};

/// Runs a client's request, which has at least one word, and writes its reply.
#[inline]
pub fn execute(
    engine: &'static Engine,
    client: &mut Client,
    out: &mut Reply,
    request: Request,
) -> Next {
    let mark = out.mark();
    client.effects.share_words(request.large);
    let next = run(engine, client, out, request.args);
    client.effects.forget_words();
    if !matches!(next, Next::Contended(_) | Next::Paused(_)) {
        finish(client, out, mark);
    }
    next
}

/// Answers a request that was dropped as it arrived, for lack of memory.
#[cold]
pub fn refuse_too_large(engine: &'static Engine, client: &mut Client, out: &mut Reply) -> Next {
    let mark = out.mark();
    client.last_command = None;
    refuse(engine, client, out, Error::REQUEST_TOO_LARGE);
    finish(client, out, mark);
    Next::Continue
}

/// Ends what lasts for one request. Its reply starts at `mark`.
#[inline]
fn finish(client: &mut Client, out: &mut Reply, mark: Mark) {
    client.memory_deadline = None;
    if client.replies != Replies::On {
        // Confirmations of subscriptions are messages, which `CLIENT REPLY` does not silence.
        let pushes =
            |command: &CommandSpec| command.flags.contains(Flags::SUBSCRIBER | Flags::PUBSUB);
        if !client.last_command.is_some_and(pushes) {
            out.rewind(mark);
        }
        client.replies = match client.replies {
            Replies::SkipNext => Replies::Skipping,
            Replies::Skipping => Replies::On,
            lasting => lasting,
        };
    }
    if client.transaction.is_none() && (client.asking || client.caching.is_some()) {
        let last = client.last_command.map_or(Flags::empty(), |command| command.flags);
        client.asking &= last.contains(Flags::SETS_ASKING);
        if let Some(caching) = &mut client.caching
            && !last.contains(Flags::SETS_CACHING)
        {
            caching.exception = false;
        }
    }
}

#[inline]
pub(super) fn run(
    engine: &'static Engine,
    client: &mut Client,
    out: &mut Reply,
    args: Args,
) -> Next {
    let table = if client.origin == Origin::Socket { &engine.commands } else { engine.table() };
    let found = table.find(args);
    client.last_command = found.as_ref().ok().copied();
    let next = found.and_then(|command| admit_and_call(engine, client, out, command, args));
    next.unwrap_or_else(|error| {
        refuse(engine, client, out, error);
        if is_http(args) { Next::Close } else { Next::Continue }
    })
}

#[inline]
fn admit_and_call(
    engine: &'static Engine,
    client: &mut Client,
    out: &mut Reply,
    command: &'static CommandSpec,
    args: Args,
) -> Result<Next, Error> {
    let ticket = client.ticket.take();
    if client.origin == Origin::Replay && command.flags.contains(Flags::NOT_REPLAYED) {
        return Ok(Next::Continue);
    }
    if !command.accepts(args.len()) {
        return Err(Error::arity(command.name));
    }
    let config = engine.config.load();
    let is_checked = client.origin == Origin::Socket;
    let needs = Requirements::of(engine, client, command, args);
    let mut reservation = Reservation::default();
    if is_checked {
        admission::before_locking(engine, &config, client, out.protocol, &needs)?;
        reservation = match throttle::admit(engine, client, &needs)? {
            Admission::Run(reservation) => reservation,
            Admission::Wait(next) => return Ok(next),
        };
        // A key evicted to make room is announced before the reply that may depend on it.
        if client.caching.is_some()
            && client.replies == Replies::On
            && !command.flags.contains(Flags::SETS_REPLY_MODE)
        {
            client.handle.collect_pushes(out);
        }
    }

    let started = clock::since_epoch();
    let mut db = Db::for_client(engine, &config, client, clock::millis(started), ticket);
    if !is_checked {
        db.locks.acquire_blocking(needs.slot(), needs.wide);
    } else if let Err(ticket) = locking::lock_first(engine, client, &mut db.locks, &needs) {
        return Ok(wait_for_turn(engine, client, &needs, ticket));
    }
    // A node that was demoted during an import would no longer log it.
    if client.origin == Origin::Import && engine.status.is_replica() {
        return Err(Error::READ_ONLY);
    }
    if is_checked
        && let Some(pause) = admission::under_lock(engine, &config, client, &mut db, &needs)?
    {
        return Ok(Next::Paused(pause));
    }
    if let Some(transaction) = &mut client.transaction
        && !command.flags.contains(Flags::NOT_QUEUED)
    {
        transaction.queue(&needs, &client.effects);
        out.simple("QUEUED");
        return Ok(Next::Continue);
    }

    if is_checked
        && needs.wide
        && let Err(ticket) = locking::lock_rest(client, &mut db.locks, &needs)
    {
        return Ok(wait_for_turn(engine, client, &needs, ticket));
    }
    if is_checked && command.flags.contains(Flags::ROAMS) {
        db.locks.make_repeatable();
    } else {
        db.locks.stop_waiting();
    }

    debug_assert!(db.effects.is_empty(), "admission changed the data");
    let mark = out.mark();
    let mut next = Next::Continue;
    std::mem::swap(&mut db.effects, &mut client.effects);
    db.prepaid = 2 * reservation.bytes();
    let nesting = Nesting::None;
    let mut cx = Context {
        engine,
        config: &config,
        command,
        client,
        db: &mut db,
        out,
        nesting,
        next: &mut next,
    };
    // Its error is in the reply already.
    let _ = cx.run_measured(args, started);
    if client.origin != Origin::Master || (client.transaction.is_none() && client.failure.is_none())
    {
        db.commit();
    }
    std::mem::swap(&mut db.effects, &mut client.effects);
    client.expiries_added = client.expiries_added.saturating_add(db.expiries_added);
    client.last_write = client.last_write.max(db.logged());
    let seen = db.last_seen();
    client.last_seen = client.last_seen.max(seen);
    let is_keyless =
        needs.slot().is_none() && needs.flags.intersects(Flags::READONLY | Flags::WRITE);
    if db.locks.must_repeat() {
        // Its reply is dropped, and it must not wait for replicas with its place in a queue.
    } else if is_keyless || db.saw_every_slot {
        // `SCAN` and its like keep no slot, and may have seen any.
        client.required.add(engine.log.end(), db.logged());
    } else if db.first_slot().is_some() && !needs.flags.contains(Flags::ADMIN) {
        // `CLUSTER` looks into slots too, and must be able to repair a shard whose replies wait.
        client.required.add(seen, db.logged());
    }

    if let Some(ticket) = db.locks.ticket_to_repeat() {
        out.rewind(mark);
        next = wait_for_turn(engine, client, &needs, ticket);
    } else if let Next::WantsKeys(block) = next {
        next = Next::Blocked(Box::new(blocking::enlist(
            engine,
            &mut db,
            client,
            out.protocol,
            &needs,
            *block,
        )));
    }
    if !db.ready.is_empty() {
        db.prepaid = 0;
        blocking::serve(engine, &config, &mut db);
    }
    client.has_logged |= db.logged() > 0;
    Ok(next)
}

/// The wait also ends when a script has run for so long that the request is to be answered `BUSY`.
#[cold]
fn wait_for_turn(
    engine: &'static Engine,
    client: &mut Client,
    needs: &Requirements,
    ticket: Ticket,
) -> Next {
    let allows_busy = needs.flags.contains(Flags::ALLOW_BUSY);
    let turn = ticket.turn(move || !allows_busy && engine.status.check_not_busy().is_err());
    client.ticket = Some(ticket);
    Next::Contended(Box::pin(turn))
}

/// Answers a request that never reached its handler. A transaction cannot go on without it.
#[cold]
fn refuse(engine: &'static Engine, client: &mut Client, out: &mut Reply, mut error: Error) {
    if let Some(command) = client.last_command {
        client.stats.record_rejection(command);
    }
    if let Some(transaction) = &mut client.transaction {
        transaction.abort();
        if client.last_command.is_some_and(|command| command.flags.contains(Flags::RUNS_QUEUE)) {
            client.transaction = None;
            super::unwatch_all(engine, client, None);
            // Cluster clients must still recognise a redirection.
            if !matches!(error.code(), "MOVED" | "ASK" | "TRYAGAIN" | "CROSSSLOT" | "CLUSTERDOWN") {
                let cause = error.text().strip_prefix("ERR ").unwrap_or(error.text());
                error =
                    Error::coded(format!("EXECABORT Transaction discarded because of: {cause}"));
            }
        }
    }
    report(engine, client, out, &error);
}

/// Writes an error reply, and counts it.
#[cold]
pub fn report(engine: &Engine, client: &mut Client, out: &mut Reply, error: &Error) {
    out.error(error.text());
    engine.stats.record_error(client.stats, error.code());
    if client.origin != Origin::Socket {
        client.failure.get_or_insert_with(|| error.clone());
    }
}

/// A web page can make a browser send an HTTP request with commands in its body. These words are
/// not rows of the table, since `COMMAND` must not list them.
fn is_http(args: Args) -> bool {
    use crate::parse::Keyword;
    args.first().is_some_and(|word| word.is("post") || word.is("host:"))
}
