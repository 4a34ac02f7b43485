//! The bus thread: the state machine, its file and its links.

mod conf_file;
mod driver;
mod link;
mod links;
mod outbox;
mod publisher;
mod secret;
mod seeds;
mod traffic;
mod transport;

use anyhow::Context as _;
use arc_swap::ArcSwap;
use conf_file::ConfFile;
use driver::Driver;
pub use outbox::{Admission, Outbox, Publication};
pub use secret::Secrets;
pub use seeds::split as split_seed;
use slotwise_cluster::{Cluster, Command, Input, Millis, Refusal, Reply, nodes_conf};
use slotwise_net::tls::Tls;
use slotwise_replication::Replication;
use slotwise_runtime::net::StdTcpListener;
use slotwise_runtime::random;
use slotwise_runtime::sync::{Notify, blocking, mpsc, oneshot, watch};
use slotwise_runtime::time::Instant;
pub use traffic::Traffic;

use slotwise_config::Config;
use slotwise_engine::Engine;

use super::publishing::Listeners;
use super::routes::RoutingTable;
use super::{Handle, data_path, settings};

pub type Answer = Box<dyn FnOnce(Result<Reply, CommandError>) + Send>;

pub enum Request {
    Command(Command, Answer),
    Input(Input),
    /// The data path has finished the jobs of one turn.
    DataPathDone,
    /// Answered at the end of the turn.
    Signal(oneshot::Sender<()>),
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum CommandError {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("error saving the cluster node config: {0}")]
    Unsaved(String),
    #[error("the cluster bus has stopped")]
    Stopped,
}

/// Unix time that never goes back, whatever is done to the system's clock.
#[derive(Clone, Copy)]
struct Clock {
    started: Instant,
    unix_at_start: Millis,
}

impl Clock {
    fn start() -> Self {
        Self { started: Instant::now(), unix_at_start: slotwise_engine::clock::now() }
    }

    fn now(self) -> Millis {
        self.unix_at_start + slotwise_engine::clock::millis(self.started.elapsed())
    }
}

/// A bus that has its identity and its port, and is not yet running.
pub struct Prepared {
    machine: Cluster,
    clock: Clock,
    file: ConfFile,
    listeners: Vec<StdTcpListener>,
    secrets: Option<Secrets>,
    requests: mpsc::UnboundedReceiver<Request>,
    jobs: blocking::Receiver<data_path::Job>,
}

impl Prepared {
    pub fn open(
        config: &Config,
        replication: &'static Replication,
        tls: &'static Tls,
    ) -> anyhow::Result<(Handle, Self)> {
        let protocol = settings::protocol(config).map_err(anyhow::Error::msg)?;
        let secrets = settings::read_secrets(config).map_err(anyhow::Error::msg)?;
        let path = config.in_dir(&config.cluster_config_file);
        let (mut file, text) = ConfFile::open(&path)?;
        let (clock, seed, primary) =
            (Clock::start(), random::bytes()?, settings::primary_port(config));
        let machine = if text.is_empty() {
            Cluster::new(protocol, seed, clock.now())
        } else {
            let damaged = || {
                format!(
                    "{} is damaged; restore it, or remove it to start as a new node",
                    path.display()
                )
            };
            let state = nodes_conf::parse(&text, primary).with_context(damaged)?;
            Cluster::restore(protocol, state, seed, clock.now()).with_context(damaged)?
        };
        let port = settings::bus_port(config).map_err(anyhow::Error::msg)?;
        let listeners = slotwise_net::bind_all(config, port).context("the cluster bus")?;
        // Nobody may learn a new node's ID before it is on disk.
        if text.is_empty() {
            file.replace(nodes_conf::print(&machine.durable_state(), primary).as_bytes())?;
        }

        let (request_sender, requests) = mpsc::unbounded_channel();
        let (data_path, jobs) = data_path::Queue::new();
        let nobody =
            Listeners { header: machine.header(), everyone: Vec::new(), shard: Vec::new() };
        let handle = Handle {
            replication,
            tls,
            routes: RoutingTable::new(machine.view()),
            audience: ArcSwap::from_pointee(nobody),
            traffic: Traffic::default(),
            requests: request_sender,
            nudges: Notify::new(),
            data_path,
            handover: watch::Sender::new(None),
        };
        Ok((handle, Self { machine, clock, file, listeners, secrets, requests, jobs }))
    }

    pub fn start(self, engine: &'static Engine, cluster: &'static Handle) -> anyhow::Result<()> {
        let Self { machine, clock, file, listeners, secrets, requests, jobs } = self;
        tracing::info!("This is cluster node {}", machine.id());
        engine.config.on_change(|old, new| settings::reconfigure(cluster, old, new));

        let runtime = slotwise_engine::threads::Pool::BUS.for_one_thread()?;
        let driver = {
            let _inside = runtime.enter();
            let links = links::Links::open(engine, cluster, listeners, secrets)?;
            Driver::new((engine, cluster), machine, clock, file, links, requests)
        };
        slotwise_engine::threads::vital::spawn("cluster-data", move || {
            data_path::run(engine, cluster, jobs)
        })?;
        slotwise_engine::threads::vital::spawn("cluster-bus", move || {
            runtime.block_on(driver.run())
        })?;
        Ok(())
    }
}
