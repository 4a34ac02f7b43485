//! The fields of `INFO` and `CLUSTER INFO` that are metrics, under redis_exporter's names.

use slotwise_engine::stats::{Fields, Sink};

/// A field, and its metric without `redis_`.
const GAUGES: &[(&str, &str)] = &[
    ("uptime_in_seconds", "uptime_in_seconds"),
    ("connected_clients", "connected_clients"),
    ("blocked_clients", "blocked_clients"),
    ("tracking_clients", "tracking_clients"),
    ("maxclients", "max_clients"),
    ("used_memory", "memory_used_bytes"),
    ("used_memory_rss", "memory_used_rss_bytes"),
    ("used_memory_peak", "memory_used_peak_bytes"),
    ("used_memory_dataset", "memory_used_dataset_bytes"),
    ("used_memory_overhead", "memory_used_overhead_bytes"),
    ("maxmemory", "memory_max_bytes"),
    ("mem_fragmentation_ratio", "mem_fragmentation_ratio"),
    ("mem_not_counted_for_evict", "mem_not_counted_for_eviction_bytes"),
    ("allocator_allocated", "allocator_allocated_bytes"),
    ("allocator_active", "allocator_active_bytes"),
    ("allocator_resident", "allocator_resident_bytes"),
    ("allocator_frag_bytes", "allocator_frag_bytes"),
    ("allocator_frag_ratio", "allocator_frag_ratio"),
    ("active_defrag_running", "active_defrag_running"),
    ("active_defrag_hits", "defrag_hits"),
    ("active_defrag_misses", "defrag_misses"),
    ("lazyfree_pending_objects", "lazyfree_pending_objects"),
    ("pubsub_channels", "pubsub_channels"),
    ("pubsub_patterns", "pubsub_patterns"),
    ("pubsubshard_channels", "pubsubshard_channels"),
    ("total_error_replies", "total_error_replies"),
    ("loading", "loading_dump_file"),
    ("rdb_changes_since_last_save", "rdb_changes_since_last_save"),
    ("rdb_bgsave_in_progress", "rdb_bgsave_in_progress"),
    ("rdb_last_save_time", "rdb_last_save_timestamp_seconds"),
    ("rdb_last_bgsave_status", "rdb_last_bgsave_status"),
    ("rdb_last_bgsave_time_sec", "rdb_last_bgsave_duration_sec"),
    ("aof_enabled", "aof_enabled"),
    ("aof_rewrite_in_progress", "aof_rewrite_in_progress"),
    ("aof_last_bgrewrite_status", "aof_last_bgrewrite_status"),
    ("aof_last_write_status", "aof_last_write_status"),
    ("aof_current_size", "aof_current_size_bytes"),
    ("aof_base_size", "aof_base_size_bytes"),
    ("connected_slaves", "connected_slaves"),
    ("master_repl_offset", "master_repl_offset"),
    ("slave_repl_offset", "slave_repl_offset"),
    ("master_link_status", "master_link_up"),
    ("master_last_io_seconds_ago", "master_last_io_seconds_ago"),
    ("master_sync_in_progress", "master_sync_in_progress"),
    ("repl_backlog_size", "replication_backlog_bytes"),
    ("sync_full", "replica_resyncs_full"),
    ("sync_partial_ok", "replica_partial_resync_accepted"),
    ("sync_partial_err", "replica_partial_resync_denied"),
    ("cluster_enabled", "cluster_enabled"),
    ("cluster_state", "cluster_state"),
    ("cluster_slots_assigned", "cluster_slots_assigned"),
    ("cluster_slots_ok", "cluster_slots_ok"),
    ("cluster_slots_pfail", "cluster_slots_pfail"),
    ("cluster_slots_fail", "cluster_slots_fail"),
    ("cluster_known_nodes", "cluster_known_nodes"),
    ("cluster_size", "cluster_size"),
    ("cluster_current_epoch", "cluster_current_epoch"),
    ("cluster_my_epoch", "cluster_my_epoch"),
];

const COUNTERS: &[(&str, &str)] = &[
    ("total_commands_processed", "commands_processed_total"),
    ("total_connections_received", "connections_received_total"),
    ("rejected_connections", "rejected_connections_total"),
    ("total_net_input_bytes", "net_input_bytes_total"),
    ("total_net_output_bytes", "net_output_bytes_total"),
    ("expired_keys", "expired_keys_total"),
    ("evicted_keys", "evicted_keys_total"),
    ("evicted_clients", "evicted_clients_total"),
    ("keyspace_hits", "keyspace_hits_total"),
    ("keyspace_misses", "keyspace_misses_total"),
    ("used_cpu_sys", "cpu_sys_seconds_total"),
    ("used_cpu_user", "cpu_user_seconds_total"),
    ("cluster_stats_messages_sent", "cluster_messages_sent_total"),
    ("cluster_stats_messages_received", "cluster_messages_received_total"),
];

pub fn add_fields(sink: &mut Sink, fields: &Fields) {
    for (table, is_counter) in [(GAUGES, false), (COUNTERS, true)] {
        for (field, name) in table {
            let value = fields.get(field).and_then(|text| match text {
                "ok" | "up" => Some(1.0),
                "err" | "fail" | "down" => Some(0.0),
                number => number.parse().ok(),
            });
            let Some(value) = value else { continue };
            let add = if is_counter { Sink::counter } else { Sink::gauge };
            add(sink, &format!("redis_{name}"), &format!("The field {field} of INFO."), &[], value);
        }
    }
}
