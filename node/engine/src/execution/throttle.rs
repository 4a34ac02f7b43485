//! Slows clients' writes while memory is short, and has large ones wait for memory.

use slotwise_memory as memory;
use slotwise_memory::{Charge, LARGE_STRING, MemoryNeed, Pressure, Purpose, Reservation};
use slotwise_resp::{Args, Budget};
use slotwise_runtime::task;
use slotwise_runtime::time::Instant;

use super::{Next, Requirements};
use crate::error::{Error, Outcome};
use crate::execution::{Client, Engine};
use crate::spec::Flags;
use crate::upkeep;

/// Commands that make the process larger, beyond their replies.
const GROWS: Flags = Flags::DENYOOM.union(Flags::MAY_REPLICATE).union(Flags::KEEPS_ARGS);

pub(super) enum Admission {
    Run(Reservation),
    Wait(Next),
}

#[inline]
pub(super) fn admit(
    engine: &'static Engine,
    client: &mut Client,
    needs: &Requirements,
) -> Result<Admission, Error> {
    let queues = client.transaction.is_some() && !needs.flags.contains(Flags::NOT_QUEUED);
    let grows = queues || needs.flags.intersects(GROWS);
    if memory::limit().is_none() || !(grows || needs.flags.contains(Flags::WRITE)) {
        return Ok(Admission::Run(Reservation::default()));
    }
    let size = match &client.transaction {
        Some(transaction) if needs.flags.contains(Flags::RUNS_QUEUE) => transaction.memory_usage(),
        _ => needs.args.iter().map(|word| word.len()).sum(),
    };
    // A large request holds its memory already, and running it is what frees that.
    let level = if grows && size < LARGE_STRING { Pressure::Short } else { Pressure::Full };
    if memory::pressure() >= level {
        if !engine.governor.is_stuck() {
            return Ok(Admission::Wait(Next::Contended(Box::pin(engine.governor.relief(level)))));
        }
        // Waiting has not helped. A write that only removes data may run, since that is the remedy.
        if grows {
            return Err(Error::MEMORY_LIMIT);
        }
    }
    if size < LARGE_STRING {
        return Ok(Admission::Run(Reservation::default()));
    }
    let need = copies(engine, client, needs, queues);
    match memory::reserve(need.bytes) {
        Some(reservation) => Ok(Admission::Run(reservation)),
        None if !grows => Ok(Admission::Run(Reservation::default())),
        None => wait_for_memory(engine, client, need)
            .map(Admission::Wait)
            .ok_or_else(|| Error::no_room(need.bytes)),
    }
}

/// About what these words take as members of a collection.
pub(super) fn stored_size(args: Args) -> usize {
    const PER_WORD: usize = 48;
    args.iter().map(|word| word.len() + PER_WORD).sum()
}

/// What running a large request allocates: its words as data, and again in the log.
#[cold]
fn copies(engine: &Engine, client: &Client, needs: &Requirements, queues: bool) -> MemoryNeed {
    const FRAMING: usize = 16;
    let (mut stored, mut unshared) = (0, 0);
    let mut add = |flags: Flags, args: Args, shared: usize| {
        let all = stored_size(args);
        unshared += args.iter().map(|word| word.len() + FRAMING).sum::<usize>() - shared;
        if flags.contains(Flags::ADOPTS_VALUES) {
            stored += all - shared;
        } else if flags.intersects(GROWS) {
            stored += all;
        }
    };
    match client.transaction.as_ref().filter(|_| needs.flags.contains(Flags::RUNS_QUEUE)) {
        Some(transaction) => transaction.commands().iter().for_each(|queued| {
            queued
                .args
                .with_args(|args| add(queued.command.flags, args, queued.args.shared_bytes()))
        }),
        None => {
            let shared = needs.args.iter().filter_map(|word| client.effects.loan_of(word));
            add(needs.flags, needs.args, shared.map(|word| word.len()).sum());
        }
    }
    if queues {
        return MemoryNeed::temporary(unshared);
    }
    // A key is copied even where its value is not.
    needs.for_each_key(client, |key, _| stored += key.len());
    let logged = if engine.log.is_active() { unshared } else { 0 };
    MemoryNeed {
        bytes: stored + logged,
        data: if needs.flags.contains(Flags::DENYOOM) { stored } else { 0 },
    }
}

/// For a request that has changed nothing. `None` if waiting is of no use, or has lasted too long.
#[cold]
pub(super) fn wait_for_memory(
    engine: &'static Engine,
    client: &mut Client,
    need: MemoryNeed,
) -> Option<Next> {
    let deadline =
        *client.memory_deadline.get_or_insert_with(|| Instant::now() + upkeep::MEMORY_WAIT_TIMEOUT);
    (Instant::now() < deadline && engine.can_meet(need, Pressure::Full)).then(|| {
        Next::Contended(Box::pin(async move {
            // The room may seem to be there at once, and the worker has other clients.
            task::yield_now().await;
            drop(engine.wait_for_memory(need, Pressure::Full, deadline).await)
        }))
    })
}

/// A script cannot wait, since it holds its slots.
#[inline]
pub(super) fn check_in_script(engine: &Engine, args: Args) -> Outcome {
    let copies = if engine.log.is_active() { 2 } else { 1 };
    let bytes = copies * args.iter().map(|word| word.len()).sum::<usize>();
    if bytes < LARGE_STRING && memory::pressure() < Pressure::Full {
        return Ok(());
    }
    memory::reserve(bytes).map(drop).ok_or(Error::MEMORY_LIMIT)
}

/// What a reply that is growing large draws on.
pub(super) fn reply_budget() -> Box<dyn Budget> {
    Box::new(ReplyBudget { step: Reservation::default(), charge: Charge::new(Purpose::Clients, 0) })
}

struct ReplyBudget {
    step: Reservation,
    charge: Charge,
}

impl Budget for ReplyBudget {
    fn grant(&mut self, bytes: usize) -> bool {
        // The last step is resident by now.
        self.step = Reservation::default();
        let Some(step) = memory::reserve(bytes) else { return false };
        self.step = step;
        self.charge.set(self.charge.bytes() + bytes);
        true
    }
}
