//! The bus thread: the state machine, its file and its links.

mod clock;
mod conf_file;
mod driver;
mod link;
mod links;
mod route_updater;
mod transport;

use anyhow::Context as _;
use arc_swap::ArcSwap;
use slotwise_cluster::{Cluster, nodes_conf};
use slotwise_engine::Engine;
use slotwise_net::tls::Tls;
use slotwise_replication::Replication;
use slotwise_runtime::net::StdTcpListener;
use slotwise_runtime::random;
use slotwise_runtime::sync::{Notify, blocking, mpsc, watch};

use self::clock::BusClock;
use self::conf_file::ConfFile;
use self::driver::Driver;
use self::links::Links;
use self::route_updater::RouteUpdater;
use crate::data_path::{DataPath, DataQueue, DataTask};
use crate::publishing::Recipients;
use crate::requests::{BusRequest, BusSender};
use crate::routes::{RoutingTable, WriteAccess};
use crate::secret::BusSecrets;
use crate::traffic::Traffic;
use crate::{Membership, settings};

/// A bus that has its identity and its port, and is not yet running.
pub struct Bus {
    membership: &'static Membership,
    routes_access: WriteAccess,
    cluster: Cluster,
    clock: BusClock,
    file: ConfFile,
    listeners: Vec<StdTcpListener>,
    secrets: Option<BusSecrets>,
    requests: mpsc::UnboundedReceiver<BusRequest>,
    data_tasks: blocking::Receiver<DataTask>,
}

impl Bus {
    pub fn open(
        engine: &'static Engine,
        replication: &'static Replication,
        tls: &'static Tls,
    ) -> anyhow::Result<Self> {
        let config = &*engine.config.snapshot();
        let protocol = settings::protocol(config).map_err(anyhow::Error::msg)?;
        let secrets = settings::read_secrets(config).map_err(anyhow::Error::msg)?;
        let path = config.in_dir(&config.cluster_config_file);
        let (mut file, text) = ConfFile::open(&path)?;
        let (clock, seed, primary) =
            (BusClock::start(), random::bytes()?, settings::primary_port(config));
        let cluster = if text.is_empty() {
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
            file.replace(nodes_conf::print(&cluster.durable_state(), primary).as_bytes())?;
        }

        let (bus, requests) = BusSender::new();
        let (data_queue, data_tasks) = DataQueue::new();
        let (routes, routes_access) = RoutingTable::new(cluster.view());
        let nobody =
            Recipients { header: cluster.header(), everyone: Vec::new(), shard: Vec::new() };
        let membership = Box::leak(Box::new(Membership {
            engine,
            replication,
            tls,
            routes,
            recipients: ArcSwap::from_pointee(nobody),
            traffic: Traffic::default(),
            bus,
            data_changed: Notify::new(),
            data_tasks: data_queue,
            handover: watch::Sender::new(None),
        }));
        Ok(Self {
            membership,
            routes_access,
            cluster,
            clock,
            file,
            listeners,
            secrets,
            requests,
            data_tasks,
        })
    }

    /// It serves no slot until the bus has started.
    pub fn membership(&self) -> &'static Membership {
        self.membership
    }

    pub fn start(self) -> anyhow::Result<()> {
        let Self { membership, cluster, clock, file, requests, data_tasks, .. } = self;
        let Membership { engine, replication, routes, bus, handover, .. } = membership;
        tracing::info!("This is cluster node {}", cluster.id());
        engine.config.on_change(|old, new| settings::reconfigure(bus, old, new));

        let runtime = slotwise_engine::threads::Pool::BUS.for_one_thread()?;
        let driver = {
            let _inside = runtime.enter();
            let links = Links::open(membership, self.listeners, self.secrets)?;
            let updater = RouteUpdater::new(membership, self.routes_access);
            Driver::new(membership, cluster, clock, file, links, updater, requests)
        };
        let data_path = DataPath { engine, replication, routes, bus: bus.clone(), handover };
        slotwise_engine::threads::vital::spawn("cluster-data", move || data_path.run(data_tasks))?;
        slotwise_engine::threads::vital::spawn("cluster-bus", move || {
            runtime.block_on(driver.run())
        })?;
        Ok(())
    }
}
