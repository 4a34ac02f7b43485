//! Saving on request. The work is another thread's, so not even `SAVE` holds up other clients.

use slotwise_engine::prelude::*;

use crate::{JobKind, Persistence, SnapshotJob};

const ADMIN: Flags = Flags::ADMIN.union(Flags::NOSCRIPT).union(Flags::NO_ASYNC_LOADING);

#[rustfmt::skip]
pub const COMMANDS: Family = Family { group: "server", categories: Categories::empty(), commands: &[
    Command::new("bgrewriteaof", 1, bgrewriteaof, "Gives the append-only file a new base, in the background.").flags(&[ADMIN]),
    Command::new("bgsave", -1, bgsave, "Saves a snapshot in the background.").flags(&[ADMIN]),
    Command::new("lastsave", 1, lastsave, "Returns the time of the last successful save.")
        .flags(&[Flags::ANYTIME, Flags::FAST]).acl(&[Categories::ADMIN, Categories::DANGEROUS]).tips(&["nondeterministic_output"]),
    Command::new("save", 1, save, "Saves a snapshot, and answers when it is on disk.").flags(&[ADMIN, Flags::NO_MULTI]),
]};

const ALREADY_SAVING: Error = Error::fixed("ERR Background save already in progress");

fn lastsave(cx: &mut Context, _: Args) -> Outcome {
    cx.out.integer(Persistence::of(cx.engine).jobs.last_save());
    Ok(())
}

fn save(cx: &mut Context, _: Args) -> Outcome {
    let persistence = Persistence::of(cx.engine);
    let jobs = &persistence.jobs;
    if jobs.running() == Some(JobKind::Save) {
        return Err(ALREADY_SAVING);
    }
    cx.defer(|mut out| async move {
        let saving = persistence
            .engine
            .workers
            .run_job(move || persistence.run_job(&mut jobs.claim(JobKind::Save)));
        saving.await.map_err(Error::new)?.map_err(Error::new)?;
        out.ok();
        Ok(out)
    })
}

fn bgsave(cx: &mut Context, args: Args) -> Outcome {
    let may_schedule = match args {
        [_] => false,
        [_, word] if word.is("schedule") => true,
        _ => return Err(Error::SYNTAX),
    };
    let jobs = &Persistence::of(cx.engine).jobs;
    match jobs.try_claim(JobKind::Save) {
        Err(JobKind::Save) => Err(ALREADY_SAVING),
        Ok(job) if cx.may_wait() => start(cx, job, "Background saving started"),
        Err(JobKind::Rewrite) if cx.may_wait() && !may_schedule => Err(Error::fixed(
            "ERR Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE \
             SCHEDULE in order to schedule a BGSAVE whenever possible.",
        )),
        _ => {
            jobs.schedule(JobKind::Save);
            cx.out.simple("Background saving scheduled");
            Ok(())
        }
    }
}

fn bgrewriteaof(cx: &mut Context, _: Args) -> Outcome {
    let jobs = &Persistence::of(cx.engine).jobs;
    match jobs.try_claim(JobKind::Rewrite) {
        Err(JobKind::Rewrite) => {
            Err(Error::fixed("ERR Background append only file rewriting already in progress"))
        }
        Ok(job) if cx.may_wait() => start(cx, job, "Background append only file rewriting started"),
        _ => {
            jobs.schedule(JobKind::Rewrite);
            cx.out.simple("Background append only file rewriting scheduled");
            Ok(())
        }
    }
}

/// Answers once the snapshot is taken, so that the client's next write is not in it.
fn start(cx: &mut Context, job: SnapshotJob, reply: &'static str) -> Outcome {
    let taken = Persistence::of(cx.engine).spawn_job(job).map_err(Error::new)?;
    cx.defer(|mut out| async move {
        taken
            .await
            .map_err(|_| Error::fixed("ERR The background job could not start. Check logs."))?;
        out.simple(reply);
        Ok(out)
    })
}
