//! The connected clients.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use slotwise_runtime::sync::RwLock;

use super::{ClientHandle, ClientId, Endpoints, UnauthenticatedClients};

#[derive(Default)]
pub struct Clients {
    pub unauthenticated: UnauthenticatedClients,
    last_id: AtomicU64,
    listed: RwLock<BTreeMap<ClientId, Arc<ClientHandle>>>,
}

/// Keeps a client in the list until it is dropped.
#[must_use]
pub struct Listing {
    clients: &'static Clients,
    id: ClientId,
}

impl Clients {
    pub fn new_handle(&self, endpoints: Endpoints) -> Arc<ClientHandle> {
        Arc::new(ClientHandle::new(self.last_id.fetch_add(1, Ordering::Relaxed) + 1, endpoints))
    }

    pub fn list(&'static self, handle: &Arc<ClientHandle>) -> Listing {
        self.listed.write().insert(handle.id, handle.clone());
        Listing { clients: self, id: handle.id }
    }

    pub fn get(&self, id: ClientId) -> Option<Arc<ClientHandle>> {
        self.listed.read().get(&id).filter(|handle| !handle.is_killed()).cloned()
    }

    /// Oldest first.
    pub fn all(&self) -> Vec<Arc<ClientHandle>> {
        self.listed.read().values().filter(|handle| !handle.is_killed()).cloned().collect()
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        self.clients.listed.write().remove(&self.id);
    }
}
