//! Shows the state machine's decisions to the rest of the node: first in the routes, then as jobs
//! for the data path. Slots that a job has yet to put right wait in between.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use slotwise_cluster::{Cluster, Effect, LinkId, MessageFlags, Role, View};
use slotwise_engine::{Engine, PauseGuard};
use slotwise_runtime::collections::HashMap;
use slotwise_runtime::time::Instant;
use slotwise_types::{NodeId, SlotSet};

use super::links::Links;
use crate::Handle;
use crate::data_path::Job;
use crate::publishing::Listeners;
use crate::routes::Routes;

/// Times, offsets and link states are reported with at most about this delay.
const REFRESH: Duration = Duration::from_millis(90);

pub struct Publisher {
    engine: &'static Engine,
    cluster: &'static Handle,
    /// One for each turn whose jobs the data path has not finished.
    unfinished: VecDeque<Unfinished>,
    /// Keeps expiry, eviction and `FLUSHALL` off the slots whose owner is in question.
    freeze: Option<(SlotSet, PauseGuard)>,
    streaming_from: Option<NodeId>,
    /// No role has been taken since the data was loaded.
    starting: bool,
    flush_after_lead: bool,
    outdated: bool,
    published: Instant,
}

#[derive(Default)]
struct Unfinished {
    leads: bool,
    follows: bool,
    dropping: SlotSet,
}

impl Publisher {
    pub fn new(engine: &'static Engine, cluster: &'static Handle) -> Self {
        Self {
            engine,
            cluster,
            unfinished: VecDeque::new(),
            freeze: None,
            streaming_from: None,
            starting: true,
            flush_after_lead: false,
            outdated: true,
            published: Instant::now(),
        }
    }

    pub fn is_changing_role(&self) -> bool {
        self.unfinished.iter().any(|turn| turn.leads || turn.follows)
    }

    pub fn note_jobs_done(&mut self) {
        self.unfinished.pop_front();
        self.outdated = true;
    }

    pub fn note_streaming(&mut self, master: Option<NodeId>) {
        self.outdated |= std::mem::replace(&mut self.streaming_from, master) != master;
    }

    pub fn flush_after_lead(&mut self) {
        self.flush_after_lead = true;
    }

    /// Stops serving keys, until the next [`Self::publish`].
    pub fn close(&mut self) {
        let routes = &self.cluster.routes;
        routes.replace(Routes::closed(Arc::clone(&routes.load().view)));
        self.engine.blocking.recheck();
        self.engine.pause.wake();
        self.outdated = true;
    }

    pub fn publish(
        &mut self,
        machine: &Cluster,
        links: &Links,
        view_changed: bool,
        links_changed: bool,
        effects: Vec<Effect>,
    ) {
        let jobs = self.plan(effects);
        let changed = std::mem::take(&mut self.outdated) || view_changed || !jobs.is_empty();
        if changed || links_changed || self.published.elapsed() >= REFRESH {
            let view = Arc::new(machine.view());
            self.publish_audience(machine, links, &view);
            self.publish_routes(self.routes(machine, links, view), changed);
            self.published = Instant::now();
        }
        jobs.into_iter().for_each(|job| self.cluster.data_path.push(job));
    }

    fn plan(&mut self, effects: Vec<Effect>) -> Vec<Job> {
        let (mut jobs, mut turn) = (Vec::new(), Unfinished::default());
        for effect in effects {
            let leads = matches!(effect, Effect::Lead { .. });
            turn.leads |= leads;
            turn.follows |= matches!(effect, Effect::Follow { .. });
            if let Effect::DropKeys(slots) = &effect {
                turn.dropping = turn.dropping.union(slots);
            }
            jobs.push(Job::Effect(effect));
            if leads && std::mem::take(&mut self.flush_after_lead) {
                jobs.push(Job::Flush);
            } else if leads && self.starting {
                jobs.push(Job::Reconcile);
            }
            self.starting &= !(turn.leads || turn.follows);
        }
        if !jobs.is_empty() {
            jobs.push(Job::Report);
            self.unfinished.push_back(turn);
        }
        jobs
    }

    fn routes(&self, machine: &Cluster, links: &Links, view: Arc<View>) -> Routes {
        let is_master = view.role == Role::Master;
        let taking_lead = is_master && (self.starting || self.is_changing_role());
        let waiting = match taking_lead {
            true => SlotSet::all(),
            false => (self.unfinished.iter())
                .fold(view.frozen.clone(), |slots, turn| slots.union(&turn.dropping)),
        };
        let queued = |link| links.outbox(link).map_or(0, |outbox| outbox.queued_bytes());
        Routes {
            up: view.cluster_ok,
            leading: is_master && !taking_lead,
            waiting,
            streaming: self
                .streaming_from
                .is_some_and(|master| view.role == Role::Replica { master }),
            links: machine.links().into_iter().map(|info| (info, queued(info.link))).collect(),
            view,
        }
    }

    fn publish_routes(&mut self, routes: Routes, changed: bool) {
        let (engine, table) = (self.engine, &self.cluster.routes);
        let old = Arc::clone(&table.load());
        let waiting_changed = old.waiting != routes.waiting;
        let lost = old.shard_slots().difference(&routes.shard_slots());

        // The new freeze begins before the routes change, and the old one ends after.
        let frozen = &routes.view.frozen;
        let mut thawed = None;
        if self.freeze.as_ref().map_or(!frozen.is_empty(), |(slots, _)| slots != frozen) {
            let freeze = || (frozen.clone(), engine.pause.writes_to(frozen.iter()));
            thawed = std::mem::replace(&mut self.freeze, (!frozen.is_empty()).then(freeze));
        }
        if changed {
            slotwise_replication::set_view(self.cluster.replication, Arc::clone(&routes.view));
        }
        table.replace(routes);
        drop(thawed);

        if waiting_changed {
            engine.pause.wake();
        }
        if !lost.is_empty() {
            let cluster = self.cluster;
            engine.workers.control().spawn(unsubscribe(engine, cluster, lost));
        }
        if changed {
            engine.blocking.recheck();
            table.announce_change();
        }
    }

    fn publish_audience(&self, machine: &Cluster, links: &Links, view: &View) {
        let peers: HashMap<LinkId, NodeId> =
            machine.links().into_iter().map(|info| (info.link, info.node)).collect();
        let listener = |link| {
            let (peer, outbox) = (*peers.get(&link)?, links.outbox(link)?);
            outbox.set_light(view.node(peer).is_some_and(|node| node.speaks_native));
            Some((peer, Arc::clone(outbox)))
        };
        let listeners = |shard_only| {
            machine.publish_links(shard_only).into_iter().filter_map(listener).collect()
        };
        let mut header = machine.header();
        // A publication may be sent long after this, and must not vouch for an offset then.
        header.message_flags -= MessageFlags::PAUSED;
        let audience = Listeners { header, everyone: listeners(false), shard: listeners(true) };
        self.cluster.audience.store(Arc::new(audience));
    }
}

/// Ends the shard subscriptions of lost slots, including one that the old routes had just admitted.
async fn unsubscribe(engine: &'static Engine, cluster: &Handle, lost: SlotSet) {
    engine.keyspace.barrier_in_turn(lost.iter().collect::<Vec<_>>()).await;
    let still_lost = lost.difference(&cluster.routes.load().shard_slots());
    engine.pubsub.drop_shard_channels(|slot| still_lost.contains(slot));
}
