//! Clients that append to lists and read them, and a check of all that they were told.

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use fastrand::Rng;
use redis::{ConnectionLike, Value};

use crate::{Client, WAIT_TIMEOUT, key_in_slot, text, wait_until, wait_within};

const CLIENTS: u64 = 4;
/// Fresh lists after this many appends keep the reads short.
const APPENDS_PER_GENERATION: u64 = 600;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(1);
/// Leaves the CPU to the servers.
const PAUSE_BETWEEN_REQUESTS: Duration = Duration::from_millis(3);

#[derive(Debug)]
enum ClientOutcome {
    /// `length` is the list's, as the reply gave it.
    Acknowledged {
        item: u64,
        length: usize,
    },
    /// An error or a redirect, after which a client would send it again.
    Refused {
        item: u64,
    },
    Read(Vec<u64>),
}

type History = BTreeMap<String, Vec<ClientOutcome>>;

fn check(outcomes: &[ClientOutcome], list: &[u64]) -> Result<(), String> {
    let items: HashSet<_> = list.iter().collect();
    if items.len() != list.len() {
        return Err(format!("an item is there twice: {list:?}"));
    }
    let is_consistent = |outcome: &&ClientOutcome| match outcome {
        ClientOutcome::Acknowledged { item, length } => list.get(length - 1) == Some(item),
        ClientOutcome::Refused { item } => !items.contains(item),
        ClientOutcome::Read(seen) => list.starts_with(seen),
    };
    match outcomes.iter().find(|outcome| !is_consistent(outcome)) {
        Some(outcome) => Err(format!("{outcome:?}, but the list ended as {list:?}")),
        None => Ok(()),
    }
}

/// The clients stop when it is dropped.
pub struct Appenders {
    shared: Arc<AppenderState>,
    clients: Vec<JoinHandle<History>>,
}

struct AppenderState {
    nodes: usize,
    address_of: Box<dyn Fn(usize) -> Option<SocketAddr> + Send + Sync>,
    stop: AtomicBool,
    next_item: AtomicU64,
    acknowledged: [AtomicU64; Appenders::SLOTS.len()],
}

impl Appenders {
    /// The lists' slots: two in each of three shards.
    pub const SLOTS: [u16; 6] = [100, 200, 6000, 6100, 12_000, 12_100];

    /// `address_of` is asked at each connect, since a node may have moved.
    pub fn start(
        seed: u64,
        nodes: usize,
        address_of: impl Fn(usize) -> Option<SocketAddr> + Send + Sync + 'static,
    ) -> Self {
        let (stop, next_item, acknowledged) = Default::default();
        let address_of = Box::new(address_of);
        let shared = Arc::new(AppenderState { nodes, address_of, stop, next_item, acknowledged });
        let client = |number| {
            let shared = Arc::clone(&shared);
            std::thread::spawn(move || shared.run(Rng::with_seed(seed + number)))
        };
        Self { clients: (1..=CLIENTS).map(client).collect(), shared }
    }

    #[track_caller]
    pub fn wait_for_appends_to_every_list(&self) {
        for count in &self.shared.acknowledged {
            let goal = count.load(Relaxed) + 3;
            wait_until("appends to be acknowledged", || count.load(Relaxed) >= goal);
        }
    }

    /// Every acknowledged append is there once and in its place, and nothing that was read is gone.
    pub fn stop_and_check(mut self, reader: &mut impl ConnectionLike) {
        self.shared.stop.store(true, Relaxed);
        let histories = self.clients.drain(..).map(|client| client.join().expect("none panics"));
        let (mut appends, mut reads) = (0, 0);
        for (key, outcomes) in histories.flatten().collect::<Vec<_>>() {
            let list: Vec<u64> = wait_within(WAIT_TIMEOUT, "a list to be readable", || {
                let list = redis::cmd("LRANGE").arg(&key).arg(0).arg(-1).query(reader);
                list.map_err(|error| error.to_string())
            });
            assert_eq!(check(&outcomes, &list), Ok(()), "in {key}");
            appends += outcomes
                .iter()
                .filter(|it| matches!(it, ClientOutcome::Acknowledged { .. }))
                .count();
            reads += outcomes.iter().filter(|it| matches!(it, ClientOutcome::Read(_))).count();
        }
        assert!(appends > 0 && reads > 0, "the clients were idle");
        eprintln!("{appends} acknowledged appends and {reads} reads held");
    }
}

impl Drop for Appenders {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
    }
}

impl AppenderState {
    /// Sends to nodes directly, former masters too, and never sends an item twice.
    fn run(&self, mut rng: Rng) -> History {
        let (tags, mut history) = (Appenders::SLOTS.map(key_in_slot), History::new());
        let mut connections: Vec<Option<Client>> = (0..self.nodes).map(|_| None).collect();
        let mut owners = Appenders::SLOTS.map(|_| 0);
        while !self.stop.load(Relaxed) {
            std::thread::sleep(PAUSE_BETWEEN_REQUESTS);
            let (list, item) = (rng.usize(..tags.len()), self.next_item.fetch_add(1, Relaxed));
            let key = format!("{}{}", tags[list], item / APPENDS_PER_GENERATION);
            let reads = rng.u8(..4) == 0;
            let node = if reads { rng.usize(..self.nodes) } else { owners[list] };
            let request =
                if reads { format!("LRANGE {key} 0 -1") } else { format!("RPUSH {key} {item}") };
            let reply = self.send(&mut connections[node], node, &request);
            if !reads && !matches!(reply, Some(Value::Int(_))) {
                owners[list] = rng.usize(..self.nodes);
            }
            let outcome = match reply {
                Some(Value::Int(length)) => {
                    self.acknowledged[list].fetch_add(1, Relaxed);
                    ClientOutcome::Acknowledged { item, length: length as usize }
                }
                Some(Value::Array(items)) => ClientOutcome::Read(
                    items.iter().map(|item| text(item).parse().expect("a number")).collect(),
                ),
                Some(_) => ClientOutcome::Refused { item },
                None => continue,
            };
            history.entry(key).or_default().push(outcome);
        }
        history
    }

    /// `None` if the outcome is indeterminate.
    fn send(&self, connection: &mut Option<Client>, node: usize, request: &str) -> Option<Value> {
        let connect = || {
            let mut client =
                Client::connect_within((self.address_of)(node)?, CLIENT_TIMEOUT).ok()?;
            client.try_call("READONLY").ok().map(|_| client)
        };
        let mut client = connection.take().or_else(connect)?;
        let reply = client.try_value(request).ok()?;
        *connection = Some(client);
        Some(reply)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_check_finds_lost_moved_repeated_and_unacknowledged_items() {
        let outcomes = [
            ClientOutcome::Acknowledged { item: 1, length: 1 },
            ClientOutcome::Refused { item: 3 },
            ClientOutcome::Read(vec![1, 2]),
        ];
        assert_eq!(check(&outcomes, &[1, 2, 4]), Ok(()));
        for list in [&[2][..], &[2, 1], &[1], &[1, 2, 2], &[1, 2, 3]] {
            assert!(check(&outcomes, list).is_err(), "{list:?}");
        }
    }
}
