//! The nodes of one run: starting them, asking them, and forming them into a cluster.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use slotwise_cluster::nodes_conf::{self, PrimaryPort};
use slotwise_cluster::{DurableState, NodeFlags, NodeInfo};
use slotwise_config::Config;
use slotwise_runtime::sim::{self, DiskFault, Host, network};
use slotwise_runtime::{process, thread};
use slotwise_types::{NodeId, Slot};

use crate::choices::millis;
use crate::connection::{Command, Connections, Reply, command};
use crate::monitor::{Monitor, Process};
use crate::settings::{NODES_CONF, PORT, SECRET_FILE, SEED_NAME, Settings};

/// Longer than the node's slowest retry, of an AOF that has failed many times.
const RECOVERY_LIMIT: Duration = Duration::from_secs(90);
const CALL_LIMIT: Duration = millis(300);

pub struct Cluster {
    pub settings: Settings,
    pub monitor: Rc<Monitor>,
    /// Each node with the number of the shard that it began in.
    nodes: RefCell<BTreeMap<Host, usize>>,
    pub disk_faults: RefCell<BTreeMap<Host, DiskFault>>,
    /// The latest victim of a fault. Clients favour its shard, where a mistake is likeliest.
    pub victim: Cell<Option<Host>>,
    /// Only the driver's thread uses them.
    connections: RefCell<Connections>,
}

impl Cluster {
    /// Masters with equal shares of the slots, and no replicas yet.
    pub fn of_masters(settings: Settings) -> Rc<Self> {
        tracing::info!("{settings:?}");
        let monitor = Rc::new(Monitor::new(!settings.has_secret));
        sim::observe(monitor.clone());
        let (nodes, disk_faults, victim, connections) = Default::default();
        let cluster = Rc::new(Self { settings, monitor, nodes, disk_faults, victim, connections });
        let (count, slots) = (cluster.settings.masters, Slot::all().len());
        for shard in 0..count {
            let master = cluster.add_node(shard);
            let (first, last) = (shard * slots / count, (shard + 1) * slots / count - 1);
            cluster.insist(master, command!["CLUSTER", "SET-CONFIG-EPOCH", shard + 1]);
            cluster.insist(master, command!["CLUSTER", "ADDSLOTSRANGE", first, last]);
        }
        cluster
    }

    pub fn formed(settings: Settings) -> Rc<Self> {
        let cluster = Self::of_masters(settings);
        let masters = cluster.nodes();
        let shards =
            (0..masters.len()).cycle().take(masters.len() * cluster.settings.replicas_each);
        let replicas: Vec<_> =
            shards.map(|shard| (cluster.add_node(shard), masters[shard])).collect();
        cluster.introduce_all();
        for (replica, master) in replicas {
            cluster.insist(replica, command!["CLUSTER", "REPLICATE", cluster.id(master)]);
        }
        cluster.settle();
        cluster
    }

    pub fn introduce_all(&self) {
        let nodes = self.nodes();
        for (index, &node) in nodes.iter().enumerate() {
            for other in &nodes[..index] {
                self.insist(node, command!["CLUSTER", "MEET", other.ip(), PORT]);
            }
        }
        self.wait_until("all nodes have met", || self.have_all_met());
    }

    pub fn add_node(&self, shard: usize) -> Host {
        let number = self.monitor.counts().get("node").copied().unwrap_or(0);
        self.monitor.add("node", 1);
        let host = Host::add(&format!("node-{number}"));
        host.install_file(SECRET_FILE, b"the secret of a simulated bus");
        network::add_name(SEED_NAME, host);
        self.nodes.borrow_mut().insert(host, shard);
        self.start(host);
        host
    }

    /// The node is gone for good, and the others still know it.
    pub fn remove_node(&self, host: Host) {
        tracing::info!("Removing {}", host.name());
        host.kill();
        self.nodes.borrow_mut().remove(&host);
    }

    pub fn nodes(&self) -> Vec<Host> {
        self.nodes.borrow().keys().copied().collect()
    }

    /// The nodes that began in this shard.
    pub fn shard(&self, shard: usize) -> Vec<Host> {
        self.nodes
            .borrow()
            .iter()
            .filter(|(_, own)| **own == shard)
            .map(|(host, _)| *host)
            .collect()
    }

    pub fn first_shard_of(&self, host: Host) -> Option<usize> {
        self.nodes.borrow().get(&host).copied()
    }

    /// Does nothing if the node runs.
    pub fn start(&self, host: Host) {
        if host.is_running() {
            return;
        }
        tracing::info!("Starting {} at {}", host.name(), host.ip());
        let (last, fault) =
            (self.monitor.process(host), self.disk_faults.borrow().get(&host).copied());
        *self.monitor.process_mut(host) = Process {
            started_redundant: last.started_redundant,
            had_disk_error: fault.is_some_and(|fault| fault != DiskFault::Stalled),
            held_up_since: fault.map(|_| sim::now()),
            ..Process::default()
        };
        if let (Some(epochs), Some(myself)) = (&self.monitor.epochs, self.myself(host)) {
            epochs.borrow_mut().note_restart(myself.id);
        }
        let (text, monitor) = (self.settings.config_file(), self.monitor.clone());
        host.start(move || {
            let config = Config::from_text(text).expect("the configuration is valid");
            let Err(error) = slotwise_node::startup::run(config) else { return };
            assert!(
                monitor.process(host).had_disk_error,
                "{} cannot start: {error:#}",
                host.name()
            );
            tracing::info!("Cannot start: {error:#}");
            process::exit(1);
        });
    }

    /// `None` if the node does not answer soon.
    pub fn call(&self, host: Host, command: Command) -> Option<Reply> {
        self.call_all(host, &[command])?.pop()
    }

    pub fn call_all(&self, host: Host, commands: &[Command]) -> Option<Vec<Reply>> {
        if !host.is_running() || host.is_stopped() {
            return None;
        }
        let replies = self.connections.borrow_mut().exchange(host, commands, CALL_LIMIT);
        (replies.len() == commands.len()).then_some(replies)
    }

    /// Logs the command and its answer, and says whether the node accepted it.
    pub fn order(&self, host: Host, command: Command) -> bool {
        let text = command.join(" ");
        let reply = self.call(host, command);
        tracing::info!("{text:.200} on {}: {reply:?}", host.name());
        reply.is_some_and(|reply| reply.error().is_none())
    }

    /// Repeats a command until the node accepts it.
    pub fn insist(&self, host: Host, command: Command) -> Reply {
        self.wait_until(&command.join(" "), || match self.call(host, command.clone()) {
            None => Err(format!("{} does not answer", host.name())),
            Some(Reply::Error(error)) => Err(error),
            Some(reply) => Ok(reply),
        })
    }

    /// `attempt` says what is in the way.
    pub fn wait_until<T>(&self, what: &str, mut attempt: impl FnMut() -> Result<T, String>) -> T {
        let began = sim::now();
        loop {
            let waited = sim::now() - began;
            match attempt() {
                Ok(result) => return result,
                Err(_) if waited < RECOVERY_LIMIT => thread::sleep((waited / 4).max(millis(10))),
                Err(obstacle) => {
                    self.log_views();
                    panic!("timed out until {what}: {obstacle}");
                }
            }
        }
    }

    /// The node's `nodes.conf`, as it is now.
    pub fn saved(&self, host: Host) -> Option<DurableState> {
        let text = host.read_file(NODES_CONF).filter(|text| !text.is_empty())?;
        Some(nodes_conf::parse(&text, PrimaryPort::Plain).expect("nodes.conf is never damaged"))
    }

    /// The node's own line in its `nodes.conf`.
    pub fn myself(&self, host: Host) -> Option<NodeInfo> {
        self.saved(host)?.nodes.into_iter().find(|node| node.flags.contains(NodeFlags::MYSELF))
    }

    pub fn id(&self, host: Host) -> NodeId {
        self.myself(host).expect("the node has started").id
    }

    /// The other nodes of the shard that this one is in now.
    pub fn mates(&self, host: Host) -> Vec<Host> {
        let shard = |host| self.myself(host)?.shard;
        let own = shard(host);
        self.nodes()
            .into_iter()
            .filter(|&it| it != host && own.is_some() && shard(it) == own)
            .collect()
    }

    /// Those that run and take themselves for masters.
    pub fn masters(&self) -> Vec<Host> {
        let leads = |host: &Host| host.is_running() && self.monitor.process(*host).is_master;
        self.nodes().into_iter().filter(leads).collect()
    }
}
