//! The replicas that are connected, and how far each has got.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use slotwise_cluster::ReplicaProgress;
use slotwise_config::Config;
use slotwise_engine::clients::ClientHandle;
use slotwise_runtime::sync::{Mutex, Notify, order};
use slotwise_runtime::time::Instant;
use slotwise_types::{NodeId, Offset};

pub struct Replica {
    /// Only a Slotwise node in a cluster names itself.
    pub id: Option<NodeId>,
    pub ip: String,
    pub port: u16,
    pub(crate) handle: Arc<ClientHandle>,
    pub(crate) progress: Mutex<Progress>,
}

#[derive(Clone, Copy, Debug)]
pub struct Progress {
    /// It has been sent its snapshot, if it needed one.
    pub is_online: bool,
    pub applied: Option<Offset>,
    pub on_disk: Option<Offset>,
    pub last_heard: Instant,
}

impl Replica {
    pub fn progress(&self) -> Progress {
        *self.progress.lock()
    }

    pub fn has(&self, offset: Offset) -> bool {
        self.progress().applied >= Some(offset)
    }
}

#[derive(Default)]
pub struct SyncCounts {
    pub full: AtomicU64,
    pub partial: AtomicU64,
    pub partial_refused: AtomicU64,
}

pub struct Replicas {
    pub syncs: SyncCounts,
    links: Mutex<Connected, order::ReplicaList>,
    good: AtomicUsize,
    changed: Notify,
    wanted: Notify,
}

struct Connected {
    all: Vec<Arc<Replica>>,
    last_change: Instant,
}

impl Default for Replicas {
    fn default() -> Self {
        Self {
            syncs: SyncCounts::default(),
            links: Mutex::new(Connected { all: Vec::new(), last_change: Instant::now() }),
            good: AtomicUsize::new(0),
            changed: Notify::new(),
            wanted: Notify::new(),
        }
    }
}

impl Replicas {
    pub fn all(&self) -> Vec<Arc<Replica>> {
        self.links.lock().all.clone()
    }

    pub fn count(&self, matches: impl Fn(&Replica) -> bool) -> usize {
        self.links.lock().all.iter().filter(|replica| matches(replica)).count()
    }

    /// Waits for a condition that can change when a replica comes, goes or acknowledges.
    pub async fn wait_until(&self, mut holds: impl FnMut() -> bool) {
        loop {
            let changed = self.changed.notified();
            if holds() {
                return;
            }
            changed.await;
        }
    }

    /// Has the replicas acknowledge now, and not within their usual second.
    pub fn ask_for_acknowledgements(&self) {
        self.wanted.notify_one();
    }

    pub fn reset_stats(&self) {
        let SyncCounts { full, partial, partial_refused } = &self.syncs;
        [full, partial, partial_refused].iter().for_each(|count| count.store(0, Relaxed));
    }

    pub(crate) fn good(&self) -> usize {
        self.good.load(Relaxed)
    }

    pub(crate) fn progress(&self) -> Vec<ReplicaProgress> {
        let progress = |replica: &Arc<Replica>| {
            Some(ReplicaProgress {
                node: replica.id?,
                confirmed_offset: replica.progress().applied?,
            })
        };
        self.links.lock().all.iter().filter_map(progress).collect()
    }

    pub(crate) fn disconnect_all(&self) {
        self.disconnect(|_| true);
    }

    pub(crate) async fn acknowledgements_are_wanted(&self) {
        self.wanted.notified().await;
    }

    pub(crate) fn note_change(&self) {
        self.changed.notify_waiters();
    }

    /// A node's new link replaces its old one, whose end this master may not have noticed.
    pub(crate) fn add(&self, replica: Arc<Replica>) {
        self.disconnect(|old| old.id.is_some() && old.id == replica.id);
        self.links.lock().all.push(replica);
    }

    pub(crate) fn disconnect(&self, matches: impl Fn(&Replica) -> bool) {
        let mut links = self.links.lock();
        links.all.extract_if(.., |replica| matches(replica)).for_each(|gone| gone.handle.kill());
        links.last_change = Instant::now();
        drop(links);
        self.note_change();
    }

    pub(crate) fn alone_for(&self) -> Option<Duration> {
        let links = self.links.lock();
        links.all.is_empty().then(|| links.last_change.elapsed())
    }

    pub(crate) fn count_good(&self, config: &Config) {
        let good = self.count(|replica| {
            let Progress { is_online, last_heard, .. } = replica.progress();
            is_online && last_heard.elapsed().as_secs() <= config.min_replicas_max_lag.as_secs()
        });
        self.good.store(good, Relaxed);
    }
}
