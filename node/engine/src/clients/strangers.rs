//! The connections that have not signed in, which must not keep out those that can.
//!
//! None is refused for its number, since after a failover every client is a stranger at once.
//! Instead a newcomer takes the place of one that has had its time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use slotwise_runtime::sync::{Mutex, order};
use slotwise_runtime::time::Instant;

use super::{ClientHandle, ClientId};

/// Strangers may linger in one part in this many of `maxclients`.
const SHARE: usize = 10;
/// Beyond that share. It is as long as a TLS handshake may take.
const TIME_WHEN_CROWDED: Duration = Duration::from_secs(10);
/// At `maxclients`, where somebody has to be turned away.
const TIME_WHEN_FULL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Strangers(Mutex<BTreeMap<ClientId, (Instant, Arc<ClientHandle>)>, order::ClientSet>);

/// Counts a connection among the strangers until it is dropped.
#[must_use]
pub struct Stranger {
    strangers: &'static Strangers,
    id: ClientId,
}

impl Strangers {
    pub fn enter(&'static self, handle: &Arc<ClientHandle>, now: Instant) -> Stranger {
        self.0.lock().insert(handle.id, (now, handle.clone()));
        Stranger { strangers: self, id: handle.id }
    }

    /// Closes the oldest stranger if its place is needed for a newcomer, and says whether it did.
    pub fn make_way(&self, connections: usize, maxclients: usize, now: Instant) -> bool {
        let mut strangers = self.0.lock();
        let time = if connections >= maxclients {
            TIME_WHEN_FULL
        } else if strangers.len() > maxclients / SHARE {
            TIME_WHEN_CROWDED
        } else {
            return false;
        };
        let overdue = strangers.first_entry().filter(|oldest| now - oldest.get().0 >= time);
        overdue.map(|oldest| oldest.remove().1.kill()).is_some()
    }
}

impl Drop for Stranger {
    fn drop(&mut self) {
        self.strangers.0.lock().remove(&self.id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clients::{Clients, Endpoints};

    #[test]
    fn a_storm_is_let_in_and_those_that_linger_beyond_their_share_make_way() {
        let (strangers, clients) = (Box::leak(Box::<Strangers>::default()), Clients::default());
        let (strangers, start) = (&*strangers, Instant::now());
        let handles = [(); 14].map(|()| clients.new_handle(Endpoints::default()));
        let mut places: Vec<_> = handles.iter().map(|it| strangers.enter(it, start)).collect();
        assert!(!strangers.make_way(14, 100, start + TIME_WHEN_FULL));
        assert!(!strangers.make_way(100, 100, start));

        let signed_in = places.remove(0);
        drop(signed_in);
        assert!(strangers.make_way(100, 100, start + TIME_WHEN_FULL));
        while strangers.make_way(14, 100, start + TIME_WHEN_CROWDED) {}
        let closed: Vec<_> = handles.iter().filter(|it| it.is_killed()).map(|it| it.id).collect();
        assert_eq!(closed, [2, 3, 4]);
    }
}
