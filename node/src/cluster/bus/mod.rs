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

use std::time::Instant;

use anyhow::Context as _;
use arc_swap::ArcSwap;
use conf_file::ConfFile;
use driver::Driver;
pub use outbox::{Admission, Outbox, Publication};
pub use secret::Secrets;
pub use seeds::split as split_seed;
use slotwise_cluster::{Cluster, Command, Input, Millis, Refusal, Reply, nodes_conf};
use tokio::sync::{mpsc, oneshot, watch};
pub use traffic::Traffic;

use super::publishing::Listeners;
use super::routes::RoutingTable;
use super::{Handle, data_path, settings};
use crate::config::Config;
use crate::node::{Node, random_bytes};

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
        Self { started: Instant::now(), unix_at_start: crate::clock::now() }
    }

    fn now(self) -> Millis {
        self.unix_at_start + crate::clock::millis(self.started.elapsed())
    }
}

/// A bus that has its identity and its port, and is not yet running.
pub struct Prepared {
    machine: Cluster,
    clock: Clock,
    file: ConfFile,
    listeners: Vec<std::net::TcpListener>,
    secrets: Option<Secrets>,
    requests: mpsc::UnboundedReceiver<Request>,
    jobs: std::sync::mpsc::Receiver<data_path::Job>,
}

impl Prepared {
    pub fn open(config: &Config) -> anyhow::Result<(Handle, Self)> {
        let protocol = settings::protocol(config).map_err(anyhow::Error::msg)?;
        let secrets = settings::read_secrets(config).map_err(anyhow::Error::msg)?;
        let path = config.in_dir(&config.cluster_config_file);
        let (mut file, text) = ConfFile::open(&path)?;
        let (clock, seed, primary) =
            (Clock::start(), random_bytes()?, settings::primary_port(config));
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
        let listeners = crate::net::bind_all(config, port).context("the cluster bus")?;
        // Nobody may learn a new node's ID before it is on disk.
        if text.is_empty() {
            file.replace(nodes_conf::print(&machine.durable_state(), primary).as_bytes())?;
        }

        let (request_sender, requests) = mpsc::unbounded_channel();
        let (data_path, jobs) = data_path::Queue::new();
        let nobody =
            Listeners { header: machine.header(), everyone: Vec::new(), shard: Vec::new() };
        let handle = Handle {
            routes: RoutingTable::new(machine.view()),
            audience: ArcSwap::from_pointee(nobody),
            traffic: Traffic::default(),
            requests: request_sender,
            nudges: tokio::sync::Notify::new(),
            data_path,
            handover: watch::Sender::new(None),
        };
        Ok((handle, Self { machine, clock, file, listeners, secrets, requests, jobs }))
    }

    pub fn start(self, node: &'static Node) -> anyhow::Result<()> {
        let Self { machine, clock, file, listeners, secrets, requests, jobs } = self;
        let cluster = node.cluster.as_ref().context("the node was made without its bus")?;
        tracing::info!("This is cluster node {}", machine.id());
        node.config.on_change(|old, new| settings::reconfigure(cluster, old, new));

        let runtime = crate::threads::Pool::BUS.for_one_thread()?;
        let driver = {
            let _inside = runtime.enter();
            let links = links::Links::open(node, cluster, listeners, secrets)?;
            Driver::new((node, cluster), machine, clock, file, links, requests)
        };
        crate::vital::spawn("cluster-data", move || data_path::run(node, cluster, jobs))?;
        crate::vital::spawn("cluster-bus", move || runtime.block_on(driver.run()))?;
        Ok(())
    }
}
