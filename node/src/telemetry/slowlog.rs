//! The slow log, and its command.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;

use crate::client::Origin;
use crate::engine::prelude::*;

const MAX_ARGS: usize = 32;
const MAX_ARG_LEN: usize = 128;
const ADMIN: &[Flags] = &[Flags::ADMIN, Flags::ANYTIME];

struct Record {
    id: u64,
    unix_seconds: u64,
    took: Duration,
    args: Vec<Vec<u8>>,
    peer: String,
    client_name: String,
}

#[derive(Default)]
pub struct Slowlog(Mutex<Records>);

#[derive(Default)]
struct Records {
    next_id: u64,
    newest_first: VecDeque<Record>,
}

impl Slowlog {
    pub const COMMANDS: Family = Family {
        group: "server",
        categories: Categories::empty(),
        commands: &[
            Command::container("slowlog", "Reads the log of slow commands."),
            Command::new("slowlog|get", -2, get, "Returns the newest slow commands.").flags(ADMIN),
            Command::new("slowlog|len", 2, len, "Counts the slow commands on record.").flags(ADMIN),
            Command::new("slowlog|reset", 2, reset, "Empties the slow log.").flags(ADMIN),
        ],
    };

    #[inline]
    pub fn consider(&self, cx: &Context, args: Args, took: Duration) {
        if cx.config.slowlog_log_slower_than.is_some_and(|threshold| took >= threshold)
            && !cx.command.flags.contains(Flags::SKIP_SLOWLOG)
            && cx.nesting != crate::engine::Nesting::Script
            && cx.client.origin != Origin::Replay
        {
            self.record(cx, args, took);
        }
    }

    pub fn count(&self) -> usize {
        self.0.lock().newest_first.len()
    }

    #[cold]
    fn record(&self, cx: &Context, args: Args, took: Duration) {
        let kept = if args.len() > MAX_ARGS { MAX_ARGS - 1 } else { args.len() };
        let mut shown: Vec<_> = cx.command.redacted(args).take(kept).map(shorten).collect();
        if kept < args.len() {
            shown.push(format!("... ({} more arguments)", args.len() - kept).into_bytes());
        }
        let handle = &cx.client.handle;
        let (peer, client_name) =
            (handle.endpoints.peer_text.clone(), handle.profile().name.clone());
        let mut records = self.0.lock();
        let (id, unix_seconds) = (records.next_id, cx.db.now() / 1000);
        records.next_id += 1;
        records.newest_first.push_front(Record {
            id,
            unix_seconds,
            took,
            args: shown,
            peer,
            client_name,
        });
        records.newest_first.truncate(cx.config.slowlog_max_len);
    }
}

fn shorten(arg: &[u8]) -> Vec<u8> {
    match arg.split_at_checked(MAX_ARG_LEN) {
        Some((start, rest @ [_, ..])) => {
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => arg.to_vec(),
    }
}

fn get(cx: &mut Context, args: Args) -> Outcome {
    let count = match args[2..] {
        [] => 10,
        [count] => {
            parse::integer_or(count, -1..=i64::MAX, "count should be greater than or equal to -1")?
        }
        _ => return Err(Error::SYNTAX),
    };
    let records = cx.node.slowlog.0.lock();
    let records = records.newest_first.iter().take(count.try_into().unwrap_or(usize::MAX));
    cx.out.array(records.len());
    for record in records {
        cx.out.array(6);
        cx.out.integer(record.id);
        cx.out.integer(record.unix_seconds);
        cx.out.integer(record.took.as_micros());
        cx.out.bulks(&record.args);
        cx.out.bulk(&record.peer);
        cx.out.bulk(&record.client_name);
    }
    Ok(())
}

fn len(cx: &mut Context, _: Args) -> Outcome {
    cx.out.integer(cx.node.slowlog.count());
    Ok(())
}

fn reset(cx: &mut Context, _: Args) -> Outcome {
    cx.node.slowlog.0.lock().newest_first.clear();
    cx.out.ok();
    Ok(())
}
