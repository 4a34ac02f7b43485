//! `OBJECT`.

use slotwise_engine::prelude::*;
use slotwise_resp::parse_integer;
use slotwise_store::{Entry, Tracking, ValueRef};

/// The longest string that Redis calls `embstr`.
const EMBEDDED: usize = 44;

fn describe(
    cx: &mut Context,
    args: Args,
    write: impl FnOnce(&mut Reply, &Entry) -> Outcome,
) -> Outcome {
    match cx.db.inspect(args[2]) {
        Some(entry) => write(cx.out, entry)?,
        None => cx.out.null(),
    }
    Ok(())
}

pub fn encoding(cx: &mut Context, args: Args) -> Outcome {
    describe(cx, args, |out, entry| {
        out.bulk(match entry.value() {
            ValueRef::String(text) if !entry.is_inline() || text.len() > EMBEDDED => "raw",
            ValueRef::String(text) => parse_integer(text).map_or("embstr", |_| "int"),
            ValueRef::List(list) => list.encoding(),
            ValueRef::Hash(hash) => hash.encoding(),
            ValueRef::Set(set) => set.encoding(),
            ValueRef::SortedSet(set) => set.encoding(),
            ValueRef::Stream(stream) => stream.encoding(),
        });
        Ok(())
    })
}

pub fn refcount(cx: &mut Context, args: Args) -> Outcome {
    describe(cx, args, |out, _| {
        out.integer(1);
        Ok(())
    })
}

pub fn idletime(cx: &mut Context, args: Args) -> Outcome {
    let (now, tracking) = (cx.db.now(), cx.db.usage_tracking());
    describe(cx, args, |out, entry| {
        if tracking != Tracking::Recency {
            return Err(Error::new("An LFU maxmemory policy is selected, idle time not tracked."));
        }
        out.integer(entry.usage().idle_seconds(now));
        Ok(())
    })
}

pub fn freq(cx: &mut Context, args: Args) -> Outcome {
    let (now, tracking) = (cx.db.now(), cx.db.usage_tracking());
    describe(cx, args, |out, entry| {
        let Tracking::Frequency { decay_minutes, .. } = tracking else {
            return Err(Error::new(
                "An LFU maxmemory policy is not selected, access frequency not tracked.",
            ));
        };
        out.integer(entry.usage().frequency(decay_minutes, now));
        Ok(())
    })
}
