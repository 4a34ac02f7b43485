//! Setting and reading keys' expiries.

use slotwise_engine::prelude::*;
use slotwise_store::{Entry, UnixMillis};

use self::TimeForm::{Millis, Seconds, UnixMilliseconds, UnixSeconds};

const WRITE: &[Flags] = &[Flags::WRITE, Flags::FAST];
const READ: &[Flags] = &[Flags::READONLY, Flags::FAST];
const UPDATES: &[KeySpec] = &[KeySpec::at(1, KeyFlags::UPDATES)];
const READS: &[KeySpec] = &[KeySpec::at(1, KeyFlags::READS)];
const VARIES: &[&str] = &["nondeterministic_output"];

#[rustfmt::skip]
pub const COMMANDS: Family = Family { group: "generic", categories: Categories::KEYSPACE, commands: &[
    Command::new("expire", -3, |cx, args| expire(cx, args, Seconds), "Makes a key expire in some seconds.").flags(WRITE).keys(UPDATES),
    Command::new("pexpire", -3, |cx, args| expire(cx, args, Millis), "Makes a key expire in some milliseconds.").flags(WRITE).keys(UPDATES),
    Command::new("expireat", -3, |cx, args| expire(cx, args, UnixSeconds), "Makes a key expire at a Unix time.").flags(WRITE).keys(UPDATES),
    Command::new("pexpireat", -3, |cx, args| expire(cx, args, UnixMilliseconds), "Makes a key expire at a Unix time in milliseconds.").flags(WRITE).keys(UPDATES),
    Command::new("persist", 2, persist, "Removes a key's expiry.").flags(WRITE).keys(UPDATES),
    Command::new("ttl", 2, |cx, args| ttl(cx, args, Seconds), "Returns the seconds that a key has left.").flags(READ).keys(READS).tips(VARIES),
    Command::new("pttl", 2, |cx, args| ttl(cx, args, Millis), "Returns the milliseconds that a key has left.").flags(READ).keys(READS).tips(VARIES),
    Command::new("expiretime", 2, |cx, args| ttl(cx, args, UnixSeconds), "Returns a key's expiry as a Unix time.").flags(READ).keys(READS),
    Command::new("pexpiretime", 2, |cx, args| ttl(cx, args, UnixMilliseconds), "Returns a key's expiry in Unix milliseconds.").flags(READ).keys(READS),
]};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeForm {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMilliseconds,
}

impl TimeForm {
    pub fn named(word: &[u8]) -> Option<Self> {
        let forms =
            [("ex", Seconds), ("px", Millis), ("exat", UnixSeconds), ("pxat", UnixMilliseconds)];
        forms.into_iter().find(|(name, _)| word.is(name)).map(|(_, form)| form)
    }

    fn unit_and_origin(self, now: UnixMillis) -> (u64, UnixMillis) {
        match self {
            Seconds => (1000, now),
            Millis => (1, now),
            UnixSeconds => (1000, 0),
            UnixMilliseconds => (1, 0),
        }
    }

    /// `None` if it overflows. Any time before 1970 is as past as 1970.
    pub fn deadline(self, time: i64, now: UnixMillis) -> Option<UnixMillis> {
        let (unit, origin) = self.unit_and_origin(now);
        Some(time.checked_mul(unit as i64)?.checked_add_unsigned(origin)?.max(0) as u64)
    }
}

pub fn invalid_time(cx: &Context) -> Error {
    Error::new(format_args!("invalid expire time in '{}' command", cx.command.name))
}

/// The key exists.
pub fn expire_at(cx: &mut Context, key: &[u8], deadline: UnixMillis) {
    if deadline <= cx.db.now() && cx.db.decides_expiry() {
        cx.db.remove(key);
        cx.db.changed(key, EventClass::GENERIC, "del");
        cx.db.propagate(&[b"DEL", key]);
    } else {
        cx.db.set_expiry(key, Some(deadline));
        cx.db.changed(key, EventClass::GENERIC, "expire");
        cx.db.propagate(&[b"PEXPIREAT", key, itoa::Buffer::new().format(deadline).as_bytes()]);
    }
}

/// Whether the key had an expiry.
pub fn make_lasting(cx: &mut Context, key: &[u8]) -> bool {
    let expiring = cx.db.get_for_write(key).and_then(Entry::expiry).is_some();
    if expiring {
        cx.db.set_expiry(key, None);
        cx.db.changed(key, EventClass::GENERIC, "persist");
        cx.db.propagate(&[b"PERSIST", key]);
    }
    expiring
}

fn expire(cx: &mut Context, args: Args, form: TimeForm) -> Outcome {
    const CONDITIONS: [&str; 4] = ["nx", "xx", "gt", "lt"];
    let (key, words) = (args[1], &args[3..]);
    if let Some(word) = words.iter().find(|word| !CONDITIONS.iter().any(|name| word.is(name))) {
        return Err(Error::new(format_args!("Unsupported option {}", parse::shown(word))));
    }
    let [nx, xx, gt, lt] = CONDITIONS.map(|name| words.iter().any(|word| word.is(name)));
    if nx && (xx || gt || lt) {
        return Err(Error::new("NX and XX, GT or LT options at the same time are not compatible"));
    }
    if gt && lt {
        return Err(Error::new("GT and LT options at the same time are not compatible"));
    }
    let deadline =
        form.deadline(parse::integer(args[2])?, cx.db.now()).ok_or_else(|| invalid_time(cx))?;
    let applies = match cx.db.get_for_write(key).map(Entry::expiry) {
        None => false,
        Some(None) => !xx && !gt,
        Some(Some(old)) => !nx && (!gt || deadline > old) && (!lt || deadline < old),
    };
    if applies {
        expire_at(cx, key, deadline);
    }
    cx.out.flag(applies);
    Ok(())
}

fn persist(cx: &mut Context, args: Args) -> Outcome {
    let was_expiring = make_lasting(cx, args[1]);
    cx.out.flag(was_expiring);
    Ok(())
}

fn ttl(cx: &mut Context, args: Args, form: TimeForm) -> Outcome {
    let (unit, origin) = form.unit_and_origin(cx.db.now());
    match cx.db.inspect(args[1]).map(Entry::expiry) {
        None => cx.out.integer(-2),
        Some(None) => cx.out.integer(-1),
        Some(Some(expiry)) => {
            cx.out.integer(expiry.saturating_sub(origin).saturating_add(unit / 2) / unit)
        }
    }
    Ok(())
}
