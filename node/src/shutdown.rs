//! Ending the process, on a signal or on `SHUTDOWN`.

use std::time::Duration;

use slotwise_config::ShutdownFlags;
use slotwise_engine::prelude::*;
use slotwise_runtime::process::{self, Signal, SignalKind, signal};
use slotwise_runtime::time::{self, Instant};
use slotwise_runtime::{fs, select, task};

use crate::node::Node;

/// The share of `shutdown-timeout` for the handover and the replicas. The rest is for the files.
const SHARE_FOR_WAITING: f64 = 0.8;
const BUSY_CHECK_INTERVAL: Duration = Duration::from_millis(100);
const MIN_TIME_FOR_FILES: Duration = Duration::from_secs(1);

pub const COMMANDS: Family = Family {
    group: "server",
    categories: Categories::empty(),
    commands: &[Command::new("shutdown", -1, shutdown, "Hands over, saves, and stops the node.")
        .flags(&[
            Flags::ADMIN,
            Flags::NOSCRIPT,
            Flags::ANYTIME,
            Flags::NO_MULTI,
            Flags::ALLOW_BUSY,
        ])],
};

pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    pub fn listen() -> std::io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    pub async fn handle(mut self, node: &'static Node) {
        loop {
            let (name, flags) = select! {
                _ = self.terminate.recv() => ("SIGTERM", node.engine.config.load().shutdown_on_sigterm),
                _ = self.interrupt.recv() => ("SIGINT", node.engine.config.load().shutdown_on_sigint),
            };
            tracing::info!("Received {name}");
            node.engine.workers.control().spawn(stop(node, flags));
        }
    }
}

/// Returns only if the node must go on running: it was told to, or its data could not be saved.
async fn stop(node: &'static Node, flags: ShutdownFlags) {
    node.shutdowns.track(try_to_stop(node, flags)).await;
}

async fn try_to_stop(node: &'static Node, flags: ShutdownFlags) {
    let (began, limit) = (Instant::now(), node.engine.config.load().shutdown_timeout);
    let left_of = |time: Duration| time.saturating_sub(began.elapsed());

    let waiting = limit.mul_f64(SHARE_FOR_WAITING);
    let is_graceful = !flags.contains(ShutdownFlags::NOW);
    let leaving = node.membership.as_ref().filter(|_| is_graceful);
    if let Some(membership) = leaving {
        membership.hand_over(waiting).await;
    }
    let _paused = node.engine.pause.writes();
    let catching_up =
        slotwise_replication::let_replicas_catch_up(node.replication, left_of(waiting));
    if leaving.is_some() {
        catching_up.await;
    } else if is_graceful && node.shutdowns.is_aborted_during(catching_up).await {
        return tracing::warn!("Not stopping. A client aborted the shutdown");
    }

    // A master's snapshot may be the only copy, so only a replica's files are given up on.
    let must_stop = leaving.is_some() || flags.contains(ShutdownFlags::FORCE);
    let may_abandon_files = must_stop && node.engine.status.is_replica();
    let time =
        if may_abandon_files { left_of(limit).max(MIN_TIME_FOR_FILES) } else { Duration::MAX };
    let saving = async {
        // Replication may be loading a snapshot, or waiting behind a script that never ends.
        let suspended = select! {
            biased;
            suspended = node.replication.suspend() => Some(suspended),
            () = script_is_busy(node), if flags.contains(ShutdownFlags::NOSAVE) => None,
        };
        (bring_files_up_to_date(node, flags).await, suspended)
    };
    let (saved, _suspended) = match time::timeout(time, saving).await {
        Ok((saved, suspended)) => (saved, suspended),
        Err(_) => (Err("shutdown-timeout has passed".into()), None),
    };
    match saved {
        Ok(()) => exit(node, 0),
        // A node that has told the cluster that it is stopping takes no write again.
        Err(problem) if must_stop => {
            tracing::warn!("Stopping anyway. The data could not be saved: {problem}");
            exit(node, i32::from(!flags.contains(ShutdownFlags::FORCE)))
        }
        Err(problem) => tracing::warn!("Not stopping. The data could not be saved: {problem}"),
    }
}

async fn script_is_busy(node: &Node) {
    while node.engine.status.check_not_busy().is_ok() {
        time::sleep(BUSY_CHECK_INTERVAL).await;
    }
}

async fn bring_files_up_to_date(node: &'static Node, flags: ShutdownFlags) -> Result<(), String> {
    let by_default =
        !node.engine.config.load().save.is_empty() && !flags.contains(ShutdownFlags::NOSAVE);
    let save = by_default || flags.contains(ShutdownFlags::SAVE);
    let saving = task::spawn_blocking(move || {
        node.persistence.shut_down(save, || node.replication.is_intact())
    });
    saving.await.unwrap_or_else(|error| Err(error.to_string()))
}

fn exit(node: &Node, status: i32) -> ! {
    let config = node.engine.config.load();
    for path in config.pidfile.iter().chain(&config.unixsocket) {
        // A file left behind is replaced at the next start.
        let _ = fs::remove_file(config.in_dir(path));
    }
    tracing::info!("Slotwise has stopped");
    process::exit(status)
}

fn shutdown(cx: &mut Context, args: Args) -> Outcome {
    if matches!(args, [_, word] if word.is("abort")) {
        Node::of(cx.engine).shutdowns.abort()?;
        cx.out.ok();
        return Ok(());
    }
    let flag = |word: &&[u8]| ShutdownFlags::from_name(&parse::shown(word).to_uppercase());
    let flags: ShutdownFlags =
        args[1..].iter().map(flag).collect::<Option<_>>().ok_or(Error::SYNTAX)?;
    if flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) {
        return Err(Error::SYNTAX);
    }
    if !flags.contains(ShutdownFlags::NOSAVE) {
        cx.engine.status.check_not_busy()?;
    }
    tracing::info!("A client asked for a shutdown");
    let stopping = cx.engine.workers.control().spawn(stop(Node::of(cx.engine), flags));
    cx.defer(|_| async {
        // It ends only if the shutdown failed or was aborted.
        let _ = stopping.await;
        Err(Error::fixed("ERR Errors trying to SHUTDOWN. Check logs."))
    })
}
