//! The sections of `INFO` about clients, commands and keys.

use slotwise_engine::clients::{ClientKind, Profile};
use slotwise_engine::messaging::Topic;
use slotwise_engine::stats::Counter;

use super::Fields;
use crate::node::Node;

pub fn clients(node: &'static Node, fields: &mut Fields) {
    let (mut connected, mut blocked, mut largest_input, mut largest_output) = (0, 0, 0, 0);
    for handle in node.engine.clients.all() {
        let Profile { link, blocked: waits, input_capacity, output_bytes, .. } = *handle.profile();
        connected += usize::from(link != Some(ClientKind::Replica));
        blocked += usize::from(waits);
        (largest_input, largest_output) =
            (input_capacity.max(largest_input), output_bytes.max(largest_output));
    }
    fields.add("connected_clients", connected);
    fields.add("maxclients", node.engine.config.load().maxclients);
    fields.add("client_recent_max_input_buffer", largest_input);
    fields.add("client_recent_max_output_buffer", largest_output);
    fields.add("blocked_clients", blocked);
    fields.add("tracking_clients", node.engine.tracking.count_clients());
}

pub fn stats(node: &'static Node, fields: &mut Fields) {
    let rates = node.engine.rates.latest();
    fields.add("total_commands_processed", node.engine.stats.total_calls());
    fields.add("instantaneous_ops_per_sec", rates.commands.round());
    fields.add("instantaneous_input_kbps", format_args!("{:.2}", rates.input_bytes / 1024.0));
    fields.add("instantaneous_output_kbps", format_args!("{:.2}", rates.output_bytes / 1024.0));
    for (name, counter) in [
        ("total_connections_received", Counter::ConnectionsReceived),
        ("rejected_connections", Counter::ConnectionsRejected),
        ("total_net_input_bytes", Counter::InputBytes),
        ("total_net_output_bytes", Counter::OutputBytes),
        ("total_reads_processed", Counter::Reads),
        ("total_writes_processed", Counter::Writes),
        ("total_error_replies", Counter::ErrorReplies),
        ("expired_keys", Counter::ExpiredKeys),
        ("evicted_keys", Counter::EvictedKeys),
        ("evicted_scripts", Counter::EvictedScripts),
        ("evicted_clients", Counter::EvictedClients),
        ("keyspace_hits", Counter::KeyspaceHits),
        ("keyspace_misses", Counter::KeyspaceMisses),
        ("client_query_buffer_limit_disconnections", Counter::InputLimitDisconnections),
        ("client_output_buffer_limit_disconnections", Counter::OutputLimitDisconnections),
    ] {
        fields.add(name, node.engine.stats.total(counter));
    }
    super::memory::add_governor_stats(node, fields);
    for (kind, total) in
        ["auth", "cmd", "key", "channel"].into_iter().zip(node.engine.acl.log().totals)
    {
        fields.add(format!("acl_access_denied_{kind}"), total);
    }
    fields.add("migrate_cached_sockets", node.migration.connections.idle_count());
    fields.add("pubsub_channels", node.engine.pubsub.count_names(Topic::Channel));
    fields.add("pubsub_patterns", node.engine.pubsub.count_names(Topic::Pattern));
    fields.add("pubsubshard_channels", node.engine.pubsub.count_names(Topic::ShardChannel));
    fields.add("tracking_total_keys", node.engine.tracking.count_keys());
    fields.add("tracking_total_items", node.engine.tracking.count_items());
    fields.add("tracking_total_prefixes", node.engine.tracking.count_prefixes());
}

pub fn command_stats(node: &'static Node, fields: &mut Fields) {
    for (command, totals) in node.engine.stats.of_used(node.engine.table()) {
        let (calls, micros) = (totals.calls, totals.time.as_micros());
        let mean = totals.time.as_secs_f64() * 1e6 / calls.max(1) as f64;
        fields.add(
            format!("cmdstat_{}", command.name),
            format_args!(
                "calls={calls},usec={micros},usec_per_call={mean:.2},rejected_calls={},failed_calls={}",
                totals.rejected, totals.failed
            ),
        );
    }
}

pub fn latency_stats(node: &'static Node, fields: &mut Fields) {
    let percents = &node.engine.config.load().latency_tracking_info_percentiles;
    for (command, totals) in node.engine.stats.of_used(node.engine.table()) {
        let percentiles: Vec<_> =
            percents.iter().map(|p| format!("p{p}={:.3}", totals.percentile(*p))).collect();
        if totals.timed_calls() > 0 && !percentiles.is_empty() {
            fields.add(format!("latency_percentiles_usec_{}", command.name), percentiles.join(","));
        }
    }
}

pub fn error_stats(node: &'static Node, fields: &mut Fields) {
    for (code, count) in node.engine.stats.errors() {
        fields.add(format!("errorstat_{code}"), format_args!("count={count}"));
    }
}

/// `avg_ttl` is always 0, which in Redis means "not estimated yet".
pub fn keyspace(node: &'static Node, fields: &mut Fields) {
    let counts = node.engine.keyspace.counts();
    if counts.keys > 0 {
        fields
            .add("db0", format_args!("keys={},expires={},avg_ttl=0", counts.keys, counts.expiring));
    }
}
