//! The master's side: its replicas, and what each is sent.

mod feed;
mod limits;
mod overflow;
mod psync;
mod snapshot;
mod stream;

use std::time::Duration;

use slotwise_engine::Db;
use slotwise_runtime::interval::interval;
use slotwise_runtime::select;
use slotwise_runtime::time::Instant;

use crate::replication::Replication;

pub(super) use psync::{SyncRequest, check, serve};

const TICK: Duration = Duration::from_millis(250);

/// Pings the replicas, and asks them for acknowledgements when a client waits for some.
pub(super) async fn keep_replicas_alive(replication: &'static Replication) {
    let replicas = &replication.replicas;
    let (mut last_ping, mut tick) = (Instant::now(), interval(TICK));
    loop {
        select! {
            () = replicas.acknowledgements_are_wanted() => announce(replication, &["REPLCONF", "GETACK", "*"]).await,
            _ = tick.tick() => {
                let config = replication.engine.config.snapshot();
                replicas.count_good(&config);
                replication.size_backlog(&config);
                if last_ping.elapsed() >= config.repl_ping_replica_period {
                    last_ping = Instant::now();
                    announce(replication, &["PING"]).await;
                }
            }
        }
    }
}

/// Logs a command for the replicas. Not while writes are paused: the offset must then stand still,
/// since a replica is waiting to reach it.
async fn announce(replication: &'static Replication, command: &[&str]) {
    if replication.engine.status.is_replica() || replication.replicas.all().is_empty() {
        return;
    }
    Db::with_slots_in_turn(replication.engine, &[], |db| {
        if !replication.engine.pause.stops_writes(None, db.now()) {
            db.propagate(command);
        }
    })
    .await;
}
