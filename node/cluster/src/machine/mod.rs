//! The state machine. Each module adds one concern's methods to [`Cluster`].

mod admin;
mod arrival;
mod census;
mod departure;
mod election;
mod failure;
mod handover;
mod health;
mod hold;
mod in_sync;
mod links;
mod membership;
mod nodes;
mod ownership;
mod receive;
mod register;
mod report;
mod roles;
mod send;
mod startup;
mod voter;

use std::collections::BTreeMap;

use self::nodes::{Node, Nodes};
use crate::ledger::Record;
use crate::{
    Config, Counters, DataStatus, Effect, Epoch, Holding, Input, Millis, NativeState, NodeId,
    Notice, Output, Slot,
};

const CRON_PERIOD: Millis = 100;
/// How soon a request that may have been lost with its link is sent again.
const RESEND_PERIOD: Millis = 200;
/// How often to look again at an offset that only the driver can see moving.
const OFFSET_POLL_PERIOD: Millis = 2;
/// One change can enable the next (a vote won, a record stored, slots claimed), but not for ever.
const MAX_PASSES: usize = 16;

/// One node's part in the cluster protocol.
///
/// Feed it [`Input`]s and [`Command`](crate::Command)s, then carry out [`Self::take_output`].
pub struct Cluster {
    config: Config,
    rng: fastrand::Rng,
    now: Millis,

    current_epoch: Epoch,
    last_vote_epoch: Epoch,
    nodes: Nodes,
    migrating: BTreeMap<Slot, NodeId>,
    importing: BTreeMap<Slot, NodeId>,
    native: NativeState,

    data: DataStatus,
    census: census::Census,
    links: links::Links,
    sender: send::Sender,
    membership: membership::Membership,
    detector: failure::Detector,
    health: health::Health,
    duty: roles::Duty,
    hold: Option<hold::Hold>,
    campaign: election::Campaign,
    handover: handover::State,
    register: register::Register,
    followers: in_sync::Followers,
    departure: Option<departure::Departure>,
    arrivals: arrival::Arrivals,
    counters: Counters,

    output: Output,
    /// Something changed since the last pass over the state.
    changed: bool,
    next_cron: Millis,
    /// Lets the simulator show that it catches a voter that votes twice in an epoch.
    #[cfg(any(test, feature = "simulator"))]
    pub(crate) votes_repeatedly: bool,
}

impl Cluster {
    pub fn id(&self) -> NodeId {
        self.me().id
    }

    pub fn handle(&mut self, input: Input, now: Millis) {
        self.now = self.now.max(now);
        match input {
            Input::Tick if self.now >= self.next_cron => self.cron(),
            Input::Tick => {}
            Input::Accepted { link, peer_ip, local_ip } => self.accept(link, peer_ip, local_ip),
            Input::Connected(link) => self.on_connected(link),
            Input::Refused(link) => self.on_closed(link, true),
            Input::Closed(link) => self.on_closed(link, false),
            Input::Received(link, message) => self.receive(link, &message),
            Input::Seeds(addresses) => self.probe(&addresses),
            Input::Data(data) => self.observe_data(data),
            Input::WritesPaused { pause, offset } => self.on_writes_paused(pause, offset),
            Input::Stopping => self.begin_stopping(),
        }
    }

    /// Acts on everything handled since the last call.
    pub fn take_output(&mut self) -> Output {
        self.output.wake_at = Millis::MAX;
        for _ in 0..MAX_PASSES {
            self.advance();
            if !self.changed {
                break;
            }
        }
        self.flush_announcements();
        self.wake_at(if self.changed { self.now } else { self.next_cron });
        self.followers.note_view_published();
        std::mem::take(&mut self.output)
    }

    fn advance(&mut self) {
        self.refresh_census();
        let changed = std::mem::take(&mut self.changed);
        if changed {
            self.follow_the_shards_master();
        }
        self.confirm_failures();
        self.advance_hold();
        self.instruct_data_path();
        self.advance_handover();
        self.advance_election();
        self.advance_departure();
        self.advance_register(changed);
        if changed || self.health.is_waiting() {
            self.assess_health();
        }
    }

    fn cron(&mut self) {
        self.next_cron = self.now + CRON_PERIOD;
        self.refresh_census();
        self.expire_membership();
        self.maintain_links();
        self.send_pings();
        self.detect_silence();
        self.review_followers();
        self.consider_replica_migration();
    }

    fn me(&self) -> &Node {
        self.nodes.me()
    }

    /// This shard's newest known record, which a majority may not have yet.
    fn record(&self) -> Option<&Record> {
        self.native.ledger.record(self.me().shard)
    }

    /// What this node holds of its own shard's data.
    fn holding(&self) -> Holding {
        match self.data.holding {
            Holding::Copy { .. } if self.native.foreign_data => Holding::Nothing,
            holding => holding,
        }
    }

    fn offset(&self) -> u64 {
        self.holding().position().map_or(0, |position| position.offset)
    }

    fn since(&self, then: Millis) -> Millis {
        self.now.saturating_sub(then)
    }

    fn timeouts(&self, count: u64) -> Millis {
        self.config.node_timeout.saturating_mul(count)
    }

    fn after(&self, delay: Millis) -> Millis {
        self.now.saturating_add(delay)
    }

    fn wake_at(&mut self, time: Millis) {
        self.output.wake_at = self.output.wake_at.min(time);
    }

    /// Marks a change that the driver must see.
    fn touch(&mut self) {
        self.changed = true;
        self.census.stale = true;
        self.output.view_changed = true;
    }

    /// Marks a change that must be on disk before anyone hears of it.
    fn save(&mut self) {
        self.touch();
        self.output.persist = true;
    }

    fn raise_current_epoch(&mut self, epoch: Epoch) {
        if epoch > self.current_epoch {
            self.current_epoch = epoch;
            self.save();
        }
    }

    fn emit(&mut self, effect: Effect) {
        self.output.effects.push(effect);
    }

    fn inform(&mut self, text: String) {
        self.output.notices.push(Notice { warning: false, text });
    }

    fn warn(&mut self, text: String) {
        self.output.notices.push(Notice { warning: true, text });
    }
}
