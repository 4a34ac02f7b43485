//! Ending the process, on a signal or on `SHUTDOWN`.

use std::time::Instant;

use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::config::ShutdownFlags;
use crate::engine::prelude::*;
use crate::node::Node;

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

    pub async fn obey(mut self, node: &'static Node) {
        loop {
            let (name, flags) = tokio::select! {
                _ = self.terminate.recv() => ("SIGTERM", node.config.load().shutdown_on_sigterm),
                _ = self.interrupt.recv() => ("SIGINT", node.config.load().shutdown_on_sigint),
            };
            tracing::info!("Received {name}");
            node.workers.background().spawn(stop(node, flags));
        }
    }
}

/// Returns only if the node must go on running, because its data could not be saved.
async fn stop(node: &'static Node, flags: ShutdownFlags) {
    let (began, limit) = (Instant::now(), node.config.load().shutdown_timeout);
    let is_patient = !flags.contains(ShutdownFlags::NOW);
    if let Some(cluster) = node.cluster.as_ref().filter(|_| is_patient) {
        cluster.hand_over(limit).await;
    }
    let _paused = node.pause.writes();
    if is_patient {
        let left = limit.saturating_sub(began.elapsed());
        crate::replication::let_replicas_catch_up(node, left).await;
    }
    let _suspended = node.replication.suspend().await;
    if bring_files_up_to_date(node, flags).await {
        exit(node)
    }
}

/// Whether the node may now exit.
async fn bring_files_up_to_date(node: &'static Node, flags: ShutdownFlags) -> bool {
    let by_default = !node.config.load().save.is_empty() && !flags.contains(ShutdownFlags::NOSAVE);
    let save = by_default || flags.contains(ShutdownFlags::SAVE);
    let saving = tokio::task::spawn_blocking(move || crate::persistence::shut_down(node, save));
    let Err(problem) = saving.await.unwrap_or_else(|error| Err(error.to_string())) else {
        return true;
    };
    let is_forced = flags.contains(ShutdownFlags::FORCE);
    let verdict = if is_forced { "Stopping anyway" } else { "Not stopping" };
    tracing::warn!("{verdict}. The data could not be saved: {problem}");
    is_forced
}

fn exit(node: &Node) -> ! {
    let config = node.config.load();
    for path in config.pidfile.iter().chain(&config.unixsocket) {
        // A file left behind is replaced at the next start.
        let _ = std::fs::remove_file(config.in_dir(path));
    }
    tracing::info!("Slotwise has stopped");
    std::process::exit(0)
}

fn shutdown(cx: &mut Context, args: Args) -> Outcome {
    if matches!(args, [_, word] if word.is("abort")) {
        return Err(Error::fixed("ERR No shutdown in progress."));
    }
    let flag = |word: &&[u8]| ShutdownFlags::from_name(&parse::shown(word).to_uppercase());
    let flags: ShutdownFlags =
        args[1..].iter().map(flag).collect::<Option<_>>().ok_or(Error::SYNTAX)?;
    if flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) {
        return Err(Error::SYNTAX);
    }
    if !flags.contains(ShutdownFlags::NOSAVE) {
        cx.node.status.check_not_busy()?;
    }
    tracing::info!("A client asked for a shutdown");
    let stopping = cx.node.workers.background().spawn(stop(cx.node, flags));
    cx.defer(|_| async {
        // It ends, one way or another, only if the node goes on.
        let _ = stopping.await;
        Err(Error::fixed("ERR Errors trying to SHUTDOWN. Check logs."))
    })
}
