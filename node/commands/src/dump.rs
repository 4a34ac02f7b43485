//! A key's value as bytes, and back.

use slotwise_engine::codec::{self, LoadError};
use slotwise_engine::prelude::*;
use slotwise_rdb::{Error as FormatError, KeyMeta};

const DANGEROUS: &[Categories] = &[Categories::DANGEROUS];
const TARGET: &[KeySpec] = &[KeySpec::at(1, KeyFlags::OVERWRITES)];

#[rustfmt::skip]
pub const COMMANDS: Family = Family { group: "generic", categories: Categories::KEYSPACE, commands: &[
    Command::new("dump", 2, dump, "Returns a key's value in RDB's form.")
        .flags(&[Flags::READONLY]).keys(&[KeySpec::at(1, KeyFlags::READS)]).tips(&["nondeterministic_output"]),
    Command::new("restore", -4, restore, "Makes a key from what DUMP returned.")
        .flags(&[Flags::GROWS]).acl(DANGEROUS).keys(TARGET),
    Command::new("restore-asking", -4, restore, "RESTORE into a slot that is being imported.")
        .flags(&[Flags::GROWS, Flags::ASKING]).acl(DANGEROUS).keys(TARGET),
]};

fn dump(cx: &mut Context, args: Args) -> Outcome {
    let mut reserved = cx.reserver().incremental();
    let Some(entry) = cx.db.get(args[1]) else {
        cx.out.null();
        return Ok(());
    };
    // The payload, and its copy in the reply.
    reserved.add(2 * entry.memory_usage())?;
    cx.out.bulk(codec::dump(entry.value(), cx.config).map_err(Error::new)?);
    Ok(())
}

#[derive(Default)]
struct RestoreOptions {
    replace: bool,
    absolute: bool,
    usage: KeyMeta,
}

impl RestoreOptions {
    fn parse(mut words: Args) -> Result<Self, Error> {
        let mut options = Self::default();
        let usage = &mut options.usage;
        loop {
            words = match words {
                [] => return Ok(options),
                [word, rest @ ..] if word.is("replace") => {
                    options.replace = true;
                    rest
                }
                [word, rest @ ..] if word.is("absttl") => {
                    options.absolute = true;
                    rest
                }
                [word, value, rest @ ..] if word.is("idletime") && usage.frequency.is_none() => {
                    let invalid = Error::fixed("ERR Invalid IDLETIME value, must be >= 0");
                    usage.idle_seconds = Some(parse::integer(value)?.try_into().or(Err(invalid))?);
                    rest
                }
                [word, value, rest @ ..] if word.is("freq") && usage.idle_seconds.is_none() => {
                    let invalid = Error::fixed("ERR Invalid FREQ value, must be >= 0 and <= 255");
                    usage.frequency = Some(parse::integer(value)?.try_into().or(Err(invalid))?);
                    rest
                }
                _ => return Err(Error::SYNTAX),
            };
        }
    }
}

fn restore(cx: &mut Context, args: Args) -> Outcome {
    let (key, payload, options) = (args[1], args[3], RestoreOptions::parse(&args[4..])?);
    if !options.replace && cx.db.get_for_write(key).is_some() {
        return Err(Error::fixed("BUSYKEY Target key name already exists."));
    }
    let now = cx.db.now();
    let expiry = match parse::integer(args[2])? {
        ..0 => return Err(Error::fixed("ERR Invalid TTL value, must be >= 0")),
        0 => None,
        time if options.absolute => Some(time as u64),
        millis => Some(millis.saturating_add_unsigned(now) as u64),
    };
    // The limits are for clients: what a master or the AOF has accepted must be accepted here.
    let restored = match cx.client.origin {
        slotwise_engine::clients::Origin::Socket => codec::restore(key, payload, expiry, cx.config),
        _ => codec::restore_trusted(key, payload, expiry, cx.config),
    };
    let entry = restored.map_err(refusal)?;
    cx.out.ok();

    if expiry.is_some_and(|time| time <= now) && cx.db.decides_expiry() {
        if cx.db.remove(key) {
            cx.db.changed(key, EventClass::GENERIC, "del");
            cx.db.propagate(&[b"DEL", key]);
        }
        return Ok(());
    }
    cx.db.put(entry);
    let usage = codec::loaded_usage(options.usage, cx.db.usage_tracking(), now);
    cx.db.peek(key).into_iter().for_each(|entry| entry.set_usage(usage));
    cx.db.changed(key, EventClass::GENERIC, "restore");
    if let Some(time) = expiry.filter(|_| !options.absolute) {
        let time = time.to_string();
        cx.db.propagate(&[&[args[0], key, time.as_bytes()], &args[3..], &[b"ABSTTL"]].concat());
    }
    Ok(())
}

fn refusal(error: LoadError) -> Error {
    match error {
        LoadError::Footer(_) => Error::fixed("ERR DUMP payload version or checksum are wrong"),
        LoadError::NoRoom { .. } => Error::coded(format!("OOM {error}")),
        LoadError::Format(FormatError::Refused(_) | FormatError::TooLong { .. })
        | LoadError::Expansion => Error::new(format_args!("Bad data format: {error}")),
        LoadError::Format(_) | LoadError::Value { .. } => Error::fixed("ERR Bad data format"),
    }
}
