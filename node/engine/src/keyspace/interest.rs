//! The clients that must hear when a slot's keys change. It lives under the slot's lock.

use std::any::Any;
use std::collections::VecDeque;
use std::sync::Arc;

use slotwise_runtime::collections::{HashMap, HashSet};
use slotwise_runtime::sync::Mutex;

use super::SlotData;
use crate::clients::{ClientHandle, ClientId};

type ByKey<T> = HashMap<Box<[u8]>, T>;

/// A blocked client. Only the code that runs commands knows what is inside.
pub type AnyWaiter = Arc<dyn Any + Send + Sync>;

#[derive(Default)]
pub struct Interest {
    pub watchers: ByKey<Vec<Arc<Watcher>>>,
    /// Blocked clients, longest waiting first.
    pub waiters: ByKey<VecDeque<AnyWaiter>>,
    /// Clients that may have the key in their cache.
    pub cachers: ByKey<HashSet<ClientId>>,
}

/// One client's `WATCH` of one key. It can be cancelled without the slot's lock.
pub struct Watcher(Mutex<Option<Arc<ClientHandle>>>);

impl Watcher {
    pub fn new(client: Arc<ClientHandle>) -> Self {
        Self(Mutex::new(Some(client)))
    }

    pub fn is_for(&self, client: ClientId) -> bool {
        self.0.lock().as_ref().is_some_and(|handle| handle.id == client)
    }

    pub fn set_watch_broken(&self, broken: bool) {
        self.0.lock().iter().for_each(|handle| handle.set_watch_broken(broken));
    }

    /// No write reaches the client through this once it returns.
    pub fn cancel(&self) {
        self.0.lock().take();
    }
}

impl SlotData {
    pub fn interest_mut(&mut self) -> &mut Interest {
        self.interest.get_or_insert_default()
    }

    /// Writes skip all of this again once nobody is interested.
    pub fn prune_interest(&mut self) {
        self.interest.take_if(|all| {
            all.watchers.is_empty() && all.waiters.is_empty() && all.cachers.is_empty()
        });
    }
}
