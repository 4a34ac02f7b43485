//! From a configuration to a serving node.

use anyhow::Context as _;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use slotwise_config::Config;
use slotwise_engine::upkeep;
use slotwise_membership::{Bus, Membership};
use slotwise_runtime::{fs, process, task};

use crate::listen::Listeners;
use crate::node::Node;
use crate::{shutdown, supervision, telemetry};

/// File descriptors kept from clients, for files, the bus and replication.
const RESERVED_FILES: u64 = 128;

/// Returns only if the node cannot start; a running node ends through [`shutdown`].
pub fn run(config: Config) -> anyhow::Result<()> {
    supervision::detach_if_asked(&config).context("cannot daemonize")?;
    if config.disable_thp {
        // Some sandboxes refuse it, and the limit is kept with huge pages too.
        let _ = slotwise_memory::disable_huge_pages();
    }
    let (node, bus) = Node::new(config, crate::commands())?;
    telemetry::logging::install(node)?;
    // Accepting, signals and probes have this thread, which never waits for a slot.
    let runtime = slotwise_engine::threads::Pool::MAIN.for_one_thread()?;
    runtime.block_on(serve(node, bus))
}

async fn serve(node: &'static Node, bus: Option<Bus>) -> anyhow::Result<()> {
    let signals = shutdown::Signals::listen()?;
    raise_file_limit(node);
    let config = node.engine.config.snapshot();
    tracing::info!(
        "Slotwise {} is starting with {} worker threads",
        slotwise_types::VERSION,
        node.engine.workers.count()
    );
    let listeners = Listeners::open(&config)?;
    write_pid_file(&config);

    node.engine.status.set_loading(true);
    if let Some(bus) = bus {
        bus.start()?;
    }
    task::spawn(node.migration.connections.expire());
    listeners.serve(node)?;
    telemetry::http::serve(node)?;
    upkeep::start(node.engine)?;
    slotwise_net::tls::follow_changes(node.engine, node.tls);
    task::spawn(signals.handle(node));
    task::spawn_blocking(move || load_data(node)).await.context("loading the data failed")??;
    node.engine.status.set_loading(false);
    node.membership.into_iter().for_each(Membership::notify_data_changed);
    tracing::info!("Ready to accept connections");
    supervision::report_ready(&config);
    std::future::pending().await
}

fn load_data(node: &'static Node) -> anyhow::Result<()> {
    let restored = node.persistence.load()?;
    slotwise_migration::start(node.migration);
    slotwise_replication::start(node.replication, restored)
}

fn raise_file_limit(node: &Node) {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // Where this is refused, the limit that holds is read back below.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let room = usize::try_from(files.saturating_sub(RESERVED_FILES).max(1)).unwrap_or(usize::MAX);
    if node.engine.config.load().maxclients > room {
        tracing::warn!(
            "The process may open only {files} files, so maxclients is lowered to {room}"
        );
        node.engine.config.update(|config| config.maxclients = room);
    }
}

/// As in Redis, a failure does not stop the node.
fn write_pid_file(config: &Config) {
    let Some(path) = config.pidfile.as_ref().map(|path| config.in_dir(path)) else { return };
    if let Err(error) = fs::write(&path, format!("{}\n", process::id())) {
        tracing::warn!("Cannot write {}: {error}", path.display());
    }
}
