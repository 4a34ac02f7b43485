//! `/metrics`. Names are redis_exporter's where the meaning is the same, so alerts carry over.

mod from_info;

use slotwise_engine::stats::{Fields, Sink};

use super::info::SECTIONS;
use crate::node::Node;

/// The series that are not simply a field of `INFO`. None may take a slot's lock.
const SOURCES: &[fn(&'static Node, &mut Sink)] = &[
    identity,
    keys,
    memory,
    command_stats,
    |node, sink| node.membership.iter().for_each(|it| it.metrics(sink)),
    |node, sink| slotwise_replication::metrics(node.replication, sink),
    |node, sink| slotwise_migration::metrics(node.migration, sink),
];

pub fn scrape(node: &'static Node) -> prometheus::Result<String> {
    let (mut sink, mut fields) = (Sink::default(), Fields::default());
    SECTIONS
        .iter()
        .filter(|section| section.by_default)
        .for_each(|section| (section.fill)(node, &mut fields));
    node.membership.iter().for_each(|it| it.info(&mut fields));
    from_info::add_fields(&mut sink, &fields);
    SOURCES.iter().for_each(|source| source(node, &mut sink));
    sink.into_text()
}

fn identity(node: &'static Node, sink: &mut Sink) {
    let is_master = !node.engine.status.is_replica();
    let labels = [
        ("role", if is_master { "master" } else { "slave" }),
        ("redis_version", slotwise_types::REDIS_VERSION),
        ("slotwise_version", slotwise_types::VERSION),
    ];
    sink.gauge("redis_up", "1 while the node answers.", &[], 1.0);
    sink.gauge("redis_instance_info", "The node's role and version.", &labels, 1.0);
    sink.gauge("slotwise_master", "1 on a master, 0 on a replica.", &[], is_master.into());
}

fn keys(node: &'static Node, sink: &mut Sink) {
    let (counts, database) = (node.engine.keyspace.counts(), &[("db", "db0")]);
    sink.gauge("redis_db_keys", "Keys on this node.", database, counts.keys as f64);
    sink.gauge(
        "redis_db_keys_expiring",
        "Keys that have an expiry.",
        database,
        counts.expiring as f64,
    );
    for (slot, rate) in node.engine.rates.latest().busiest_slots {
        let (name, help) = (
            "slotwise_busiest_slot_commands_per_second",
            "The ten busiest slots of the last second.",
        );
        sink.gauge(name, help, &[("slot", &slot.to_string())], rate);
    }
}

fn memory(node: &'static Node, sink: &mut Sink) {
    let limit = slotwise_memory::limit().unwrap_or(0) as f64;
    sink.gauge(
        "slotwise_memory_limit_bytes",
        "What the resident size never passes; 0 for no limit.",
        &[],
        limit,
    );
    let pressure = slotwise_memory::pressure() as u8;
    sink.gauge(
        "slotwise_memory_pressure",
        "0 low, 1 tight, 2 short, 3 full.",
        &[],
        pressure.into(),
    );
    let throttled = node.engine.governor.throttled().as_secs_f64();
    sink.counter(
        "slotwise_memory_throttled_seconds_total",
        "Time for which writes waited for memory.",
        &[],
        throttled,
    );
}

fn command_stats(node: &'static Node, sink: &mut Sink) {
    for (command, totals) in node.engine.stats.of_used(node.engine.table()) {
        let (labels, seconds) = (&[("cmd", command.name.as_str())], totals.time.as_secs_f64());
        sink.counter("redis_commands_total", "Calls.", labels, totals.calls as f64);
        sink.counter(
            "redis_commands_duration_seconds_total",
            "Time spent in calls.",
            labels,
            seconds,
        );
        sink.counter(
            "redis_commands_failed_calls_total",
            "Calls that gave an error.",
            labels,
            totals.failed as f64,
        );
        let rejected = totals.rejected as f64;
        sink.counter(
            "redis_commands_rejected_calls_total",
            "Requests refused or redirected.",
            labels,
            rejected,
        );
        let help = "Time of a call, in microseconds.";
        sink.histogram(
            "redis_commands_latencies_usec",
            help,
            labels,
            seconds * 1e6,
            totals.cumulative(),
        );
    }
    for (code, count) in node.engine.stats.errors() {
        sink.counter(
            "redis_errors_total",
            "Error replies, by their code.",
            &[("err", &code)],
            count as f64,
        );
    }
    sink.gauge(
        "redis_slowlog_length",
        "Entries in the slow log.",
        &[],
        node.engine.slowlog.count() as f64,
    );
}
