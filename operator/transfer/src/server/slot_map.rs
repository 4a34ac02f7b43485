//! Which node holds which slots. A standalone server is one shard that holds them all.

use anyhow::{Context, Result, bail};
use slotwise_types::{NodeId, Slot, SlotSet};

use super::{Connection, HostPort, RemoteServer};

#[derive(Clone, Debug, PartialEq)]
pub struct ShardNodes {
    pub master: HostPort,
    pub replicas: Vec<HostPort>,
    pub slots: SlotSet,
}

/// One node's view, which may be behind.
#[derive(Clone, Debug)]
pub struct SlotMap {
    pub is_cluster: bool,
    /// In order of their first slots.
    pub shards: Vec<ShardNodes>,
}

/// What a master reports of itself, which unlike gossip is never stale.
#[derive(Debug, PartialEq)]
pub struct MasterState {
    /// The slots that it owns and that are not in `MIGRATING` state.
    pub stable_slots: SlotSet,
    /// `None` for a standalone server.
    id: Option<NodeId>,
    /// A slot that left and came back would have raised this.
    epoch: u64,
}

impl MasterState {
    pub fn of(master: &mut Connection, is_cluster: bool) -> Result<Self> {
        if !is_cluster {
            return Ok(Self { stable_slots: SlotSet::all(), id: None, epoch: 0 });
        }
        let own = node_lines(master, false)?.into_iter().find(|line| line.is_myself);
        let own = own.with_context(|| format!("{} does not list itself", master.address))?;
        if own.master_id.is_some() {
            bail!("{} is no longer a master", master.address);
        }
        Ok(Self {
            stable_slots: own.slots.difference(&own.migrating),
            id: Some(own.id),
            epoch: own.epoch,
        })
    }

    /// The slots that were stable on this master all the time from `self` until `later`.
    pub fn kept_until(&self, later: &Self) -> SlotSet {
        if (self.id, self.epoch) != (later.id, later.epoch) {
            return SlotSet::new();
        }
        self.stable_slots.intersection(&later.stable_slots)
    }
}

impl RemoteServer {
    pub fn slot_map(&self) -> Result<SlotMap> {
        self.slot_map_from(&self.address)
    }

    /// Asks the nodes of an earlier view, if the first address no longer answers.
    pub fn refresh_slot_map(&self, earlier: &SlotMap) -> Result<SlotMap> {
        self.slot_map().or_else(|error| {
            let mut masters = earlier.shards.iter().map(|shard| &shard.master);
            masters.find_map(|master| self.slot_map_from(master).ok()).ok_or(error)
        })
    }

    fn slot_map_from(&self, address: &HostPort) -> Result<SlotMap> {
        let mut connection = self.connect(address)?;
        if connection.info("cluster")?.text("cluster_enabled") != "1" {
            let only =
                ShardNodes { master: address.clone(), replicas: Vec::new(), slots: SlotSet::all() };
            return Ok(SlotMap { is_cluster: false, shards: vec![only] });
        }
        // With TLS, host names are needed, because certificates do not list addresses.
        let lines = node_lines(&mut connection, self.tls.is_some())?;
        let replicas_of = |master: &ClusterNodesLine| {
            let replicas = lines.iter().filter(|line| line.master_id == Some(master.id));
            replicas.filter(|line| !line.is_failing).map(|line| line.address.clone()).collect()
        };
        let mut shards: Vec<_> = (lines.iter().filter(|line| !line.slots.is_empty()))
            .map(|line| ShardNodes {
                master: line.address.clone(),
                replicas: replicas_of(line),
                slots: line.slots.clone(),
            })
            .collect();
        shards.sort_by_key(|shard| shard.slots.first());
        Ok(SlotMap { is_cluster: true, shards })
    }
}

impl SlotMap {
    pub fn unserved(&self) -> SlotSet {
        self.shards.iter().fold(SlotSet::all(), |rest, shard| rest.difference(&shard.slots))
    }
}

struct ClusterNodesLine {
    id: NodeId,
    address: HostPort,
    is_myself: bool,
    is_failing: bool,
    master_id: Option<NodeId>,
    epoch: u64,
    slots: SlotSet,
    migrating: SlotSet,
}

fn node_lines(connection: &mut Connection, prefer_names: bool) -> Result<Vec<ClusterNodesLine>> {
    let text: String = connection.call(&["CLUSTER", "NODES"])?;
    let parse = |line| {
        ClusterNodesLine::parse(line, &connection.address, prefer_names)
            .with_context(|| format!("{} describes a node as {line:?}", connection.address))
    };
    text.lines().filter(|line| !line.is_empty()).map(parse).collect()
}

impl ClusterNodesLine {
    fn parse(line: &str, sender: &HostPort, prefer_names: bool) -> Option<Self> {
        let words: Vec<_> = line.split_whitespace().collect();
        let [id, endpoint, flags, master_id, _, _, epoch, _, slot_words @ ..] = &words[..] else {
            return None;
        };
        let mut endpoint = endpoint.split(',');
        let mut address = HostPort::announced(endpoint.next()?.split('@').next()?, sender)?;
        if let Some(name) = endpoint.next().filter(|name| prefer_names && !name.is_empty()) {
            address.host = name.to_owned();
        }
        let (mut owned, mut migrating) = (Vec::<SlotSet>::new(), SlotSet::new());
        for word in slot_words {
            if let Some(moving) = word.strip_prefix('[') {
                if let Some((slot, _)) = moving.split_once("->-") {
                    migrating.insert(Slot::new(slot.parse::<u16>().ok()?)?);
                }
            } else {
                owned.push(word.parse().ok()?);
            }
        }
        let has_flag = |wanted: &[&str]| flags.split(',').any(|flag| wanted.contains(&flag));
        Some(Self {
            id: id.parse().ok()?,
            address,
            is_myself: has_flag(&["myself"]),
            is_failing: has_flag(&["fail", "fail?", "noaddr", "handshake"]),
            master_id: if *master_id == "-" { None } else { Some(master_id.parse().ok()?) },
            epoch: epoch.parse().ok()?,
            slots: owned.into_iter().collect(),
            migrating,
        })
    }
}
