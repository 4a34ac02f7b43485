//! The master's side: its replicas, and what each is sent.

mod feed;
mod grant;
mod limits;
mod overflow;
mod registry;
mod snapshot;
mod stream;

use std::time::Duration;

pub(super) use self::grant::{FULL_SYNCS, SyncRequest, serve};
pub(super) use self::registry::Progress;
pub use self::registry::{Replica, Replicas};
use slotwise_config::Config;
use slotwise_engine::Db;
use slotwise_runtime::select;
use slotwise_runtime::time::{self, Instant};

use crate::Replication;

const TICK: Duration = Duration::from_millis(250);

/// A replica keeps a backlog for the day that it is promoted, and a master while it has replicas.
pub(super) fn size_backlog(replication: &Replication, config: &Config) {
    let alone_for = replication.replicas.alone_for();
    let is_unused = !replication.engine.status.is_replica()
        && !config.repl_backlog_ttl.is_zero()
        && alone_for.is_some_and(|alone| alone > config.repl_backlog_ttl);
    replication.engine.log.set_backlog(if is_unused { 0 } else { config.repl_backlog_size });
}

/// Pings the replicas, and asks them for acknowledgements when a client waits for some.
pub(super) async fn look_after_replicas(replication: &'static Replication) {
    let replicas = &replication.replicas;
    let (mut last_ping, mut tick) = (Instant::now(), time::interval(TICK));
    loop {
        select! {
            () = replicas.acknowledgements_are_wanted() => announce(replication, &["REPLCONF", "GETACK", "*"]).await,
            _ = tick.tick() => {
                let config = replication.engine.config.snapshot();
                replicas.count_those_in_touch(&config);
                size_backlog(replication, &config);
                if last_ping.elapsed() >= config.repl_ping_replica_period {
                    last_ping = Instant::now();
                    announce(replication, &["PING"]).await;
                }
            }
        }
    }
}

/// A paused master's offset must stand still, since a replica is waiting to reach it.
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
