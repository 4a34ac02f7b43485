//! Writing to the target: batches are pipelined to each master, and follow its redirections.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use redis::Value;
use slotwise_resp::encode_request;
use slotwise_types::Slot;

use super::quoted;
use crate::server::{Address, ErrorReply, Link, Server, Topology};
use crate::slots::Abridged;

const BATCH_BYTES: usize = 1024 * 1024;
const BATCH_UNITS: usize = 2048;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Commands on one slot that take effect together or not at all. Units that are sent together
/// may take effect in any order, because some may be redirected.
pub struct Unit {
    /// Routes the unit, and names it in an error.
    key: Vec<u8>,
    requests: Vec<u8>,
    commands: usize,
}

impl Unit {
    pub fn new(key: &[u8]) -> Self {
        Self { key: key.to_vec(), requests: Vec::new(), commands: 0 }
    }

    pub fn of(key: &[u8], words: &[&[u8]]) -> Self {
        let mut unit = Self::new(key);
        unit.add(words);
        unit
    }

    pub fn add(&mut self, words: &[impl AsRef<[u8]>]) {
        encode_request(&mut self.requests, words);
        self.commands += 1;
    }

    pub fn is_large(&self) -> bool {
        self.requests.len() >= BATCH_BYTES
    }
}

struct Attempt {
    index: usize,
    unit: Unit,
    asking: Option<Address>,
}

impl Attempt {
    fn write(&self, out: &mut Vec<u8>) {
        let is_transaction = self.unit.commands > 1;
        if self.asking.is_some() {
            encode_request(out, &["ASKING"]);
        }
        if is_transaction {
            encode_request(out, &["MULTI"]);
        }
        out.extend_from_slice(&self.unit.requests);
        if is_transaction {
            encode_request(out, &["EXEC"]);
        }
    }

    fn replies(&self) -> usize {
        let wrapping = if self.unit.commands > 1 { 2 } else { 0 };
        usize::from(self.asking.is_some()) + self.unit.commands + wrapping
    }
}

pub struct Target<'a> {
    server: &'a Server,
    patience: Duration,
    topology: Topology,
    owners: Vec<Address>,
    links: BTreeMap<Address, Link>,
    queued: Vec<Unit>,
    queued_bytes: usize,
}

impl<'a> Target<'a> {
    pub fn connect(server: &'a Server, patience: Duration) -> Result<Self> {
        let topology = server.topology()?;
        let unserved = topology.unserved();
        ensure!(
            unserved.is_empty(),
            "no master of the target serves slots {}",
            Abridged(&unserved)
        );
        let mut target = Self {
            server,
            patience,
            topology,
            owners: vec![server.address.clone(); Slot::COUNT],
            links: BTreeMap::new(),
            queued: Vec::new(),
            queued_bytes: 0,
        };
        target.adopt_topology();
        Ok(target)
    }

    fn adopt_topology(&mut self) {
        for shard in &self.topology.shards {
            for slot in shard.slots.iter() {
                self.owners[slot.index()].clone_from(&shard.master);
            }
        }
    }

    /// As the target describes itself now.
    pub fn topology(&mut self) -> Result<Topology> {
        self.topology = self.server.topology_after(&self.topology)?;
        self.adopt_topology();
        Ok(self.topology.clone())
    }

    pub fn is_cluster(&self) -> bool {
        self.topology.is_cluster
    }

    pub fn link(&mut self, address: &Address) -> Result<&mut Link> {
        Ok(match self.links.entry(address.clone()) {
            Entry::Occupied(link) => link.into_mut(),
            Entry::Vacant(place) => place.insert(self.server.connect(address)?),
        })
    }

    pub fn any_link(&mut self) -> Result<&mut Link> {
        self.link(&self.owners[0].clone())
    }

    pub fn key_count(&mut self) -> Result<u64> {
        let shards = self.topology()?.shards;
        shards.iter().map(|shard| self.link(&shard.master)?.call::<u64>(&["DBSIZE"])).sum()
    }

    /// For `FUNCTION`, which belongs to no slot.
    pub fn send_to_every_master(&mut self, words: &[&[u8]]) -> Result<()> {
        for shard in self.topology()?.shards {
            if let Err(error) = self.link(&shard.master)?.call::<Value>(words) {
                // Each shard of a source reports the same deletion.
                let reply = error.downcast_ref::<ErrorReply>();
                if reply.is_none_or(|reply| reply.details != "Library not found") {
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    pub fn queue(&mut self, unit: Unit) -> Result<()> {
        self.queued_bytes += unit.requests.len();
        self.queued.push(unit);
        if self.queued_bytes >= BATCH_BYTES || self.queued.len() >= BATCH_UNITS {
            self.flush()?;
        }
        Ok(())
    }

    /// Returns once everything queued has taken effect.
    pub fn flush(&mut self) -> Result<()> {
        self.queued_bytes = 0;
        let units = std::mem::take(&mut self.queued);
        self.run(units).map(drop)
    }

    /// Sends units at once, and gives each one's last reply.
    pub fn run(&mut self, units: Vec<Unit>) -> Result<Vec<Value>> {
        let mut results = vec![Value::Nil; units.len()];
        let mut pending: Vec<_> = (units.into_iter().enumerate())
            .filter(|(_, unit)| unit.commands > 0)
            .map(|(index, unit)| Attempt { index, unit, asking: None })
            .collect();
        let started = Instant::now();
        for round in 0.. {
            if pending.is_empty() {
                break;
            }
            // A redirection can be followed at once; anything more needs the cluster to settle.
            if round >= 2 {
                thread::sleep(RETRY_PAUSE);
            }
            for (node, attempts) in self.send(std::mem::take(&mut pending))? {
                for mut attempt in attempts {
                    match self.receive(&node, attempt.replies())? {
                        Ok(reply) => results[attempt.index] = reply,
                        Err(error)
                            if started.elapsed() < self.patience.max(RETRY_PAUSE * 10)
                                && self.redirect(&mut attempt, &node, &error) =>
                        {
                            pending.push(attempt);
                        }
                        Err(error) => {
                            let key = quoted(&attempt.unit.key);
                            return Err(error).context(format!("{node} refused key {key}"));
                        }
                    }
                }
            }
        }
        Ok(results)
    }

    fn send(&mut self, attempts: Vec<Attempt>) -> Result<BTreeMap<Address, Vec<Attempt>>> {
        let mut batches: BTreeMap<Address, Vec<Attempt>> = BTreeMap::new();
        for attempt in attempts {
            let owner = &self.owners[Slot::of_key(&attempt.unit.key).index()];
            let node = attempt.asking.as_ref().unwrap_or(owner);
            batches.entry(node.clone()).or_default().push(attempt);
        }
        let mut requests = Vec::new();
        for (node, attempts) in &batches {
            requests.clear();
            attempts.iter().for_each(|attempt| attempt.write(&mut requests));
            self.link(node)?.send(&requests)?;
        }
        Ok(batches)
    }

    /// A lost link is not retried: a master that crashed may have taken earlier writes with it.
    fn receive(&mut self, node: &Address, replies: usize) -> Result<Result<Value, ErrorReply>> {
        let link = self.links.get_mut(node).context("a reply is awaited on no link")?;
        let mut outcome = Ok(Value::Nil);
        for _ in 0..replies {
            let reply = link.receive()?;
            outcome = outcome.and(ErrorReply::within(&reply).map_or(Ok(reply), Err));
        }
        Ok(outcome)
    }

    /// Whether the error means that nothing was done, and that another attempt may succeed.
    fn redirect(&mut self, attempt: &mut Attempt, node: &Address, error: &ErrorReply) -> bool {
        let elsewhere = || Address::announced(error.details.split_once(' ')?.1, node);
        attempt.asking = None;
        match (&*error.code, elsewhere()) {
            ("MOVED", Some(owner)) => self.owners[Slot::of_key(&attempt.unit.key).index()] = owner,
            ("ASK", Some(importer)) => attempt.asking = Some(importer),
            ("TRYAGAIN" | "CLUSTERDOWN" | "LOADING" | "BUSY" | "NOREPLICAS", _) => {}
            _ => return false,
        }
        true
    }
}
