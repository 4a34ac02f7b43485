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
use crate::server::{Connection, ErrorReply, HostPort, RemoteServer, SlotMap};
use crate::slots::Abridged;

const BATCH_BYTES: usize = 1024 * 1024;
const BATCH_TRANSACTIONS: usize = 2048;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Commands on one slot that take effect together or not at all. Transactions that are sent
/// together may take effect in any order, because some may be redirected.
pub struct Transaction {
    /// Routes the transaction, and names it in an error.
    key: Vec<u8>,
    requests: Vec<u8>,
    commands: usize,
}

impl Transaction {
    pub fn new(key: &[u8]) -> Self {
        Self { key: key.to_vec(), requests: Vec::new(), commands: 0 }
    }

    pub fn of(key: &[u8], words: &[&[u8]]) -> Self {
        let mut transaction = Self::new(key);
        transaction.add(words);
        transaction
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
    transaction: Transaction,
    asking: Option<HostPort>,
}

impl Attempt {
    fn write(&self, out: &mut Vec<u8>) {
        let needs_multi = self.transaction.commands > 1;
        if self.asking.is_some() {
            encode_request(out, &["ASKING"]);
        }
        if needs_multi {
            encode_request(out, &["MULTI"]);
        }
        out.extend_from_slice(&self.transaction.requests);
        if needs_multi {
            encode_request(out, &["EXEC"]);
        }
    }

    fn replies(&self) -> usize {
        let wrapping = if self.transaction.commands > 1 { 2 } else { 0 };
        usize::from(self.asking.is_some()) + self.transaction.commands + wrapping
    }
}

pub struct ImportTarget<'a> {
    server: &'a RemoteServer,
    retry_timeout: Duration,
    slot_map: SlotMap,
    owners: Vec<HostPort>,
    connections: BTreeMap<HostPort, Connection>,
    queued: Vec<Transaction>,
    queued_bytes: usize,
}

impl<'a> ImportTarget<'a> {
    pub fn connect(server: &'a RemoteServer, retry_timeout: Duration) -> Result<Self> {
        let slot_map = server.slot_map()?;
        let unserved = slot_map.unserved();
        ensure!(
            unserved.is_empty(),
            "no master of the target serves slots {}",
            Abridged(&unserved)
        );
        let mut target = Self {
            server,
            retry_timeout,
            slot_map,
            owners: vec![server.address.clone(); Slot::COUNT],
            connections: BTreeMap::new(),
            queued: Vec::new(),
            queued_bytes: 0,
        };
        target.index_owners();
        Ok(target)
    }

    fn index_owners(&mut self) {
        for shard in &self.slot_map.shards {
            for slot in shard.slots.iter() {
                self.owners[slot.index()].clone_from(&shard.master);
            }
        }
    }

    /// As the target describes itself now.
    pub fn slot_map(&mut self) -> Result<SlotMap> {
        self.slot_map = self.server.refresh_slot_map(&self.slot_map)?;
        self.index_owners();
        Ok(self.slot_map.clone())
    }

    pub fn is_cluster(&self) -> bool {
        self.slot_map.is_cluster
    }

    pub fn connection(&mut self, address: &HostPort) -> Result<&mut Connection> {
        Ok(match self.connections.entry(address.clone()) {
            Entry::Occupied(connection) => connection.into_mut(),
            Entry::Vacant(entry) => entry.insert(self.server.connect(address)?),
        })
    }

    pub fn any_connection(&mut self) -> Result<&mut Connection> {
        self.connection(&self.owners[0].clone())
    }

    pub fn key_count(&mut self) -> Result<u64> {
        let shards = self.slot_map()?.shards;
        shards.iter().map(|shard| self.connection(&shard.master)?.call::<u64>(&["DBSIZE"])).sum()
    }

    /// For `FUNCTION`, which belongs to no slot.
    pub fn send_to_every_master(&mut self, words: &[&[u8]]) -> Result<()> {
        for shard in self.slot_map()?.shards {
            if let Err(error) = self.connection(&shard.master)?.call::<Value>(words) {
                // Each shard of a source reports the same deletion.
                let reply = error.downcast_ref::<ErrorReply>();
                if reply.is_none_or(|reply| reply.details != "Library not found") {
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    pub fn queue(&mut self, transaction: Transaction) -> Result<()> {
        self.queued_bytes += transaction.requests.len();
        self.queued.push(transaction);
        if self.queued_bytes >= BATCH_BYTES || self.queued.len() >= BATCH_TRANSACTIONS {
            self.flush()?;
        }
        Ok(())
    }

    /// Returns once everything queued has taken effect.
    pub fn flush(&mut self) -> Result<()> {
        self.queued_bytes = 0;
        let transactions = std::mem::take(&mut self.queued);
        self.run(transactions).map(drop)
    }

    /// Sends the transactions now, and returns each one's last reply.
    pub fn run(&mut self, transactions: Vec<Transaction>) -> Result<Vec<Value>> {
        let mut results = vec![Value::Nil; transactions.len()];
        let mut pending: Vec<_> = (transactions.into_iter().enumerate())
            .filter(|(_, transaction)| transaction.commands > 0)
            .map(|(index, transaction)| Attempt { index, transaction, asking: None })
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
                            if started.elapsed() < self.retry_timeout.max(RETRY_PAUSE * 10)
                                && self.redirect(&mut attempt, &node, &error) =>
                        {
                            pending.push(attempt);
                        }
                        Err(error) => {
                            let key = quoted(&attempt.transaction.key);
                            return Err(error).context(format!("{node} refused key {key}"));
                        }
                    }
                }
            }
        }
        Ok(results)
    }

    fn send(&mut self, attempts: Vec<Attempt>) -> Result<BTreeMap<HostPort, Vec<Attempt>>> {
        let mut batches: BTreeMap<HostPort, Vec<Attempt>> = BTreeMap::new();
        for attempt in attempts {
            let owner = &self.owners[Slot::of_key(&attempt.transaction.key).index()];
            let node = attempt.asking.as_ref().unwrap_or(owner);
            batches.entry(node.clone()).or_default().push(attempt);
        }
        let mut requests = Vec::new();
        for (node, attempts) in &batches {
            requests.clear();
            attempts.iter().for_each(|attempt| attempt.write(&mut requests));
            self.connection(node)?.send(&requests)?;
        }
        Ok(batches)
    }

    /// A lost connection is not retried: a master that crashed may have lost earlier writes.
    fn receive(&mut self, node: &HostPort, replies: usize) -> Result<Result<Value, ErrorReply>> {
        let connection = self.connections.get_mut(node).context("a reply is awaited on no link")?;
        let mut outcome = Ok(Value::Nil);
        for _ in 0..replies {
            let reply = connection.receive()?;
            outcome = outcome.and(ErrorReply::within(&reply).map_or(Ok(reply), Err));
        }
        Ok(outcome)
    }

    /// Whether the error means that nothing was done, and that another attempt may succeed.
    fn redirect(&mut self, attempt: &mut Attempt, node: &HostPort, error: &ErrorReply) -> bool {
        let elsewhere = || HostPort::announced(error.details.split_once(' ')?.1, node);
        attempt.asking = None;
        match (&*error.code, elsewhere()) {
            ("MOVED", Some(owner)) => {
                self.owners[Slot::of_key(&attempt.transaction.key).index()] = owner
            }
            ("ASK", Some(importer)) => attempt.asking = Some(importer),
            ("TRYAGAIN" | "CLUSTERDOWN" | "LOADING" | "BUSY" | "NOREPLICAS", _) => {}
            _ => return false,
        }
        true
    }
}
