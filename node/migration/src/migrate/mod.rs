//! `MIGRATE`: keys move to another server while their slot stays locked, so no client ever finds
//! one in both places or in neither. Only that slot waits for the network.

mod connections;

use std::time::Duration;

use crate::Migration;

pub use connections::ConnectionPool;
use connections::{Destination, MigrateError};
use slotwise_engine::prelude::*;
use slotwise_memory::{Charge, Purpose, Reservation};
use slotwise_resp::encode_request;
use slotwise_runtime::collections::HashSet;
use slotwise_runtime::task::off_worker;

const FIRST_OPTION: usize = 6;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
/// For a longer payload, the buffer of requests grows by no more than it must.
const LARGE_PAYLOAD: usize = 256 * 1024;
const KEY_FLAGS: KeyFlags = KeyFlags::READS_AND_DELETES;

pub const COMMANDS: Family = Family {
    group: "generic",
    categories: Categories::KEYSPACE.union(Categories::DANGEROUS),
    commands: &[Command::new("migrate", -6, migrate, "Moves or copies keys to another server.")
        .flags(&[Flags::WRITE, Flags::WAITS_LOCKED, Flags::MOVES_KEYS])
        .keys(&[
            KeySpec::at(3, KEY_FLAGS),
            KeySpec::after("KEYS", -2, KEY_FLAGS.union(KeyFlags::INCOMPLETE)).range(-1, 1, 0),
        ])
        .find_keys(|args, found| {
            let keys = MigrateOptions::parse(args).map_or(0..0, |options| options.keys);
            keys.for_each(|position| found(position, KEY_FLAGS));
        })
        .tips(&["nondeterministic_output"])
        .secret_from(FIRST_OPTION)],
};

struct MigrateOptions<'a> {
    copy: bool,
    replace: bool,
    /// The arguments of `AUTH`, if any.
    credentials: &'a [&'a [u8]],
    keys: std::ops::Range<usize>,
}

impl<'a> MigrateOptions<'a> {
    fn parse(args: Args<'a>) -> Result<Self, Error> {
        let mut rest = args.get(FIRST_OPTION..).ok_or(Error::SYNTAX)?;
        let mut options = Self { copy: false, replace: false, credentials: &[], keys: 3..4 };
        while let Some(word) = rest.split_off_first() {
            if word.is("copy") {
                options.copy = true;
            } else if word.is("replace") {
                options.replace = true;
            } else if word.is("auth") || word.is("auth2") {
                let words = if word.is("auth") { 1 } else { 2 };
                options.credentials = rest.split_off(..words).ok_or(Error::SYNTAX)?;
            } else if !word.is("keys") {
                return Err(Error::SYNTAX);
            } else if args[3].is_empty() {
                options.keys = args.len() - rest.len()..args.len();
                break;
            } else {
                return Err(Error::fixed(
                    "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
                ));
            }
        }
        Ok(options)
    }
}

fn migrate(cx: &mut Context, args: Args) -> Outcome {
    let options = MigrateOptions::parse(args)?;
    let timeout = match u64::try_from(parse::integer(args[5])?) {
        Ok(millis @ 1..) => Duration::from_millis(millis),
        _ => DEFAULT_TIMEOUT,
    };
    let destination = Destination {
        host: String::from_utf8_lossy(args[1]).into_owned(),
        port: parse::integer_or(args[2], 1..=65_535, "Invalid port")? as u16,
        database: parse::integer(args[4])?,
        credentials: options.credentials.iter().map(|word| word.to_vec()).collect(),
    };
    let room = reserve_for(cx, &args[options.keys.clone()])?;
    let mut charge = Charge::new(Purpose::Migration, 0);
    let (keys, requests) = restore_requests(cx, &args[options.keys], options.replace, &mut charge)?;
    drop(room);
    if keys.is_empty() {
        cx.out.simple("NOKEY");
        return Ok(());
    }

    let (migration, mut replies) = (Migration::of(cx.engine), Vec::new());
    let exchange = migration.connections.exchange(
        migration,
        destination,
        (&requests, keys.len()),
        timeout,
        &mut replies,
    );
    let ended = off_worker(|| migration.engine.workers.control().block_on(exchange));

    // Whatever became of the rest, a key that the target has confirmed lives there now.
    let confirmed = keys.iter().zip(&replies).filter(|(_, reply)| reply.is_ok());
    if !options.copy {
        delete(cx, confirmed.map(|(key, _)| *key));
    }
    let refusal = replies.into_iter().find_map(Result::err).map(MigrateError::Refused);
    refusal.map_or(ended, Err).map_err(|failure| Error::coded(failure.to_string()))?;
    cx.out.ok();
    Ok(())
}

fn reserve_for(cx: &mut Context, keys: &[&[u8]]) -> Result<Reservation, Error> {
    let (mut total, mut largest) = (0, 0);
    for key in keys {
        let bytes = cx.db.get_for_write(key).map_or(0, |entry| entry.memory_usage());
        (total, largest) = (total + bytes, bytes.max(largest));
    }
    // One payload at a time exists twice: by itself, and among the requests.
    cx.reserve(total + largest)
}

/// The keys that exist, each once, and a request for each.
fn restore_requests<'a>(
    cx: &mut Context,
    named: &[&'a [u8]],
    replace: bool,
    charge: &mut Charge,
) -> Result<(Vec<&'a [u8]>, Vec<u8>), Error> {
    let restore = if cx.config.cluster_enabled { "RESTORE-ASKING" } else { "RESTORE" };
    let (mut seen, mut keys, mut requests) = (HashSet::default(), Vec::new(), Vec::new());
    let now = cx.db.now();
    for &key in named.iter().filter(|&&key| seen.insert(key)) {
        // A writer's look removes an expired key, which would otherwise keep its slot from emptying.
        let Some(entry) = cx.db.get_for_write(key) else { continue };
        let ttl = entry.expiry().map_or(0, |expiry| expiry.saturating_sub(now).max(1)).to_string();
        // Charged ahead, since other clients would evict for it meanwhile.
        charge.set(requests.capacity() + 2 * entry.memory_usage());
        let payload = slotwise_engine::codec::dump(entry.value(), cx.config).map_err(Error::new)?;
        let request = [restore.as_bytes(), key, ttl.as_bytes(), &payload, b"REPLACE"];
        if payload.len() > LARGE_PAYLOAD {
            requests.reserve_exact(request.iter().map(|word| word.len() + 32).sum());
        }
        encode_request(&mut requests, &request[..4 + usize::from(replace)]);
        keys.push(key);
    }
    charge.set(requests.capacity());
    Ok((keys, requests))
}

fn delete<'a>(cx: &mut Context, keys: impl Iterator<Item = &'a [u8]>) {
    let mut record = vec![b"DEL".as_slice()];
    for key in keys {
        cx.db.remove(key);
        cx.db.changed(key, EventClass::GENERIC, "del");
        record.push(key);
    }
    if record.len() > 1 {
        cx.db.propagate(&record);
    }
}
