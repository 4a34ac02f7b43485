//! Waiting for replicas and disks: `WAIT`, `WAITAOF`, and the end of the process.

use std::time::Duration;

use slotwise_engine::Unblock;
use slotwise_engine::prelude::*;
use slotwise_runtime::{select, time};
use slotwise_types::Offset;

use crate::replication::Replication;

const DEMOTED: Error = Error::fixed(
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
);

pub(super) fn wait(cx: &mut Context, args: Args) -> Outcome {
    if cx.engine.status.is_replica() {
        return Err(Error::new(
            "WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a \
             replica is configured to be writable (which is not the default) writes to replicas are \
             just local and are not propagated.",
        ));
    }
    let (wanted, timeout) = (parse::integer(args[1])?, parse::timeout_millis(args[2])?);
    let (replicas, offset) = (&Replication::of(cx.engine).replicas, last_write(cx));
    let count = move || replicas.count(|replica| replica.has(offset));
    answer_when(cx, timeout, move || count() as i64 >= wanted, move |out| out.integer(count()))
}

pub(super) fn wait_for_disks(cx: &mut Context, args: Args) -> Outcome {
    let wanted_here = parse::integer_in(args[1], 0..=1)? == 1;
    let (wanted, timeout) = (parse::count(args[2])?, parse::timeout_millis(args[3])?);
    if cx.engine.status.is_replica() {
        return Err(Error::new(
            "WAITAOF cannot be used with replica instances. Please also note that writes to replicas \
             are just local and are not propagated.",
        ));
    }
    if wanted_here && !cx.config.appendonly {
        return Err(Error::new(
            "WAITAOF cannot be used when numlocal is set but appendonly is disabled.",
        ));
    }
    let (replication, offset) = (Replication::of(cx.engine), Some(last_write(cx)));
    let is_here = move || replication.persistence.aof.synced() >= offset;
    let count = move || replication.replicas.count(|replica| replica.progress().on_disk >= offset);
    let is_done = move || (is_here() || !wanted_here) && count() >= wanted;
    answer_when(cx, timeout, is_done, move |out| {
        out.array(2);
        out.flag(is_here());
        out.integer(count());
    })
}

/// A write from before a full sync may lie beyond the log.
fn last_write(cx: &Context) -> Offset {
    cx.client.last_write.min(cx.engine.log.end())
}

fn answer_when(
    cx: &mut Context,
    timeout: Option<Duration>,
    is_done: impl Fn() -> bool + Send + Sync + 'static,
    answer: impl Fn(&mut Reply) + Send + 'static,
) -> Outcome {
    if is_done() || !cx.may_wait() {
        answer(cx.out);
        return Ok(());
    }
    let (replication, aof) =
        (Replication::of(cx.engine), &Replication::of(cx.engine).persistence.aof);
    let (term, unblocked) = (replication.gate.term(), cx.client.handle.allow_unblock());
    replication.replicas.ask_for_acknowledgements();
    cx.defer(|mut out| async move {
        select! {
            biased;
            () = replication.gate.term_ended(term) => return Err(DEMOTED),
            () = replication.replicas.wait_until(&is_done) => {}
            () = aof.wait_until(&is_done) => {}
            () = time::sleep(timeout.unwrap_or(Duration::MAX)) => {}
            Ok(how) = unblocked => if how == Unblock::Error {
                return Err(Unblock::ERROR);
            },
        }
        answer(&mut out);
        Ok(out)
    })
}

/// For a master that is shutting down, and has paused its writes.
pub async fn let_replicas_catch_up(replication: &'static Replication, timeout: Duration) {
    let replicas = &replication.replicas;
    let lags = |replica: &crate::replicas::Replica| {
        replica.progress().applied.is_some_and(|applied| applied < replication.engine.log.end())
    };
    let caught_up =
        replicas.wait_until(|| replication.engine.status.is_replica() || replicas.count(lags) == 0);
    if time::timeout(timeout, caught_up).await.is_err() {
        tracing::warn!(
            "{} replicas did not catch up within shutdown-timeout",
            replicas.count(lags)
        );
    }
}
