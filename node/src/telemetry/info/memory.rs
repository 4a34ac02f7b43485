//! The section of `INFO` about memory.

use std::sync::atomic::Ordering::Relaxed;

use slotwise_memory as memory;
use slotwise_memory::{Purpose, jemalloc};

use super::Fields;
use crate::node::Node;

fn add_size(fields: &mut Fields, name: &'static str, bytes: u64) {
    let units = [(40, 'T'), (30, 'G'), (20, 'M'), (10, 'K')];
    let human = match units.into_iter().find(|(shift, _)| bytes >> shift > 0) {
        Some((shift, unit)) => format!("{:.2}{unit}", bytes as f64 / (1u64 << shift) as f64),
        None => format!("{bytes}B"),
    };
    fields.add(name, bytes);
    fields.add(format!("{name}_human"), human);
}

pub fn memory(node: &'static Node, fields: &mut Fields) {
    let (config, report) = (node.engine.config.load(), node.engine.memory_report());
    add_size(fields, "used_memory", report.used as u64);
    add_size(fields, "used_memory_rss", report.resident as u64);
    add_size(fields, "used_memory_peak", memory::peak() as u64);
    fields.add("used_memory_overhead", report.overhead());
    fields.add("used_memory_startup", report.at_start);
    fields.add("used_memory_dataset", report.dataset());
    add_size(fields, "maxmemory", config.maxmemory);
    fields.add("maxmemory_policy", config.maxmemory_policy.name());
    add_limit(node, fields);
    add_allocator(node, fields);
    fields.add("mem_fragmentation_ratio", format_args!("{:.2}", report.fragmentation()));
    fields.add("mem_fragmentation_bytes", report.resident as i64 - report.used as i64);
    fields.add("mem_not_counted_for_evict", memory::not_counted_for_eviction());
    fields.add("mem_total_replication_buffers", report.log);
    fields.add("mem_clients_normal", report.clients);
    fields.add("mem_retained", slotwise_store::retained_bytes());
    fields.add("mem_copy_buffers", memory::charged(Purpose::Copies));
    fields.add("mem_migration_buffers", memory::charged(Purpose::Migration));
    let lua = node.scripting.usage();
    add_size(fields, "used_memory_lua", lua.script_interpreter_bytes as u64);
    add_size(
        fields,
        "used_memory_vm_total",
        (lua.script_interpreter_bytes + lua.function_interpreter_bytes) as u64,
    );
    add_size(fields, "used_memory_scripts", (lua.script_bytes + lua.library_bytes) as u64);
    fields.add("used_memory_vm_eval", lua.script_interpreter_bytes);
    fields.add("used_memory_vm_functions", lua.function_interpreter_bytes);
    fields.add("used_memory_scripts_eval", lua.script_bytes);
    fields.add("used_memory_functions", lua.library_bytes);
    fields.add("number_of_cached_scripts", lua.scripts);
    fields.add("number_of_functions", lua.functions);
    fields.add("number_of_libraries", lua.libraries);
    fields.add("mem_allocator", "jemalloc");
    fields.add("lazyfree_pending_objects", node.engine.lazy_free.pending());
    fields.add("lazyfreed_objects", node.engine.lazy_free.freed());
}

fn add_limit(node: &Node, fields: &mut Fields) {
    add_size(fields, "memory_limit", memory::limit().unwrap_or(0) as u64);
    let data_limit = Some(node.engine.governor.data_limit(&node.engine.config.load()))
        .filter(|limit| *limit < usize::MAX);
    fields.add("maxmemory_effective", data_limit.unwrap_or(0));
    fields.add("memory_pressure", ["low", "tight", "short", "full"][memory::pressure() as usize]);
}

fn add_allocator(node: &Node, fields: &mut Fields) {
    let stats = jemalloc::Stats::read();
    let ratio = |more: usize, less: usize| format!("{:.2}", more as f64 / less.max(1) as f64);
    fields.add("allocator_allocated", stats.allocated);
    fields.add("allocator_active", stats.active);
    fields.add("allocator_resident", stats.resident);
    fields.add("allocator_frag_ratio", ratio(stats.active, stats.allocated));
    fields.add("allocator_frag_bytes", stats.fragmented());
    fields.add("allocator_rss_ratio", ratio(stats.resident, stats.active));
    fields.add("allocator_rss_bytes", stats.resident.saturating_sub(stats.active));
    fields.add("active_defrag_running", node.engine.governor.defrag.effort.load(Relaxed));
}

/// For the section `stats`.
pub fn add_governor_stats(node: &Node, fields: &mut Fields) {
    let defrag = &node.engine.governor.defrag;
    fields.add("active_defrag_hits", defrag.hits.load(Relaxed));
    fields.add("active_defrag_misses", defrag.misses.load(Relaxed));
    fields.add("active_defrag_key_hits", defrag.key_hits.load(Relaxed));
    fields.add("active_defrag_key_misses", defrag.key_misses.load(Relaxed));
    fields.add("total_active_defrag_time", defrag.total_micros.load(Relaxed) / 1000);
    fields.add("current_active_defrag_time", defrag.current_micros.load(Relaxed) / 1000);
    fields.add(
        "total_memory_throttled_seconds",
        format_args!("{:.3}", node.engine.governor.throttled().as_secs_f64()),
    );
}
