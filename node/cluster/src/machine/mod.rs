//! The state machine. Each module adds one concern's methods to [`Cluster`].

mod admin;
mod election;
mod failure;
mod handover;
mod health;
mod hold;
mod in_sync;
mod invariants;
mod links;
mod membership;
mod nodes;
mod ownership;
mod proposer;
mod receive;
mod report;
mod roles;
mod send;
mod startup;
mod topology;
mod transfer_source;
mod transfer_target;
mod voter;

use std::collections::BTreeMap;

use self::nodes::{ClusterNode, NodeTable};
use crate::ledger::Record;
use crate::{
    BusVersion, ClusterConfig, Counters, DataStatus, Effect, Epoch, Holding, Input, Millis, NodeId,
    Notice, Output, Slot, SlotwiseState,
};

const CRON_PERIOD: Millis = 100;
/// How soon a request that may have been lost with its link is sent again.
const RESEND_PERIOD: Millis = 200;
/// How often to poll a replica's offset during a manual failover: the driver does not report each
/// change.
const OFFSET_POLL_PERIOD: Millis = 2;
/// One change can enable the next (a vote won, a record stored, slots claimed). After this many
/// passes, the rest waits for the next output.
const MAX_PASSES: usize = 16;

/// One node's part in the cluster protocol.
///
/// Feed it [`Input`]s and [`ClusterCommand`](crate::ClusterCommand)s, then carry out [`Self::take_output`].
pub struct Cluster {
    config: ClusterConfig,
    rng: fastrand::Rng,
    now: Millis,

    current_epoch: Epoch,
    last_vote_epoch: Epoch,
    nodes: NodeTable,
    migrating: BTreeMap<Slot, NodeId>,
    importing: BTreeMap<Slot, NodeId>,
    slotwise: SlotwiseState,

    data: DataStatus,
    topology: topology::Topology,
    links: links::BusLinks,
    sender: send::SendState,
    membership: membership::Membership,
    detector: failure::FailureDetector,
    health: health::Health,
    role_state: roles::RoleState,
    hold: Option<hold::Hold>,
    campaign: election::Campaign,
    handover: handover::HandoverState,
    proposer: proposer::Proposer,
    in_sync: in_sync::InSyncTracker,
    transfer: Option<transfer_source::OutgoingTransfer>,
    incoming: transfer_target::IncomingTransfers,
    counters: Counters,
    next_unreadable_log: Millis,
    /// The latest, except where the harness plays an earlier release.
    pub(crate) bus_version: BusVersion,

    output: Output,
    /// Something changed since the last pass over the state.
    changed: bool,
    next_cron: Millis,
    /// As of the last output. Only debug builds keep it.
    last_hard_state: Option<invariants::HardState>,
    /// Lets the harness show that it catches a voter that votes twice in an epoch.
    #[cfg(any(test, feature = "harness"))]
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
        self.in_sync.note_view_published();
        self.check_invariants();
        std::mem::take(&mut self.output)
    }

    fn advance(&mut self) {
        self.refresh_topology();
        let changed = std::mem::take(&mut self.changed);
        if changed {
            self.follow_the_shards_master();
        }
        self.confirm_failures();
        self.advance_hold();
        self.apply_role();
        self.advance_handover();
        self.advance_election();
        self.advance_transfer();
        self.advance_proposer(changed);
        if changed || self.health.is_waiting() {
            self.assess_health();
        }
    }

    fn cron(&mut self) {
        self.next_cron = self.now + CRON_PERIOD;
        self.refresh_topology();
        self.expire_membership();
        self.maintain_links();
        self.send_pings();
        self.detect_silence();
        self.drop_lagging_replicas();
        self.consider_replica_migration();
    }

    fn me(&self) -> &ClusterNode {
        self.nodes.me()
    }

    /// The newest record of this shard that is known here. A majority may not have stored it yet.
    fn record(&self) -> Option<&Record> {
        self.slotwise.ledger.record(self.me().shard)
    }

    /// What this node holds of its own shard's data.
    fn holding(&self) -> Holding {
        match self.data.holding {
            Holding::Copy { .. } if self.slotwise.foreign_data => Holding::Nothing,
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
    fn mark_changed(&mut self) {
        self.changed = true;
        self.topology.stale = true;
        self.output.view_changed = true;
    }

    /// Marks a change that must be on disk before anyone hears of it.
    fn mark_dirty(&mut self) {
        self.mark_changed();
        self.output.persist = true;
    }

    fn raise_current_epoch(&mut self, epoch: Epoch) {
        if epoch > self.current_epoch {
            self.current_epoch = epoch;
            self.mark_dirty();
        }
    }

    fn emit(&mut self, effect: Effect) {
        self.output.effects.push(effect);
    }

    fn log_info(&mut self, text: String) {
        self.output.notices.push(Notice { warning: false, text });
    }

    fn log_warning(&mut self, text: String) {
        self.output.notices.push(Notice { warning: true, text });
    }
}
