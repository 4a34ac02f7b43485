//! `INFO replication`, `ROLE`, and the metrics of each replica.

use std::sync::atomic::Ordering::Relaxed;

use slotwise_config::{Config, Durability};
use slotwise_engine::prelude::*;
use slotwise_engine::stats::{Counter, Fields, Sink};
use slotwise_shard::{LinkPhase, MasterLink, Shard};

use crate::replicas::Replica;
use crate::replication::Replication;

pub fn info(replication: &'static Replication, fields: &mut Fields) {
    let config = replication.engine.config.load();
    let shard = replication.shard();
    fields.add("role", if shard.is_replica() { "slave" } else { "master" });
    if let Some(link) = shard.master_link() {
        describe_master(replication, &config, link, fields);
    }
    describe_replicas(replication, &config, fields);
    fields.add("master_failover_state", replication.failover.state());

    let (start, end) = (replication.engine.log.start(), replication.engine.log.end());
    let previous = shard.history().previous.as_ref();
    fields.add("master_replid", &shard.history().id);
    fields.add("master_replid2", previous.map_or("0".repeat(40), |(id, _)| id.clone()));
    fields.add("master_repl_offset", end);
    fields.add("second_repl_offset", previous.map_or(-1, |(_, end)| i128::from(*end) + 1));
    fields.flag("repl_backlog_active", replication.engine.log.is_active());
    fields.add("repl_backlog_size", config.repl_backlog_size);
    fields.add(
        "repl_backlog_first_byte_offset",
        if replication.engine.log.is_active() { start + 1 } else { 0 },
    );
    fields.add("repl_backlog_histlen", end.saturating_sub(start));
    fields.flag("slotwise_synced", is_synced(replication, &shard));
    fields.add("slotwise_importing_keys", replication.engine.keyspace.hidden_keys());
    let is_replicated = config.durability == Durability::Replicated;
    fields.add("slotwise_durability", if is_replicated { "replicated" } else { "async" });
}

/// Only the cluster knows whether a copy is one of the shard that this node is in now.
fn is_synced(replication: &Replication, shard: &Shard) -> bool {
    let view = replication.view();
    let myself = view.as_ref().and_then(|view| view.node(view.myself));
    !shard.is_replica() || shard.has_copy() && myself.is_none_or(|myself| myself.has_copy)
}

fn describe_master(
    replication: &Replication,
    config: &Config,
    link: &MasterLink,
    fields: &mut Fields,
) {
    let address = replication.address_of(link.master());
    let silent_for = i128::from(replication.uptime().saturating_sub(link.last_heard()).as_secs());
    fields.add("master_host", address.as_ref().map_or("?", |address| &address.host));
    fields.add("master_port", address.as_ref().map_or(0, |address| address.port));
    fields.add("master_link_status", if link.is_up() { "up" } else { "down" });
    fields.add("master_last_io_seconds_ago", if link.is_up() { silent_for } else { -1 });
    fields.flag("master_sync_in_progress", matches!(link.phase(), LinkPhase::Syncing { .. }));
    fields.add("slave_read_repl_offset", replication.engine.log.end());
    fields.add("slave_repl_offset", replication.engine.log.end());
    if let LinkPhase::Syncing { received } = link.phase() {
        fields.add("master_sync_read_bytes", received);
        fields.add("master_sync_last_io_seconds_ago", silent_for);
    }
    if !link.is_up() {
        let down_for = link
            .down_since()
            .map_or(-1, |since| i128::from(replication.uptime().saturating_sub(since).as_secs()));
        fields.add("master_link_down_since_seconds", down_for);
    }
    fields.add("slave_priority", config.replica_priority);
    fields.flag("slave_read_only", config.replica_read_only);
    fields.flag("replica_announced", config.replica_announced);
    if let Some(id) = link.master().id() {
        fields.add("slotwise_master_id", id);
    }
    if let Some(problem) = link.problem() {
        let has_stopped = link.phase() == LinkPhase::Stopped;
        fields.add(
            if has_stopped { "slotwise_replication_error" } else { "slotwise_link_problem" },
            problem,
        );
    }
}

struct ReplicaReport {
    state: &'static str,
    offset: u64,
    silent_seconds: u64,
    lag_bytes: u64,
}

impl ReplicaReport {
    fn of(replication: &Replication, replica: &Replica) -> Self {
        let progress = replica.progress();
        let offset = progress.applied.unwrap_or(0);
        Self {
            state: if progress.is_online { "online" } else { "send_bulk" },
            offset,
            silent_seconds: if progress.is_online {
                progress.last_heard.elapsed().as_secs()
            } else {
                0
            },
            lag_bytes: replication.engine.log.end().saturating_sub(offset),
        }
    }
}

fn describe_replicas(replication: &Replication, config: &Config, fields: &mut Fields) {
    let (replicas, view) = (replication.replicas.all(), replication.view());
    fields.add("connected_slaves", replicas.len());
    if let Some(good) = replication.good_replicas(config) {
        fields.add("min_slaves_good_slaves", good);
    }
    for (index, replica) in replicas.iter().enumerate() {
        let ReplicaReport { state, offset, silent_seconds, lag_bytes } =
            ReplicaReport::of(replication, replica);
        let (ip, port) = (&replica.ip, replica.port);
        fields.add(
            format!("slave{index}"),
            format_args!("ip={ip},port={port},state={state},offset={offset},lag={silent_seconds}"),
        );
        let member = replica.id.and_then(|id| view.as_ref()?.node(id));
        let in_sync = u8::from(
            config.durability == Durability::Replicated
                && member.is_some_and(|member| member.in_sync),
        );
        let id = replica.id.map_or("?".to_owned(), |id| id.to_string());
        fields.add(
            format!("slotwise_replica{index}"),
            format_args!("id={id},in_sync={in_sync},lag_bytes={lag_bytes}"),
        );
    }
}

/// Replication's part of `INFO stats`.
pub fn stats(replication: &'static Replication, fields: &mut Fields) {
    let syncs = &replication.replicas.syncs;
    fields.add(
        "total_net_repl_input_bytes",
        replication.engine.stats.total(Counter::ReplicationInputBytes),
    );
    fields.add(
        "total_net_repl_output_bytes",
        replication.engine.stats.total(Counter::ReplicationOutputBytes),
    );
    fields.add("sync_full", syncs.full.load(Relaxed));
    fields.add("sync_partial_ok", syncs.partial.load(Relaxed));
    fields.add("sync_partial_err", syncs.partial_refused.load(Relaxed));
}

pub fn metrics(replication: &'static Replication, sink: &mut Sink) {
    let mut replicas = replication.replicas.all();
    // Two series with the same labels would fail the whole scrape.
    replicas.sort_by(|a, b| (&a.ip, a.port).cmp(&(&b.ip, b.port)));
    replicas.dedup_by(|a, b| (&a.ip, a.port) == (&b.ip, b.port));
    for replica in replicas {
        let (report, port) = (ReplicaReport::of(replication, &replica), replica.port.to_string());
        let labels = [
            ("slave_ip", replica.ip.as_str()),
            ("slave_port", &port),
            ("slave_state", report.state),
        ];
        let help = "Seconds since the replica was last heard.";
        sink.gauge(
            "redis_connected_slave_lag_seconds",
            help,
            &labels,
            report.silent_seconds as f64,
        );
        let help = "The offset that the replica has acknowledged.";
        sink.gauge("redis_connected_slave_offset_bytes", help, &labels, report.offset as f64);
        let help = "Bytes written that the replica has not acknowledged.";
        sink.gauge("slotwise_replica_lag_bytes", help, &labels[..2], report.lag_bytes as f64);
    }
}

pub(super) fn role(cx: &mut Context, _: Args) -> Outcome {
    let (replication, out) = (Replication::of(cx.engine), &mut *cx.out);
    if let Some(link) = replication.shard().master_link() {
        let address = replication.address_of(link.master());
        out.array(5);
        out.bulk("slave");
        out.bulk(address.as_ref().map_or("?", |address| &address.host));
        out.integer(address.map_or(0, |address| address.port));
        out.bulk(match link.phase() {
            LinkPhase::Waiting | LinkPhase::Stopped => "connect",
            LinkPhase::Connecting => "connecting",
            LinkPhase::Syncing { .. } => "sync",
            LinkPhase::Streaming => "connected",
        });
        out.integer(if link.is_up() { i128::from(replication.engine.log.end()) } else { -1 });
        return Ok(());
    }
    let mut replicas = replication.replicas.all();
    replicas.retain(|replica| replica.progress().is_online);
    out.array(3);
    out.bulk("master");
    out.integer(replication.engine.log.end());
    out.array(replicas.len());
    for replica in replicas {
        out.array(3);
        out.bulk(&replica.ip);
        out.bulk_integer(replica.port);
        out.bulk_integer(replica.progress().applied.unwrap_or(0));
    }
    Ok(())
}
