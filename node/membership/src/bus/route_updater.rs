//! Shows the state machine's decisions to the rest of the node: first in the routes, then as tasks
//! for the data path. Requests for a slot wait until the tasks that concern it are done.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use slotwise_cluster::{Cluster, Effect, LinkId, MessageFlags, Role, View};
use slotwise_engine::PauseGuard;
use slotwise_runtime::collections::HashMap;
use slotwise_runtime::time::Instant;
use slotwise_types::{NodeId, SlotSet};

use super::links::Links;
use crate::Membership;
use crate::data_path::DataTask;
use crate::publishing::Recipients;
use crate::routes::{Routes, WriteAccess};

/// Times, offsets and link states are reported with at most about this delay.
const REFRESH: Duration = Duration::from_millis(90);

pub struct RouteUpdater {
    membership: &'static Membership,
    access: WriteAccess,
    /// One for each turn whose tasks the data path has not finished.
    pending: VecDeque<PendingTurn>,
    /// Keeps expiry, eviction and `FLUSHALL` off the slots whose owner is in question.
    freeze: Option<(SlotSet, PauseGuard)>,
    streaming_from: Option<NodeId>,
    /// No role has been taken since the data was loaded.
    starting: bool,
    flush_after_lead: bool,
    outdated: bool,
    updated_at: Instant,
}

#[derive(Default)]
struct PendingTurn {
    leads: bool,
    follows: bool,
    dropping: SlotSet,
}

impl RouteUpdater {
    pub fn new(membership: &'static Membership, access: WriteAccess) -> Self {
        Self {
            membership,
            access,
            pending: VecDeque::new(),
            freeze: None,
            streaming_from: None,
            starting: true,
            flush_after_lead: false,
            outdated: true,
            updated_at: Instant::now(),
        }
    }

    pub fn is_changing_role(&self) -> bool {
        self.pending.iter().any(|turn| turn.leads || turn.follows)
    }

    pub fn note_tasks_done(&mut self) {
        let finished = self.pending.pop_front();
        debug_assert!(finished.is_some(), "the data path reported a turn twice");
        self.outdated = true;
    }

    pub fn note_streaming(&mut self, master: Option<NodeId>) {
        self.outdated |= std::mem::replace(&mut self.streaming_from, master) != master;
    }

    pub fn flush_after_lead(&mut self) {
        self.flush_after_lead = true;
    }

    /// Stops serving keys, until the next [`Self::update`].
    pub fn close(&mut self) {
        let routes = &self.membership.routes;
        routes.replace(&mut self.access, Routes::closed(Arc::clone(&routes.load().view)));
        self.membership.engine.blocking.recheck();
        self.membership.engine.pause.wake();
        self.outdated = true;
    }

    pub fn update(
        &mut self,
        cluster: &Cluster,
        links: &Links,
        view_changed: bool,
        links_changed: bool,
        effects: Vec<Effect>,
    ) {
        let tasks = self.plan(effects);
        let changed = std::mem::take(&mut self.outdated) || view_changed || !tasks.is_empty();
        if changed || links_changed || self.updated_at.elapsed() >= REFRESH {
            let view = Arc::new(cluster.view());
            self.replace_recipients(cluster, links, &view);
            self.replace_routes(self.routes(cluster, links, view), changed);
            self.updated_at = Instant::now();
        }
        tasks.into_iter().for_each(|task| self.membership.data_tasks.push(task));
    }

    fn plan(&mut self, effects: Vec<Effect>) -> Vec<DataTask> {
        let (mut tasks, mut turn) = (Vec::new(), PendingTurn::default());
        for effect in effects {
            let leads = matches!(effect, Effect::Lead { .. });
            turn.leads |= leads;
            turn.follows |= matches!(effect, Effect::Follow { .. });
            if let Effect::DropKeys(slots) = &effect {
                turn.dropping = turn.dropping.union(slots);
            }
            tasks.push(DataTask::Effect(effect));
            if leads && std::mem::take(&mut self.flush_after_lead) {
                tasks.push(DataTask::Flush);
            } else if leads && self.starting {
                tasks.push(DataTask::Reconcile);
            }
            if turn.leads || turn.follows {
                self.starting = false;
            }
        }
        if !tasks.is_empty() {
            tasks.push(DataTask::ReportDone);
            self.pending.push_back(turn);
        }
        tasks
    }

    fn routes(&self, cluster: &Cluster, links: &Links, view: Arc<View>) -> Routes {
        let is_master = view.role == Role::Master;
        let is_becoming_master = is_master && (self.starting || self.is_changing_role());
        let waiting = match is_becoming_master {
            true => SlotSet::all(),
            false => (self.pending.iter())
                .fold(view.frozen.clone(), |slots, turn| slots.union(&turn.dropping)),
        };
        let queued = |link| links.outbox(link).map_or(0, |outbox| outbox.queued_bytes());
        Routes {
            up: view.cluster_ok,
            leading: is_master && !is_becoming_master,
            waiting,
            streaming: self
                .streaming_from
                .is_some_and(|master| view.role == Role::Replica { master }),
            links: cluster.links().into_iter().map(|info| (info, queued(info.link))).collect(),
            view,
        }
    }

    fn replace_routes(&mut self, routes: Routes, changed: bool) {
        let (engine, table) = (self.membership.engine, &self.membership.routes);
        let old = Arc::clone(&table.load());
        debug_assert!(routes.view.frozen.difference(&routes.waiting).is_empty());
        let waiting_changed = old.waiting != routes.waiting;
        let lost = old.shard_slots().difference(&routes.shard_slots());

        // The new freeze begins before the routes change, and the old one ends after.
        let frozen = &routes.view.frozen;
        let mut old_freeze = None;
        let freeze_changed = match &self.freeze {
            Some((slots, _)) => slots != frozen,
            None => !frozen.is_empty(),
        };
        if freeze_changed {
            let freeze = || (frozen.clone(), engine.pause.writes_to(frozen.iter()));
            old_freeze = std::mem::replace(&mut self.freeze, (!frozen.is_empty()).then(freeze));
        }
        if changed {
            self.membership.replication.set_view(Arc::clone(&routes.view));
        }
        table.replace(&mut self.access, routes);
        drop(old_freeze);

        if waiting_changed {
            engine.pause.wake();
        }
        if !lost.is_empty() {
            engine.workers.control().spawn(unsubscribe(self.membership, lost));
        }
        if changed {
            engine.blocking.recheck();
            table.announce_change();
        }
    }

    fn replace_recipients(&self, cluster: &Cluster, links: &Links, view: &View) {
        let peers: HashMap<LinkId, NodeId> =
            cluster.links().into_iter().map(|info| (info.link, info.node)).collect();
        let recipient = |link| {
            let (peer, outbox) = (*peers.get(&link)?, links.outbox(link)?);
            outbox.set_light(view.node(peer).is_some_and(|node| node.is_slotwise));
            Some((peer, Arc::clone(outbox)))
        };
        let recipients_of = |shard_only| {
            cluster.publish_links(shard_only).into_iter().filter_map(recipient).collect()
        };
        let mut header = cluster.header();
        // The flag says that the header's offset is final. A publication may be sent long after
        // this, when that is no longer true.
        header.message_flags -= MessageFlags::PAUSED;
        let recipients =
            Recipients { header, everyone: recipients_of(false), shard: recipients_of(true) };
        self.membership.recipients.store(Arc::new(recipients));
    }
}

/// Ends the shard subscriptions of lost slots, including one that the old routes had just admitted.
async fn unsubscribe(membership: &Membership, lost: SlotSet) {
    let engine = membership.engine;
    engine.keyspace.barrier_in_turn(lost.iter().collect::<Vec<_>>()).await;
    let still_lost = lost.difference(&membership.routes.load().shard_slots());
    engine.pubsub.drop_shard_channels(|slot| still_lost.contains(slot));
}
