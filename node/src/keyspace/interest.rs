//! The clients that must hear when a slot's keys change. It lives under the slot's lock.

use std::collections::VecDeque;
use std::sync::Arc;

use ahash::{AHashMap, AHashSet};

use super::Slot;
use crate::client::{ClientHandle, ClientId};
use crate::engine::Waiter;

type ByKey<T> = AHashMap<Box<[u8]>, T>;

#[derive(Default)]
pub struct Interest {
    pub watchers: ByKey<Vec<Arc<ClientHandle>>>,
    /// Blocked clients, longest waiting first.
    pub waiters: ByKey<VecDeque<Arc<Waiter>>>,
    /// Clients that may have the key in their cache.
    pub cachers: ByKey<AHashSet<ClientId>>,
}

impl Slot {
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
