//! The trimming options of `XADD` and `XTRIM`.

use slotwise_engine::clients::Origin;
use slotwise_engine::prelude::*;
use slotwise_store::types::{Stream, StreamLog, Trim, TrimPrecision};

use super::id;

#[derive(Default)]
pub struct TrimOptions {
    trim: Option<Trim>,
    is_approximate: bool,
    limit: Option<usize>,
}

impl TrimOptions {
    /// Reads the option that `args` starts with, and returns the rest; `None` if it is not ours.
    pub fn read<'a>(&mut self, args: Args<'a>) -> Result<Option<Args<'a>>, Error> {
        let [name, value, rest @ ..] = args else { return Ok(None) };
        if name.is("limit") {
            let limit = parse::integer(value)?.try_into();
            self.limit = Some(limit.or(Err(Error::fixed("ERR The LIMIT argument must be >= 0.")))?);
            return Ok(Some(rest));
        }
        if !name.is("maxlen") && !name.is("minid") {
            return Ok(None);
        }
        if self.trim.is_some() {
            return Err(Error::fixed(
                "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
            ));
        }
        let (threshold, rest) = match (*value, rest) {
            (b"~" | b"=", [threshold, rest @ ..]) => (threshold, rest),
            _ => (value, rest),
        };
        self.is_approximate = *value == b"~";
        self.trim = Some(if name.is("minid") {
            Trim::MinId(id::parse(threshold)?)
        } else {
            let max_len = parse::integer(threshold)?.try_into();
            Trim::MaxLen(max_len.or(Err(Error::fixed("ERR The MAXLEN argument must be >= 0.")))?)
        });
        Ok(Some(rest))
    }

    pub fn finish(self, cx: &Context) -> Result<Option<Trimming>, Error> {
        if self.trim.is_none() && self.limit.is_some_and(|limit| limit > 0) {
            return Err(Error::fixed(
                "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy",
            ));
        }
        // A Redis master turns `~` into `=`, and leaves the limit in.
        if self.limit.is_some() && !self.is_approximate && cx.client.origin == Origin::Socket {
            return Err(Error::fixed(
                "ERR syntax error, LIMIT cannot be used without the special ~ option",
            ));
        }
        let limit = match (self.limit, cx.config.stream_node_max_entries) {
            (Some(0), _) => usize::MAX,
            (Some(limit), _) => limit,
            (None, 0) => 10_000,
            (None, block_entries) => block_entries.saturating_mul(100).min(1_000_000),
        };
        let precision = if self.is_approximate {
            TrimPrecision::Approximate { limit }
        } else {
            TrimPrecision::Exact
        };
        Ok(self.trim.map(|trim| Trimming { trim, precision }))
    }
}

/// Whoever trims logs the length that is left: a replica's blocks may end elsewhere.
pub struct Trimming {
    trim: Trim,
    precision: TrimPrecision,
}

impl Trimming {
    /// Returns how many entries went.
    pub fn apply(self, log: &mut StreamLog) -> usize {
        log.trim(self.trim, self.precision)
    }
}

pub fn xtrim(cx: &mut Context, args: Args) -> Outcome {
    let (key, mut rest, mut options) = (args[1], &args[2..], TrimOptions::default());
    while !rest.is_empty() {
        rest = options.read(rest)?.ok_or(Error::SYNTAX)?;
    }
    let trimming = options.finish(cx)?;
    let trimming = trimming
        .ok_or(Error::fixed("ERR syntax error, XTRIM must be called with a trimming strategy"))?;
    let stream = cx.db.write::<Stream>(key)?;
    let (removed, len) =
        stream.map_or((0, 0), |stream| (trimming.apply(stream.log_mut()), stream.len()));
    if removed > 0 {
        cx.db.changed(key, EventClass::STREAM, "xtrim");
        cx.db.propagate(&[b"XTRIM", key, b"MAXLEN", itoa::Buffer::new().format(len).as_bytes()]);
    }
    cx.out.integer(removed);
    Ok(())
}
