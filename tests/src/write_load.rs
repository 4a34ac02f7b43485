//! Heavy pipelined `SET` load on a cluster, with values from tens of bytes to a mebibyte.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use redis::{Connection, RedisResult, Value};

use crate::{Node, SLOT_COUNT, WAIT_TIMEOUT, slot_of, text, wait_until};

const CONNECTIONS: usize = 50;
const PIPELINE: usize = 16;
/// The load stops after this long, even if its test hangs.
const MAX_RUN_TIME: Duration = Duration::from_secs(30 * 60);
/// A connection reads the slot map again after this long, or after a redirect.
const SLOT_MAP_LIFETIME: Duration = Duration::from_secs(2);
const RECONNECT_DELAY: Duration = Duration::from_millis(100);

const LONGEST_VALUE: usize = 1 << 20;
/// Of every thousand values, how many have which lengths.
const LENGTHS: [(usize, RangeInclusive<usize>); 4] =
    [(700, 20..=200), (250, 201..=4096), (45, 4097..=65_536), (5, 65_537..=LONGEST_VALUE)];

/// Values are cut from this, so that they do not compress and cost nothing to make.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; 2 * LONGEST_VALUE];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    noise
});

/// Opens a connection to a `host:port`.
type Connect = dyn Fn(&str) -> RedisResult<Connection> + Send + Sync;

/// Fifty connections that each write to one master, sixteen commands at a time, until dropped.
pub struct WriteLoad {
    shared: Arc<LoadState>,
    threads: Vec<JoinHandle<()>>,
}

#[derive(Clone, Debug, Default)]
pub struct WriteLoadTotals {
    /// Acknowledged writes.
    pub writes: u64,
    /// The length of their values.
    pub bytes: u64,
    /// Error replies by their first word, without redirects.
    pub refusals: BTreeMap<String, u64>,
    /// Connections that broke, timed out or could not be made.
    pub disconnections: u64,
}

struct LoadState {
    seed_address: String,
    connect: Box<Connect>,
    keys: u64,
    deadline: Instant,
    is_stopped: AtomicBool,
    totals: Mutex<WriteLoadTotals>,
}

impl WriteLoad {
    /// More keys than any node of a test can hold.
    pub const ENDLESS: u64 = 100_000_000;

    /// Writes `keys` different keys. `seed_address` is the `host:port` of a node that keeps
    /// running.
    pub fn start(
        seed_address: &str,
        keys: u64,
        connect: impl Fn(&str) -> RedisResult<Connection> + Send + Sync + 'static,
    ) -> Self {
        let shared = Arc::new(LoadState {
            seed_address: seed_address.to_owned(),
            connect: Box::new(connect),
            keys,
            deadline: Instant::now() + MAX_RUN_TIME,
            is_stopped: AtomicBool::new(false),
            totals: Mutex::default(),
        });
        let spawn = |index| {
            // So each master gets connections in proportion to its slots.
            let (shared, slot) = (shared.clone(), index * usize::from(SLOT_COUNT) / CONNECTIONS);
            std::thread::spawn(move || shared.write_to_owner_of(slot as u16))
        };
        Self { threads: (0..CONNECTIONS).map(spawn).collect(), shared }
    }

    pub fn through(node: &Node, keys: u64) -> Self {
        Self::on_loopback(node.address(), keys)
    }

    /// For a cluster without passwords or TLS.
    pub fn on_loopback(seed_address: SocketAddr, keys: u64) -> Self {
        Self::start(&seed_address.to_string(), keys, |address| {
            redis::Client::open(format!("redis://{address}"))?
                .get_connection_with_timeout(WAIT_TIMEOUT)
        })
    }

    /// How many keys it takes for their values to add up to `bytes`.
    pub fn keys_for(bytes: usize) -> u64 {
        let mut total = 0;
        let fits = |number: &u64| {
            total += Self::value(*number).len();
            total <= bytes
        };
        (0..).take_while(fits).count() as u64
    }

    pub fn key(number: u64) -> String {
        format!("flood:{number}")
    }

    /// A key always gets the same value.
    pub fn value(number: u64) -> &'static [u8] {
        let mut rng = fastrand::Rng::with_seed(number);
        let mut pick = rng.usize(..1000);
        let class = LENGTHS.iter().find(|(share, _)| {
            let is_picked = pick < *share;
            pick = pick.saturating_sub(*share);
            is_picked
        });
        let (_, lengths) = class.expect("the shares add up to a thousand");
        &NOISE[rng.usize(..LONGEST_VALUE)..][..rng.usize(lengths.clone())]
    }

    pub fn so_far(&self) -> WriteLoadTotals {
        self.shared.totals().clone()
    }

    #[track_caller]
    pub fn wait_for_more_bytes(&self, bytes: usize) {
        let goal = self.so_far().bytes + bytes as u64;
        wait_until("more writes", || self.so_far().bytes >= goal);
    }

    #[track_caller]
    pub fn stop(mut self) -> WriteLoadTotals {
        self.shared.is_stopped.store(true, Relaxed);
        self.threads.drain(..).for_each(|thread| thread.join().expect("no writer panicked"));
        self.so_far()
    }
}

impl Drop for WriteLoad {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, Relaxed);
    }
}

/// One master, as `CLUSTER SLOTS` gave it.
struct MasterSlots {
    address: String,
    slots: Vec<RangeInclusive<u16>>,
}

impl LoadState {
    fn totals(&self) -> MutexGuard<'_, WriteLoadTotals> {
        self.totals.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn is_running(&self) -> bool {
        !self.is_stopped.load(Relaxed) && Instant::now() < self.deadline
    }

    fn write_to_owner_of(&self, slot: u16) {
        while self.is_running() {
            if self.follow_owner_of(slot).is_err() {
                self.totals().disconnections += 1;
                std::thread::sleep(RECONNECT_DELAY);
            }
        }
    }

    fn follow_owner_of(&self, slot: u16) -> RedisResult<()> {
        let (mut address, mut connection) =
            (self.seed_address.clone(), self.open(&self.seed_address)?);
        while self.is_running() {
            let master = master_of(slot, &mut connection)?;
            // A node that has met no other does not know its own address, and gives only its port.
            if master.address != address && !master.address.starts_with(':') {
                (connection, address) = (self.open(&master.address)?, master.address.clone());
            }
            let until = Instant::now() + SLOT_MAP_LIFETIME;
            while self.is_running() && Instant::now() < until {
                let was_redirected = self.write_pipeline(&master, &mut connection)?;
                if was_redirected {
                    break;
                }
            }
        }
        Ok(())
    }

    fn open(&self, address: &str) -> RedisResult<Connection> {
        let connection = (self.connect)(address)?;
        connection.set_read_timeout(Some(WAIT_TIMEOUT))?;
        connection.set_write_timeout(Some(WAIT_TIMEOUT))?;
        Ok(connection)
    }

    /// Says whether any command was redirected.
    fn write_pipeline(
        &self,
        master: &MasterSlots,
        connection: &mut Connection,
    ) -> RedisResult<bool> {
        let (mut packed, mut lengths) = (Vec::new(), Vec::new());
        for _ in 0..PIPELINE {
            let number = self.key_number_in(master);
            let (key, value) = (WriteLoad::key(number), WriteLoad::value(number));
            let head =
                format!("*3\r\n$3\r\nSET\r\n${}\r\n{key}\r\n${}\r\n", key.len(), value.len());
            [head.as_bytes(), value, b"\r\n"].iter().for_each(|it| packed.extend_from_slice(it));
            lengths.push(value.len() as u64);
        }
        connection.send_packed_command(&packed)?;
        let mut was_redirected = false;
        for length in lengths {
            let reply = connection.recv_response()?;
            let mut totals = self.totals();
            match reply {
                Value::ServerError(error) if error.code() == "MOVED" => was_redirected = true,
                Value::ServerError(error) => {
                    *totals.refusals.entry(error.code().to_owned()).or_default() += 1;
                }
                _ => (totals.writes, totals.bytes) = (totals.writes + 1, totals.bytes + length),
            }
        }
        Ok(was_redirected)
    }

    /// A random key in the master's slots, or key 0 if none is found.
    fn key_number_in(&self, master: &MasterSlots) -> u64 {
        let is_owned = |number: &u64| {
            let slot = slot_of(&WriteLoad::key(*number));
            master.slots.iter().any(|range| range.contains(&slot))
        };
        (0..SLOT_COUNT).map(|_| fastrand::u64(..self.keys)).find(is_owned).unwrap_or(0)
    }
}

fn master_of(slot: u16, connection: &mut Connection) -> RedisResult<MasterSlots> {
    let rows: Vec<Vec<Value>> = redis::cmd("CLUSTER").arg("SLOTS").query(connection)?;
    let parse = |row: &Vec<Value>| match row.as_slice() {
        [Value::Int(first), Value::Int(last), Value::Array(master), ..] => {
            let address = format!("{}:{}", text(master.first()?), text(master.get(1)?));
            Some((*first as u16..=*last as u16, address))
        }
        _ => None,
    };
    let ranges: Vec<_> = rows.iter().filter_map(parse).collect();
    let owner = ranges.iter().find(|(range, _)| range.contains(&slot));
    let (_, address) = owner.ok_or_else(|| std::io::Error::other("the slot has no owner"))?;
    let slots = ranges.iter().filter(|(_, other)| other == address).map(|(range, _)| range.clone());
    Ok(MasterSlots { address: address.clone(), slots: slots.collect() })
}
