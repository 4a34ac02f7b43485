//! The sections of `INFO` about the process.

use std::path::Path;

use nix::sys::resource::{UsageWho, getrusage};

use super::Fields;
use crate::memory;
use crate::node::Node;

pub fn server(node: &'static Node, fields: &mut Fields) {
    let (config, uptime) = (node.config.load(), node.started.elapsed().as_secs());
    let system = rustix::system::uname();
    let os =
        [system.sysname(), system.release(), system.machine()].map(|part| part.to_string_lossy());
    fields.add("redis_version", crate::REDIS_VERSION);
    fields.add("slotwise_version", crate::VERSION);
    fields.add("redis_mode", if config.cluster_enabled { "cluster" } else { "standalone" });
    fields.add("os", os.join(" "));
    fields.add("arch_bits", usize::BITS);
    fields.add("process_id", std::process::id());
    fields.add("process_supervised", config.supervised.name());
    fields.add("run_id", &node.run_id);
    fields.add("tcp_port", if config.port == 0 { config.tls_port } else { config.port });
    fields.add("server_time_usec", crate::clock::since_epoch().as_micros());
    fields.add("uptime_in_seconds", uptime);
    fields.add("uptime_in_days", uptime / 86_400);
    fields.add("executable", std::env::current_exe().unwrap_or_default().display());
    fields.add("config_file", config.directives.file.as_deref().unwrap_or(Path::new("")).display());
    fields.add("slotwise_threads", node.workers.count());
}

/// In bytes.
pub struct MemoryReport {
    pub used: usize,
    pub resident: usize,
    pub at_start: usize,
    pub log: usize,
    pub clients: usize,
}

impl MemoryReport {
    pub fn of(node: &Node) -> Self {
        Self {
            clients: node.clients.all().iter().map(|handle| handle.profile().memory_usage()).sum(),
            used: memory::used(),
            resident: memory::resident(),
            at_start: node.memory_at_start,
            log: node.log.memory_usage(),
        }
    }

    pub fn overhead(&self) -> usize {
        self.at_start + self.log + self.clients
    }

    pub fn dataset(&self) -> usize {
        self.used.saturating_sub(self.overhead())
    }

    pub fn fragmentation(&self) -> f64 {
        self.resident as f64 / self.used.max(1) as f64
    }
}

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
    let (config, report) = (node.config.load(), MemoryReport::of(node));
    add_size(fields, "used_memory", report.used as u64);
    add_size(fields, "used_memory_rss", report.resident as u64);
    add_size(fields, "used_memory_peak", memory::peak() as u64);
    fields.add("used_memory_overhead", report.overhead());
    fields.add("used_memory_startup", report.at_start);
    fields.add("used_memory_dataset", report.dataset());
    add_size(fields, "maxmemory", config.maxmemory);
    fields.add("maxmemory_policy", config.maxmemory_policy.name());
    fields.add("mem_fragmentation_ratio", format_args!("{:.2}", report.fragmentation()));
    fields.add("mem_fragmentation_bytes", report.resident as i64 - report.used as i64);
    fields.add("mem_not_counted_for_evict", node.log.memory_beyond_backlog());
    fields.add("mem_total_replication_buffers", report.log);
    fields.add("mem_clients_normal", report.clients);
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
    fields.add("lazyfree_pending_objects", node.reaper.pending());
    fields.add("lazyfreed_objects", node.reaper.freed());
}

pub fn cpu(_: &'static Node, fields: &mut Fields) {
    for (who, suffix) in [(UsageWho::RUSAGE_SELF, ""), (UsageWho::RUSAGE_CHILDREN, "_children")] {
        let Ok(usage) = getrusage(who) else { continue };
        for (name, time) in [("sys", usage.system_time()), ("user", usage.user_time())] {
            fields.add(
                format!("used_cpu_{name}{suffix}"),
                format_args!("{}.{:06}", time.tv_sec(), time.tv_usec()),
            );
        }
    }
}
