//! Keeps unauthenticated connections from using up `maxclients`.
//!
//! A new connection is never refused because many are unauthenticated, since after a failover all
//! clients reconnect at once. Instead it closes the oldest one that has been too slow to authenticate.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use slotwise_runtime::sync::{Mutex, order};
use slotwise_runtime::time::Instant;

use super::{ClientHandle, ClientId};

/// Up to 1/N of `maxclients` may stay unauthenticated for any length of time.
const SHARE: usize = 10;
/// The time to authenticate when there are more. It is as long as a TLS handshake may take.
const TIMEOUT_OVER_SHARE: Duration = Duration::from_secs(10);
/// The time to authenticate once `maxclients` is reached.
const TIMEOUT_AT_MAXCLIENTS: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct UnauthenticatedClients(
    Mutex<BTreeMap<ClientId, (Instant, Arc<ClientHandle>)>, order::ClientSet>,
);

/// Counts a connection as unauthenticated until it is dropped.
#[must_use]
pub struct UnauthenticatedGuard {
    unauthenticated: &'static UnauthenticatedClients,
    id: ClientId,
}

impl UnauthenticatedClients {
    pub fn enter(&'static self, handle: &Arc<ClientHandle>, now: Instant) -> UnauthenticatedGuard {
        self.0.lock().insert(handle.id, (now, handle.clone()));
        UnauthenticatedGuard { unauthenticated: self, id: handle.id }
    }

    /// Closes the oldest unauthenticated connection if it is overdue, and returns whether it did.
    pub fn close_overdue(&self, connections: usize, maxclients: usize, now: Instant) -> bool {
        let mut unauthenticated = self.0.lock();
        let time = if connections >= maxclients {
            TIMEOUT_AT_MAXCLIENTS
        } else if unauthenticated.len() > maxclients / SHARE {
            TIMEOUT_OVER_SHARE
        } else {
            return false;
        };
        let Some(oldest) = unauthenticated.first_entry() else { return false };
        let (connected, handle) = oldest.get();
        if now - *connected < time {
            return false;
        }
        handle.kill();
        oldest.remove();
        true
    }
}

impl Drop for UnauthenticatedGuard {
    fn drop(&mut self) {
        self.unauthenticated.0.lock().remove(&self.id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clients::{Clients, Endpoints};

    #[test]
    fn a_burst_is_accepted_and_only_overdue_connections_beyond_the_share_are_closed() {
        let (unauthenticated, clients) =
            (Box::leak(Box::<UnauthenticatedClients>::default()), Clients::default());
        let (unauthenticated, start) = (&*unauthenticated, Instant::now());
        let handles = [(); 14].map(|()| clients.new_handle(Endpoints::default()));
        let mut guards: Vec<_> =
            handles.iter().map(|it| unauthenticated.enter(it, start)).collect();
        assert!(!unauthenticated.close_overdue(14, 100, start + TIMEOUT_AT_MAXCLIENTS));
        assert!(!unauthenticated.close_overdue(100, 100, start));

        let authenticated = guards.remove(0);
        drop(authenticated);
        assert!(unauthenticated.close_overdue(100, 100, start + TIMEOUT_AT_MAXCLIENTS));
        while unauthenticated.close_overdue(14, 100, start + TIMEOUT_OVER_SHARE) {}
        let closed: Vec<_> = handles.iter().filter(|it| it.is_killed()).map(|it| it.id).collect();
        assert_eq!(closed, [2, 3, 4]);
    }
}
