//! Clients that append to shared lists and read them, and remember every answer.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use redis::{Cmd, Connection, FromRedisValue};
use slotwise_tests::key_in_slot;

use super::{Access, eventually};

/// Two in each of three shards.
const SLOTS: [u16; 6] = [0, 5000, 6000, 10_000, 11_000, 16_000];
const CLIENTS: usize = 4;
/// Fresh lists after this many requests keep the reads short.
const REQUESTS_PER_GENERATION: u64 = 1000;
/// Leaves the CPU to the cluster.
const PACE: Duration = Duration::from_millis(5);

/// By list: items, each with the position at which a reply has shown it.
type Promises = BTreeMap<String, BTreeSet<(usize, u64)>>;

pub struct History {
    shared: Arc<Shared>,
    clients: Vec<JoinHandle<Promises>>,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    next_item: AtomicU64,
    appends: [AtomicU64; SLOTS.len()],
}

impl History {
    pub fn record(access: &Access) -> Self {
        let shared = Arc::new(Shared::default());
        let start = |_| {
            let (shared, router) = (Arc::clone(&shared), Router::new(access));
            thread::spawn(move || append_and_read(router, &shared))
        };
        Self { clients: (0..CLIENTS).map(start).collect(), shared }
    }

    #[track_caller]
    pub fn wait_for_appends_to_every_list(&self) {
        for appends in &self.shared.appends {
            let goal = appends.load(Relaxed) + 10;
            eventually("appends", || {
                (appends.load(Relaxed) >= goal).then_some(()).ok_or(String::new())
            });
        }
    }

    /// Every item that was acknowledged or read is still in its place, and none is there twice.
    #[track_caller]
    pub fn assert_kept(mut self, access: &Access) {
        self.shared.stop.store(true, Relaxed);
        let mut reader = access.client();
        let stopped = self.clients.drain(..).map(|client| client.join().expect("it did not panic"));
        for (key, promises) in stopped.collect::<Vec<_>>().into_iter().flatten() {
            let list: Vec<u64> = eventually("a list to be readable", || {
                whole_list(&key).query(&mut reader).map_err(|error| error.to_string())
            });
            assert_eq!(BTreeSet::from_iter(&list).len(), list.len(), "{key} repeats: {list:?}");
            for (position, item) in promises {
                assert_eq!(list.get(position), Some(&item), "at {position} of {key}: {list:?}");
            }
        }
        let appends: u64 = self.shared.appends.iter().map(|count| count.load(Relaxed)).sum();
        println!("all {appends} acknowledged appends were kept");
    }
}

impl Drop for History {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
    }
}

fn whole_list(key: &str) -> Cmd {
    Cmd::lrange(key, 0, -1)
}

fn append_and_read(mut router: Router, shared: &Shared) -> Promises {
    let (tags, mut promises) = (SLOTS.map(key_in_slot), Promises::new());
    while !shared.stop.load(Relaxed) {
        thread::sleep(PACE);
        let (list, item) = (fastrand::usize(..SLOTS.len()), shared.next_item.fetch_add(1, Relaxed));
        let key = format!("{}{}", tags[list], item / REQUESTS_PER_GENERATION);
        if item % 4 == 0 {
            let seen: Vec<u64> = router.send(list, &whole_list(&key)).unwrap_or_default();
            promises.entry(key).or_default().extend(seen.into_iter().enumerate());
        } else if let Some(length) = router.send::<usize>(list, &Cmd::rpush(&key, item)) {
            promises.entry(key).or_default().insert((length - 1, item));
            shared.appends[list].fetch_add(1, Relaxed);
        }
    }
    promises
}

/// Sends each request once. A cluster client would repeat an append whose link broke.
struct Router {
    access: Access,
    connections: HashMap<usize, Connection>,
}

impl Router {
    fn new(access: &Access) -> Self {
        Self { access: access.clone(), connections: HashMap::new() }
    }

    fn send<T: FromRedisValue>(&mut self, list: usize, request: &Cmd) -> Option<T> {
        let kept = self.connections.remove(&list);
        let mut connection = kept.or_else(|| self.access.connect_to(&self.access.entrance).ok())?;
        let reply = request.query(&mut connection);
        if let Err(error) = &reply {
            let (owner, _) = error.redirect_node()?;
            connection = self.access.connect_to(owner).ok()?;
        }
        self.connections.insert(list, connection);
        reply.ok()
    }
}
