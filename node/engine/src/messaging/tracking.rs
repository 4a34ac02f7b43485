//! Client-side caching: tells clients when a key that they may have cached changes.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use slotwise_resp::{Protocol, Reply};
use slotwise_runtime::collections::{HashMap, HashSet};
use slotwise_runtime::sync::{RwLock, order};

use crate::clients::{ClientHandle, ClientId, ClientKind};
use crate::keyspace::SlotData;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CachingMode {
    Reads,
    OptIn,
    OptOut,
    Broadcast,
}

/// The connection's own side of `CLIENT TRACKING`.
pub struct Caching {
    pub mode: CachingMode,
    /// `CLIENT CACHING` has reversed the mode's rule for the next command.
    pub exception: bool,
}

impl Caching {
    pub fn wants_keys(&self) -> bool {
        match self.mode {
            CachingMode::Reads => true,
            CachingMode::OptIn => self.exception,
            CachingMode::OptOut => !self.exception,
            CachingMode::Broadcast => false,
        }
    }
}

#[derive(Clone)]
pub struct Tracker {
    pub handle: Arc<ClientHandle>,
    pub redirect: Option<(ClientId, Weak<ClientHandle>)>,
    pub no_loop: bool,
    /// Empty unless it is in broadcast mode.
    pub prefixes: Vec<Box<[u8]>>,
}

impl Tracker {
    fn receiver(&self) -> Option<Arc<ClientHandle>> {
        match &self.redirect {
            None => Some(self.handle.clone()),
            Some((_, target)) => target.upgrade().filter(|target| !target.is_killed()),
        }
    }

    pub fn is_redirect_broken(&self) -> bool {
        self.receiver().is_none()
    }

    /// With `None`, every key is invalid.
    fn send(&self, keys: Option<&[&[u8]]>) {
        let write_keys = |out: &mut Reply| match keys {
            Some(keys) => out.bulks(keys),
            None => out.null(),
        };
        match (self.receiver(), &self.redirect) {
            (Some(receiver), _) if receiver.protocol() == Protocol::Resp3 => receiver.send(|out| {
                out.push(2);
                out.bulk("invalidate");
                write_keys(out);
            }),
            (Some(receiver), Some(_)) if receiver.profile().kind() == ClientKind::PubSub => {
                receiver.send(|out| {
                    out.push(3);
                    out.bulk("message");
                    out.bulk("__redis__:invalidate");
                    write_keys(out);
                })
            }
            (None, Some((id, _))) if self.handle.protocol() == Protocol::Resp3 => {
                self.handle.send(|out| {
                    out.push(2);
                    out.bulk("tracking-redir-broken");
                    out.integer(*id);
                })
            }
            // RESP2 has no way to say it on a connection that is not subscribed.
            _ => {}
        }
    }

    fn hears(&self, author: ClientId) -> bool {
        !(self.no_loop && author == self.handle.id)
    }
}

#[derive(Default)]
pub struct Tracking {
    trackers: RwLock<HashMap<ClientId, Tracker>, order::ClientSet>,
    prefixes: AtomicUsize,
    keys: AtomicUsize,
    /// Pairs of a key and a client.
    items: AtomicUsize,
}

impl Tracking {
    pub fn start(&self, tracker: Tracker) {
        let mut trackers = self.trackers.write();
        self.prefixes.fetch_add(tracker.prefixes.len(), Relaxed);
        let old = trackers.insert(tracker.handle.id, tracker);
        self.prefixes.fetch_sub(old.map_or(0, |old| old.prefixes.len()), Relaxed);
    }

    /// The keys that it read stay listed until they change or the table is trimmed.
    pub fn stop(&self, client: ClientId) {
        let old = self.trackers.write().remove(&client);
        self.prefixes.fetch_sub(old.map_or(0, |old| old.prefixes.len()), Relaxed);
    }

    pub fn get(&self, client: ClientId) -> Option<Tracker> {
        self.trackers.read().get(&client).cloned()
    }

    pub fn count_clients(&self) -> usize {
        self.trackers.read().len()
    }

    pub fn count_keys(&self) -> usize {
        self.keys.load(Relaxed)
    }

    pub fn count_items(&self) -> usize {
        self.items.load(Relaxed)
    }

    pub fn count_prefixes(&self) -> usize {
        self.trackers
            .read()
            .values()
            .flat_map(|tracker| &tracker.prefixes)
            .collect::<HashSet<_>>()
            .len()
    }

    #[inline]
    pub fn has_broadcast(&self) -> bool {
        self.prefixes.load(Relaxed) > 0
    }

    pub fn remember(&self, slot: &mut SlotData, key: &[u8], client: ClientId) {
        let cachers = slot.interest_mut().cachers.entry(key.into()).or_insert_with(|| {
            self.keys.fetch_add(1, Relaxed);
            HashSet::default()
        });
        if cachers.insert(client) {
            self.items.fetch_add(1, Relaxed);
        }
    }

    /// The caller has taken a key with these clients out of its slot's list.
    pub fn forget(&self, cachers: &HashSet<ClientId>) {
        self.keys.fetch_sub(1, Relaxed);
        self.items.fetch_sub(cachers.len(), Relaxed);
    }

    /// The caller has taken the key out of its slot's list.
    pub fn invalidate(&self, key: &[u8], cachers: &HashSet<ClientId>, author: ClientId) {
        self.forget(cachers);
        let trackers = self.trackers.read();
        for tracker in cachers.iter().filter_map(|id| trackers.get(id)) {
            if tracker.prefixes.is_empty() && tracker.hears(author) {
                tracker.send(Some(&[key]));
            }
        }
    }

    pub fn invalidate_everything(&self) {
        self.trackers.read().values().for_each(|tracker| tracker.send(None));
    }

    /// One message for each prefix that any of the keys has. Each key comes with who changed it.
    pub fn broadcast(&self, changes: &[(Box<[u8]>, ClientId)]) {
        for tracker in self.trackers.read().values() {
            for prefix in &tracker.prefixes {
                let heard = changes
                    .iter()
                    .filter(|(key, author)| key.starts_with(prefix) && tracker.hears(*author));
                let mut keys: Vec<_> = heard.map(|(key, _)| &**key).collect();
                keys.sort_unstable();
                keys.dedup();
                if !keys.is_empty() {
                    tracker.send(Some(&keys));
                }
            }
        }
    }
}
