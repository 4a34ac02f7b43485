//! The routing table: replaced whole by the bus, read by everyone without a lock.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use arc_swap::{ArcSwap, Guard};
use slotwise_cluster::{LinkInfo, NodeView, Role, View};
use slotwise_runtime::sync::watch;
use slotwise_types::{Slot, SlotSet};

use crate::served_slots::ServedSlots;

const WORDS: usize = Slot::COUNT / 64;

pub struct Routes {
    pub view: Arc<View>,
    /// The cluster is up, and this node can record what it learns.
    pub up: bool,
    /// A master whose data path has finished becoming one.
    pub leading: bool,
    /// Requests for these slots wait for the next routes.
    pub waiting: SlotSet,
    /// A replica that is applying its master's stream.
    pub streaming: bool,
    /// Each with its unsent bytes.
    pub links: Vec<(LinkInfo, usize)>,
}

impl Routes {
    /// Routes that serve nothing.
    pub fn closed(view: Arc<View>) -> Self {
        let (waiting, links) = (SlotSet::new(), Vec::new());
        Self { view, up: false, leading: false, waiting, streaming: false, links }
    }

    pub fn myself(&self) -> Option<&NodeView> {
        self.view.node(self.view.myself)
    }

    /// This node, or the one that it replicates.
    pub fn shard_master(&self) -> Option<&NodeView> {
        match self.view.role {
            Role::Master | Role::Held => self.myself(),
            Role::Replica { master } => self.view.node(master),
        }
    }

    pub fn shard_slots(&self) -> SlotSet {
        self.shard_master().map(|master| master.info.slots.clone()).unwrap_or_default()
    }

    /// The slots in which every request is served, with nothing further to check.
    fn fast_path_slots(&self) -> SlotSet {
        if !(self.up && self.leading) {
            return SlotSet::new();
        }
        let migrating: SlotSet = self.view.migrating.keys().copied().collect();
        self.shard_slots().difference(&self.waiting).difference(&migrating)
    }
}

pub struct RoutingTable {
    current: ArcSwap<Routes>,
    /// [`Routes::fast_path_slots`] as bits, so that nearly every request is routed by one load.
    fast_path: ServedSlots<WORDS>,
    leading: AtomicBool,
    changes: watch::Sender<Arc<View>>,
}

/// The right to replace the routes. A table has one, since two replacements at once could leave the
/// bits of one with the routes of the other.
pub struct WriteAccess(());

impl RoutingTable {
    pub fn new(view: View) -> (Self, WriteAccess) {
        let view = Arc::new(view);
        let table = Self {
            changes: watch::Sender::new(Arc::clone(&view)),
            current: ArcSwap::from_pointee(Routes::closed(view)),
            fast_path: ServedSlots::none(),
            leading: AtomicBool::new(false),
        };
        (table, WriteAccess(()))
    }

    pub fn load(&self) -> Guard<Arc<Routes>> {
        self.current.load()
    }

    #[inline]
    pub fn is_on_fast_path(&self, slot: Slot) -> bool {
        self.fast_path.contains(slot.index())
    }

    #[inline]
    pub fn is_leading(&self) -> bool {
        self.leading.load(SeqCst)
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<View>> {
        self.changes.subscribe()
    }

    pub fn replace(&self, _: &mut WriteAccess, routes: Routes) {
        debug_assert!(!routes.leading || routes.view.role == Role::Master);
        debug_assert!(!(routes.leading && routes.streaming));
        let (fast_path, leading) = (routes.fast_path_slots().to_bitmap(), routes.leading);
        self.fast_path.replace(&fast_path, || {
            debug_assert!(self.bits_are_within(&self.load()) && self.bits_are_within(&routes));
            self.leading.store(leading, SeqCst);
            self.current.store(Arc::new(routes));
        });
    }

    pub fn announce_change(&self) {
        self.changes.send_replace(Arc::clone(&self.load().view));
    }

    fn bits_are_within(&self, routes: &Routes) -> bool {
        self.fast_path.is_within(&routes.fast_path_slots().to_bitmap())
    }
}
