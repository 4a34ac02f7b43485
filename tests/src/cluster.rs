//! Forming a cluster of nodes, and reading its topology.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::{Index, IndexMut, RangeInclusive};
use std::time::{Duration, Instant};

use redis::cluster::{ClusterClientBuilder, ClusterConnection};
use slotwise_types::Slot;

use crate::{Node, NodeBuilder, Proxy, WAIT_TIMEOUT, wait_for, wait_until, wait_within};

/// Tests write slots as numbers, as commands and replies do.
pub const SLOT_COUNT: u16 = Slot::COUNT as u16;

pub fn slot_of(key: &str) -> u16 {
    Slot::of_key(key.as_bytes()).number()
}

/// A key such as `{1234}` that hashes to `slot`, whatever is appended to it.
pub fn key_in_slot(slot: u16) -> String {
    let mut tags = (0..1_000_000).map(|number| format!("{{{number}}}"));
    tags.find(|tag| slot_of(tag) == slot).expect("the slot is below 16384")
}

/// One line of `CLUSTER NODES`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeLine {
    pub id: String,
    pub address: String,
    pub flags: Vec<String>,
    pub master: Option<String>,
    pub epoch: u64,
    pub connected: bool,
    pub slots: Vec<RangeInclusive<u16>>,
}

impl NodeLine {
    pub fn has(&self, flag: &str) -> bool {
        self.flags.iter().any(|known| known == flag)
    }

    pub fn owns(&self, slot: u16) -> bool {
        self.slots.iter().any(|range| range.contains(&slot))
    }

    fn parse(line: &str) -> Option<Self> {
        let words: Vec<_> = line.split(' ').collect();
        let [id, address, flags, master, _, _, epoch, link, slots @ ..] = words.as_slice() else {
            return None;
        };
        let range = |word: &&str| {
            let (first, last) = word.split_once('-').unwrap_or((word, word));
            Some(first.parse().ok()?..=last.parse().ok()?)
        };
        Some(Self {
            id: (*id).to_owned(),
            address: (*address).to_owned(),
            flags: flags.split(',').map(str::to_owned).collect(),
            master: (*master != "-").then(|| (*master).to_owned()),
            epoch: epoch.parse().ok()?,
            connected: *link == "connected",
            slots: slots.iter().filter_map(range).collect(),
        })
    }
}

impl Node {
    /// The cluster as this node sees it, ordered by ID.
    #[track_caller]
    pub fn view(&self) -> Vec<NodeLine> {
        let reply: String = self.client().query("CLUSTER NODES");
        let parse = |line| NodeLine::parse(line).unwrap_or_else(|| panic!("bad line {line:?}"));
        let mut lines: Vec<_> = reply.lines().map(parse).collect();
        lines.sort_by(|a, b| a.id.cmp(&b.id));
        lines
    }

    /// The ID of the node that this one takes for the owner of `slot`.
    #[track_caller]
    pub fn owner_of(&self, slot: u16) -> Option<String> {
        self.view().into_iter().find(|line| line.owns(slot)).map(|line| line.id)
    }

    /// Makes this replica its shard's master. A node gives up a manual failover after 5 s, so the
    /// command is repeated until it works.
    #[track_caller]
    pub fn fail_over(&self) {
        self.ok("CLUSTER FAILOVER");
        let mut asked = Instant::now();
        wait_until("the replica to take over", || {
            if asked.elapsed() > Duration::from_secs(15) {
                self.call("CLUSTER FAILOVER");
                asked = Instant::now();
            }
            self.is_master()
        });
    }

    /// A field of `CLUSTER INFO`; empty if there is none.
    #[track_caller]
    pub fn cluster_info(&self, field: &str) -> String {
        self.client().fields("CLUSTER INFO").remove(field).unwrap_or_default()
    }
}

pub struct ClusterBuilder {
    masters: usize,
    replicas_each: usize,
    node: NodeBuilder,
    options: Vec<(String, String)>,
    proxied: Proxied,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Proxied {
    Nothing,
    ClientPorts,
    Everything,
}

impl ClusterBuilder {
    pub fn replicas_each(mut self, count: usize) -> Self {
        self.replicas_each = count;
        self
    }

    /// What to start; Slotwise by default.
    pub fn of(mut self, node: NodeBuilder) -> Self {
        self.node = node;
        self
    }

    /// An option for every node, including those added later.
    pub fn option(mut self, name: &str, value: impl ToString) -> Self {
        self.options.push((name.to_owned(), value.to_string()));
        self
    }

    /// Makes nodes announce, and so reach each other through, proxies; see [`Cluster::isolate`].
    pub fn proxied(mut self) -> Self {
        self.proxied = Proxied::Everything;
        self
    }

    /// Proxies only the client ports. The bus is direct, so a crash still shows there as a refused
    /// connection.
    pub fn client_ports_proxied(mut self) -> Self {
        self.proxied = Proxied::ClientPorts;
        self
    }

    /// Starts the nodes, shares the slots evenly, attaches the replicas and waits for agreement.
    #[track_caller]
    pub fn start(self) -> Cluster {
        let Self { masters, replicas_each, node, options, proxied } = self;
        let mut cluster = Cluster { nodes: Vec::new(), proxies: Vec::new(), options, proxied };
        let total = masters * (1 + replicas_each);
        (0..total).for_each(|_| cluster.spawn(node.clone()));
        for index in 0..total {
            cluster[index].wait_until_up();
            // With distinct epochs, the nodes have no collisions to resolve.
            cluster[index].ok(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
        }
        for index in 0..masters {
            let bound = |index| index * usize::from(SLOT_COUNT) / masters;
            let (first, last) = (bound(index), bound(index + 1) - 1);
            cluster[index].ok(&format!("CLUSTER ADDSLOTSRANGE {first} {last}"));
        }
        (1..total).for_each(|index| cluster.meet_earlier_nodes(index));
        (masters..total).for_each(|index| cluster.replicate(index, index % masters));
        (masters..total).for_each(|index| {
            cluster[index].wait_until_caught_up_with(&cluster[index % masters]);
        });
        cluster.wait_until_settled();
        cluster
    }
}

/// Nodes by index: the masters first, in slot order; node `i` starts in shard `i % masters`.
pub struct Cluster {
    pub nodes: Vec<Node>,
    proxies: Vec<Proxies>,
    options: Vec<(String, String)>,
    proxied: Proxied,
}

struct Proxies {
    clients: Proxy,
    bus: Proxy,
}

impl Cluster {
    /// The node timeout is 5 s unless an option sets it.
    pub fn masters(masters: usize) -> ClusterBuilder {
        let options = vec![("cluster-node-timeout".to_owned(), "5000".to_owned())];
        ClusterBuilder {
            masters,
            replicas_each: 0,
            node: Node::slotwise(),
            options,
            proxied: Proxied::Nothing,
        }
    }

    /// Starts an empty master, waits until all running nodes know it, and returns its index.
    #[track_caller]
    pub fn add(&mut self, node: NodeBuilder) -> usize {
        self.spawn(node);
        let index = self.nodes.len() - 1;
        self[index].wait_until_up();
        self.meet_earlier_nodes(index);
        let id = self[index].id();
        for other in self.running() {
            let other_id = self[other].id();
            wait_until("the nodes to meet", || {
                knows(&self[other], &id) && knows(&self[index], &other_id)
            });
        }
        index
    }

    /// Adds a node as a replica of `master`, and waits for its sync.
    #[track_caller]
    pub fn add_replica(&mut self, node: NodeBuilder, master: usize) -> usize {
        let index = self.add(node);
        self.replicate(index, master);
        self[index].wait_until_caught_up_with(&self[master]);
        index
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.nodes.iter().map(Node::address).collect()
    }

    /// A client that follows redirects.
    #[track_caller]
    pub fn client(&self) -> ClusterConnection {
        let urls = self.addresses().into_iter().map(|address| format!("redis://{address}"));
        let builder = ClusterClientBuilder::new(urls).response_timeout(WAIT_TIMEOUT);
        let client = builder.build().expect("the addresses are valid");
        wait_within(WAIT_TIMEOUT, "a cluster connection", || {
            client.get_connection().map_err(|error| error.to_string())
        })
    }

    /// The indexes of the nodes that accept connections. A frozen node does, and never answers.
    pub fn running(&self) -> Vec<usize> {
        (0..self.nodes.len()).filter(|&index| self[index].try_client().is_ok()).collect()
    }

    /// Waits until exactly one running node claims `slot`, and returns its index.
    #[track_caller]
    pub fn master_of(&self, slot: u16) -> usize {
        let claims = |node: &Node| node.view().iter().any(|it| it.has("myself") && it.owns(slot));
        wait_for(&format!("one master of slot {slot}"), || {
            let mut claimants = self.running().into_iter().filter(|&index| claims(&self[index]));
            claimants.next().filter(|_| claimants.next().is_none())
        })
    }

    /// Waits until every running node is `ok`, suspects no running node, and has the same topology.
    #[track_caller]
    pub fn wait_until_settled(&self) {
        wait_within(WAIT_TIMEOUT, "the cluster to settle", || {
            let running = self.running();
            let ids: Vec<_> = running.iter().map(|&index| self[index].id()).collect();
            let mut agreed = None;
            for &index in &running {
                let view = self[index].view();
                let is_unsettled = |line: &&NodeLine| {
                    line.has("handshake")
                        || ids.contains(&line.id) && (line.has("fail") || line.has("fail?"))
                };
                if let Some(line) = view.iter().find(is_unsettled) {
                    return Err(format!("node {index} sees {line:?}"));
                }
                if self[index].cluster_info("cluster_state") != "ok" {
                    return Err(format!("node {index} is not ok: {view:#?}"));
                }
                let topology: Vec<_> =
                    view.into_iter().map(|line| (line.id, line.master, line.slots)).collect();
                let first = agreed.get_or_insert_with(|| topology.clone());
                if *first != topology {
                    return Err(format!("node {index} sees {topology:?}, another {first:?}"));
                }
            }
            Ok(())
        });
    }

    /// The running replicas of a node, by their own account.
    #[track_caller]
    pub fn replicas_of(&self, master: usize) -> Vec<usize> {
        let id = Some(self[master].id());
        let follows = |&index: &usize| {
            self[index].view().iter().any(|line| line.has("myself") && line.master == id)
        };
        self.running().into_iter().filter(follows).collect()
    }

    /// Waits until the cluster has settled and every running replica has caught up.
    #[track_caller]
    pub fn wait_until_replicated(&self) {
        self.wait_until_settled();
        for master in self.running() {
            for replica in self.replicas_of(master) {
                self[replica].wait_until_caught_up_with(&self[master]);
            }
        }
    }

    /// Drops all traffic between `group` and the other nodes. Tests still reach them directly.
    pub fn isolate(&self, group: &[usize]) {
        assert!(
            self.proxied == Proxied::Everything,
            "only a cluster built with `proxied` can be partitioned"
        );
        for (to, proxies) in self.proxies.iter().enumerate() {
            let across = |from: &usize| group.contains(from) != group.contains(&to);
            for from in (0..self.nodes.len()).filter(across) {
                proxies.clients.cut_from(source_address(from));
                proxies.bus.cut_from(source_address(from));
            }
        }
    }

    pub fn heal(&self) {
        for proxies in &self.proxies {
            proxies.clients.heal();
            proxies.bus.heal();
        }
    }

    /// The proxy before a node's client port, which replication and migration links use.
    pub fn client_proxy(&self, index: usize) -> &Proxy {
        &self.proxies[index].clients
    }

    pub fn bus_proxy(&self, index: usize) -> &Proxy {
        &self.proxies[index].bus
    }

    fn spawn(&mut self, node: NodeBuilder) {
        let shared = |node: NodeBuilder, (name, value): &(String, String)| node.option(name, value);
        let node = self.options.iter().fold(node.clustered(), shared);
        if self.proxied == Proxied::Nothing {
            return self.nodes.push(node.spawn());
        }
        let proxies = Proxies { clients: Proxy::unattached(), bus: Proxy::unattached() };
        let bus_port = if self.proxied == Proxied::Everything { proxies.bus.port() } else { 0 };
        let node = node
            .option("bind-source-addr", source_address(self.nodes.len()))
            .option("cluster-announce-ip", Ipv4Addr::LOCALHOST)
            .option("cluster-announce-port", proxies.clients.port())
            .option("cluster-announce-bus-port", bus_port)
            .spawn();
        proxies.clients.attach(node.address());
        proxies.bus.attach(SocketAddr::new(node.address().ip(), node.bus_port()));
        self.nodes.push(node);
        self.proxies.push(proxies);
    }

    /// Meets every earlier node directly, which is quicker than waiting for gossip.
    fn meet_earlier_nodes(&self, index: usize) {
        let mut client = self[index].client();
        for other in self.running().into_iter().filter(|&other| other < index) {
            let (address, bus) = match self.proxies.get(other) {
                Some(proxies) if self.proxied == Proxied::Everything => {
                    (proxies.clients.address(), proxies.bus.port())
                }
                _ => (self[other].address(), self[other].bus_port()),
            };
            client.ok(&format!("CLUSTER MEET {} {} {bus}", address.ip(), address.port()));
        }
    }

    fn replicate(&self, replica: usize, master: usize) {
        let id = self[master].id();
        wait_until("the replica to meet its master", || knows(&self[replica], &id));
        self[replica].ok(&format!("CLUSTER REPLICATE {id}"));
    }
}

fn knows(node: &Node, id: &str) -> bool {
    node.view().iter().any(|line| line.id == id && !line.has("handshake"))
}

/// Each node calls from its own loopback address, so that a proxy can tell callers apart.
fn source_address(index: usize) -> IpAddr {
    Ipv4Addr::new(127, 0, 1, u8::try_from(index + 1).expect("at most 254 nodes")).into()
}

impl Index<usize> for Cluster {
    type Output = Node;

    fn index(&self, index: usize) -> &Node {
        &self.nodes[index]
    }
}

impl IndexMut<usize> for Cluster {
    fn index_mut(&mut self, index: usize) -> &mut Node {
        &mut self.nodes[index]
    }
}
