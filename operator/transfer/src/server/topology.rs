//! Which node holds which slots. A plain server is one shard that holds them all.

use anyhow::{Context, Result, bail};
use slotwise_types::{NodeId, Slot, SlotSet};

use super::{Address, Link, Server};

#[derive(Clone, Debug, PartialEq)]
pub struct Shard {
    pub master: Address,
    pub replicas: Vec<Address>,
    pub slots: SlotSet,
}

/// One node's view, which may be behind.
#[derive(Clone, Debug)]
pub struct Topology {
    pub is_cluster: bool,
    /// In order of their first slots.
    pub shards: Vec<Shard>,
}

/// What a master says of itself, which is never behind.
#[derive(Debug, PartialEq)]
pub struct Ownership {
    /// The slots that it owns and is not in the middle of giving away key by key.
    pub whole_slots: SlotSet,
    /// `None` for a standalone server.
    id: Option<NodeId>,
    /// A slot that left and came back would have raised this.
    epoch: u64,
}

impl Ownership {
    pub fn of(master: &mut Link, is_cluster: bool) -> Result<Self> {
        if !is_cluster {
            return Ok(Self { whole_slots: SlotSet::all(), id: None, epoch: 0 });
        }
        let own = node_lines(master, false)?.into_iter().find(|line| line.is_myself);
        let own = own.with_context(|| format!("{} does not list itself", master.address))?;
        if own.master_id.is_some() {
            bail!("{} is no longer a master", master.address);
        }
        Ok(Self {
            whole_slots: own.slots.difference(&own.leaving),
            id: Some(own.id),
            epoch: own.epoch,
        })
    }

    /// The slots that were whole on this master all the time from `self` until `later`.
    pub fn kept_until(&self, later: &Self) -> SlotSet {
        if (self.id, self.epoch) != (later.id, later.epoch) {
            return SlotSet::new();
        }
        self.whole_slots.intersection(&later.whole_slots)
    }
}

impl Server {
    pub fn topology(&self) -> Result<Topology> {
        self.topology_from(&self.address)
    }

    /// Asks the nodes of an earlier view, if the first address no longer answers.
    pub fn topology_after(&self, earlier: &Topology) -> Result<Topology> {
        self.topology().or_else(|error| {
            let mut masters = earlier.shards.iter().map(|shard| &shard.master);
            masters.find_map(|master| self.topology_from(master).ok()).ok_or(error)
        })
    }

    fn topology_from(&self, address: &Address) -> Result<Topology> {
        let mut link = self.connect(address)?;
        if link.info("cluster")?.text("cluster_enabled") != "1" {
            let only =
                Shard { master: address.clone(), replicas: Vec::new(), slots: SlotSet::all() };
            return Ok(Topology { is_cluster: false, shards: vec![only] });
        }
        // Certificates are made out to names.
        let lines = node_lines(&mut link, self.tls.is_some())?;
        let replicas_of = |master: &NodeLine| {
            let replicas = lines.iter().filter(|line| line.master_id == Some(master.id));
            replicas.filter(|line| !line.is_failing).map(|line| line.address.clone()).collect()
        };
        let mut shards: Vec<_> = (lines.iter().filter(|line| !line.slots.is_empty()))
            .map(|line| Shard {
                master: line.address.clone(),
                replicas: replicas_of(line),
                slots: line.slots.clone(),
            })
            .collect();
        shards.sort_by_key(|shard| shard.slots.first());
        Ok(Topology { is_cluster: true, shards })
    }
}

impl Topology {
    pub fn unserved(&self) -> SlotSet {
        self.shards.iter().fold(SlotSet::all(), |rest, shard| rest.difference(&shard.slots))
    }
}

struct NodeLine {
    id: NodeId,
    address: Address,
    is_myself: bool,
    is_failing: bool,
    master_id: Option<NodeId>,
    epoch: u64,
    slots: SlotSet,
    leaving: SlotSet,
}

fn node_lines(link: &mut Link, prefer_names: bool) -> Result<Vec<NodeLine>> {
    let text: String = link.call(&["CLUSTER", "NODES"])?;
    let parse = |line| {
        NodeLine::parse(line, &link.address, prefer_names)
            .with_context(|| format!("{} describes a node as {line:?}", link.address))
    };
    text.lines().filter(|line| !line.is_empty()).map(parse).collect()
}

impl NodeLine {
    fn parse(line: &str, speaker: &Address, prefer_names: bool) -> Option<Self> {
        let words: Vec<_> = line.split_whitespace().collect();
        let [id, endpoint, flags, master_id, _, _, epoch, _, slot_words @ ..] = &words[..] else {
            return None;
        };
        let mut endpoint = endpoint.split(',');
        let mut address = Address::announced(endpoint.next()?.split('@').next()?, speaker)?;
        if let Some(name) = endpoint.next().filter(|name| prefer_names && !name.is_empty()) {
            address.host = name.to_owned();
        }
        let (mut owned, mut leaving) = (Vec::<SlotSet>::new(), SlotSet::new());
        for word in slot_words {
            if let Some(moving) = word.strip_prefix('[') {
                if let Some((slot, _)) = moving.split_once("->-") {
                    leaving.insert(Slot::new(slot.parse::<u16>().ok()?)?);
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
            leaving,
        })
    }
}
