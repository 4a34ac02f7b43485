//! The sections of `INFO` about the process.

use std::path::Path;

use nix::sys::resource::{UsageWho, getrusage};
use slotwise_runtime::process;

use super::Fields;
use crate::node::Node;

pub fn server(node: &'static Node, fields: &mut Fields) {
    let (config, uptime) = (node.engine.config.load(), node.engine.started.elapsed().as_secs());
    let system = rustix::system::uname();
    let os =
        [system.sysname(), system.release(), system.machine()].map(|part| part.to_string_lossy());
    fields.add("redis_version", slotwise_types::REDIS_VERSION);
    fields.add("slotwise_version", slotwise_types::VERSION);
    fields.add("redis_mode", if config.cluster_enabled { "cluster" } else { "standalone" });
    fields.add("os", os.join(" "));
    fields.add("arch_bits", usize::BITS);
    fields.add("process_id", process::id());
    fields.add("process_supervised", config.supervised.name());
    fields.add("run_id", &node.run_id);
    fields.add("tcp_port", if config.port == 0 { config.tls_port } else { config.port });
    fields.add("server_time_usec", slotwise_engine::clock::since_epoch().as_micros());
    fields.add("uptime_in_seconds", uptime);
    fields.add("uptime_in_days", uptime / 86_400);
    fields.add("executable", std::env::current_exe().unwrap_or_default().display());
    fields.add("config_file", config.directives.file.as_deref().unwrap_or(Path::new("")).display());
    fields.add("slotwise_threads", node.engine.workers.count());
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
