//! `FAILOVER`: a standalone server swaps roles with one of its replicas.

use std::sync::Arc;
use std::time::Duration;

use slotwise_config::HostPort;
use slotwise_engine::PauseGuard;
use slotwise_engine::prelude::*;
use slotwise_runtime::sync::{Mutex, oneshot, order};
use slotwise_runtime::{select, time};
use slotwise_types::Slot;

use crate::replicas::Replica;
use crate::replication::Replication;

pub(super) const MAX_HOST: usize = 255;
pub(super) const NOT_IN_CLUSTER: Error =
    Error::fixed("ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.");

#[derive(Default)]
pub(super) struct Failover(Mutex<Option<Running>, order::Failover>);

struct Running {
    has_stepped_down: bool,
    abort: Option<oneshot::Sender<()>>,
}

impl Failover {
    pub fn is_running(&self) -> bool {
        self.0.lock().is_some()
    }

    pub fn state(&self) -> &'static str {
        match *self.0.lock() {
            None => "no-failover",
            Some(Running { has_stepped_down: false, .. }) => "waiting-for-sync",
            Some(Running { has_stepped_down: true, .. }) => "failover-in-progress",
        }
    }
}

#[derive(Default)]
struct FailoverOptions {
    target: Option<HostPort>,
    timeout: Option<Duration>,
    force: bool,
}

impl FailoverOptions {
    fn parse(mut words: Args) -> Result<Self, Error> {
        let mut options = Self::default();
        loop {
            words = match words {
                [] => return Ok(options),
                [word, millis, rest @ ..] if word.is("timeout") && options.timeout.is_none() => {
                    let millis = u64::try_from(parse::integer(millis)?).ok().filter(|it| *it > 0);
                    let millis =
                        millis.ok_or(Error::new("FAILOVER timeout must be greater than 0"))?;
                    options.timeout = Some(Duration::from_millis(millis));
                    rest
                }
                [word, host, port, rest @ ..] if word.is("to") && options.target.is_none() => {
                    options.target = Some(host_and_port(host, port)?);
                    rest
                }
                [word, rest @ ..] if word.is("force") && !options.force => {
                    options.force = true;
                    rest
                }
                _ => return Err(Error::SYNTAX),
            };
        }
    }

    fn allows(&self, replica: &Replica) -> bool {
        self.target.as_ref().is_none_or(|target| {
            target.port == replica.port && target.host.eq_ignore_ascii_case(&replica.ip)
        })
    }

    fn check(&self, replication: &Replication) -> Outcome {
        let replicas = replication.replicas.all();
        let named = replicas.iter().find(|replica| self.allows(replica));
        let refusal = match named {
            _ if replication.engine.status.is_replica() => {
                "FAILOVER is not valid when server is a replica."
            }
            _ if replicas.is_empty() => "FAILOVER requires connected replicas.",
            _ if self.force && (self.timeout.is_none() || self.target.is_none()) => {
                "FAILOVER with force option requires both a timeout and target HOST and IP."
            }
            None => "FAILOVER target HOST and PORT is not a replica.",
            Some(replica) if self.target.is_some() && !replica.progress().is_online => {
                "FAILOVER target replica is not online."
            }
            Some(_) => return Ok(()),
        };
        Err(Error::new(refusal))
    }
}

pub(super) fn command(cx: &mut Context, args: Args) -> Outcome {
    let replication = Replication::of(cx.engine);
    if cx.config.cluster_enabled {
        return Err(NOT_IN_CLUSTER);
    }
    let mut running = replication.failover.0.lock();
    if matches!(args, [_, word] if word.is("abort")) {
        running.as_mut().ok_or(Error::new("No failover in progress."))?.abort = None;
    } else {
        let options = FailoverOptions::parse(&args[1..])?;
        if running.is_some() {
            return Err(Error::new("FAILOVER already in progress."));
        }
        options.check(replication)?;
        let (abort, aborted) = oneshot::channel();
        *running = Some(Running { has_stepped_down: false, abort: Some(abort) });
        replication.engine.workers.background().spawn(run(
            replication,
            options,
            replication.engine.pause.writes(),
            aborted,
        ));
    }
    cx.out.ok();
    Ok(())
}

async fn run(
    replication: &'static Replication,
    options: FailoverOptions,
    _paused: PauseGuard,
    aborted: oneshot::Receiver<()>,
) {
    let outcome = select! {
        outcome = hand_over(replication, &options) => outcome,
        _ = aborted => Err("it was aborted"),
    };
    if let Err(reason) = outcome {
        tracing::warn!("FAILOVER has ended, and this node is the master: {reason}");
        if replication.engine.config.load().replicaof.is_some() {
            replication.replicate(None, None);
            replication.role_requests.carried_out().await;
        }
    }
    *replication.failover.0.lock() = None;
}

async fn hand_over(
    replication: &'static Replication,
    options: &FailoverOptions,
) -> Result<(), &'static str> {
    replication.engine.keyspace.barrier_in_turn(Slot::all()).await;
    let replicas = &replication.replicas;
    let mut successor = None;
    let caught_up = replicas.wait_until(|| {
        // A client that only copies the stream names no port.
        let has_caught_up = |replica: &Arc<Replica>| {
            options.allows(replica)
                && replica.port != 0
                && replica.has(replication.engine.log.end())
        };
        successor = replicas.all().into_iter().find(has_caught_up);
        successor.is_some()
    });
    let _ = time::timeout(options.timeout.unwrap_or(Duration::MAX), caught_up).await;
    let successor =
        successor.map(|replica| HostPort { host: replica.ip.clone(), port: replica.port });
    let successor = successor
        .or(options.target.clone().filter(|_| options.force))
        .ok_or("no replica caught up in time")?;

    if let Some(running) = &mut *replication.failover.0.lock() {
        running.has_stepped_down = true;
    }
    let (failover, accepted) = oneshot::channel();
    replication.replicate(Some(successor), Some(failover));
    if accepted.await == Ok(true) { Ok(()) } else { Err("the replica refused to take over") }
}

pub(super) fn host_and_port(host: &[u8], port: &[u8]) -> Result<HostPort, Error> {
    let port = parse::integer_or(port, 0..=65535, "Invalid master port")? as u16;
    if host.is_empty() || host.len() > MAX_HOST || !host.iter().all(u8::is_ascii_graphic) {
        return Err(Error::new("Invalid master host"));
    }
    Ok(HostPort { host: String::from_utf8_lossy(host).into_owned(), port })
}
