//! `FLUSHALL` and `FLUSHDB`, which may also replace the snapshot.

use slotwise_engine::clients::Origin;
use slotwise_engine::prelude::*;
use slotwise_types::Slot;

use crate::{JobKind, Persistence};

const FLUSHES: &[Flags] = &[Flags::WRITE, Flags::WIDE];
const DANGEROUS: &[Categories] = &[Categories::DANGEROUS];
const EVERYWHERE: &[&str] = &["request_policy:all_shards", "response_policy:all_succeeded"];

#[rustfmt::skip]
pub const FLUSH_COMMANDS: Family = Family { group: "generic", categories: Categories::KEYSPACE, commands: &[
    Command::new("flushall", -1, |cx, args| flush(cx, args, true), "Removes all of this node's keys.").flags(FLUSHES).acl(DANGEROUS).tips(EVERYWHERE),
    Command::new("flushdb", -1, |cx, args| flush(cx, args, false), "Removes all of this node's keys.").flags(FLUSHES).acl(DANGEROUS).tips(EVERYWHERE),
]};

fn flush(cx: &mut Context, args: Args, replaces_snapshot: bool) -> Outcome {
    let waits = match args[1..] {
        [] => true,
        [mode] if mode.is("sync") || mode.is("async") => mode.is("sync"),
        _ => return Err(Error::SYNTAX),
    };
    if cx.client.origin == Origin::Socket {
        cx.engine.hooks().before_flush()?;
    }
    let old = cx.db.clear(Slot::all());
    let keys = old.iter().map(|slot| slot.len()).sum();
    let (engine, persistence) = (cx.engine, Persistence::of(cx.engine));
    let jobs = &persistence.jobs;
    // As in Redis, so that a crash does not bring the keys back from the last snapshot.
    let saves =
        replaces_snapshot && !cx.config.save.is_empty() && cx.client.origin != Origin::Replay;
    if saves {
        jobs.cancel(JobKind::Save);
    }
    if !(waits && cx.may_wait()) {
        if saves {
            jobs.schedule(JobKind::Save);
        }
        engine.lazy_free.free(old, keys);
        cx.out.ok();
        return Ok(());
    }
    // The memory is free when the reply comes, yet no other client waits for that.
    let freeing = engine.workers.run_job(move || {
        drop(old);
        if saves {
            // The keys are gone either way. A failure is logged, and refuses the next write.
            let _ = persistence.run_job(&mut jobs.claim(JobKind::Save));
        }
    });
    cx.defer(|mut out| async {
        freeing.await.map_err(Error::new)?;
        out.ok();
        Ok(out)
    })
}
