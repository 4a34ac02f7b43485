//! Failovers that a working master takes part in: `CLUSTER FAILOVER`, and shutting down.

use super::nodes::ClusterNode;
use super::receive::Envelope;
use super::send::Audience;
use super::{Cluster, OFFSET_POLL_PERIOD, RESEND_PERIOD};
use crate::ledger::Stamp;
use crate::rpc::Rpc;
use crate::{
    Body, DataPosition, Effect, HandoverOutcome, Holding, Millis, NodeFlags, NodeId, PauseId,
};

/// How long a replica tries. Its master stays paused for twice as long, to outlast the attempt.
const MANUAL_TIMEOUT: Millis = 5_000;
/// How long a stopping master gives one replica before it asks the next.
const SUCCESSOR_TIMEOUT: Millis = 2_000;

#[derive(Default)]
pub(super) struct HandoverState {
    /// On a replica.
    manual: Option<ManualFailover>,
    /// On a master.
    pause: Option<WritePause>,
    pauses: u64,
    stop: Option<Shutdown>,
}

struct ManualFailover {
    deadline: Millis,
    next_request: Millis,
    /// What this replica must reach, once its master has paused.
    goal: Option<DataPosition>,
    /// Set if a held master found this copy the best, to the stamp of the newest record that it
    /// knew. The approval lapses if a newer record turns up.
    approved_at: Option<Option<Stamp>>,
}

struct WritePause {
    id: PauseId,
    final_offset: Option<u64>,
    /// The replica that asked, and when it last did.
    successor: Option<(NodeId, Millis)>,
}

#[derive(Default)]
struct Shutdown {
    ended: bool,
    /// The replica whose turn it is, and since when.
    successor: Option<(NodeId, Millis)>,
    passed_over: Vec<NodeId>,
    next_request: Millis,
}

impl HandoverState {
    pub fn is_stopping(&self) -> bool {
        self.stop.is_some()
    }

    pub fn is_busy(&self) -> bool {
        self.manual.is_some() || self.pause.is_some() || self.stop.is_some()
    }

    pub fn cancel_manual_failover(&mut self) {
        self.manual = None;
    }

    pub fn approved_at(&self) -> Option<Option<Stamp>> {
        self.manual.as_ref()?.approved_at
    }
}

/// The replica's side.
impl Cluster {
    pub(super) fn start_manual_failover(&mut self, without_master: bool) {
        self.abandon_election();
        self.campaign = Default::default();
        self.handover.manual = Some(ManualFailover {
            deadline: self.now + MANUAL_TIMEOUT,
            next_request: self.now,
            goal: without_master.then(DataPosition::default),
            approved_at: None,
        });
    }

    /// The replica starts an ordinary manual failover, so that a late request can do no harm.
    pub(super) fn on_request_failover(&mut self, from: NodeId) {
        if self.me().master == Some(from) && !self.handover.is_busy() {
            self.start_manual_failover(false);
        }
    }

    pub(super) fn on_master_paused(&mut self, frame: Envelope) {
        let own = self.holding().position().unwrap_or_default();
        let is_my_master = self.me().master == Some(frame.from);
        let Some(manual) = self.handover.manual.as_mut().filter(|_| is_my_master) else { return };
        let offset = frame.header.offset;
        manual.goal = Some(match frame.status {
            Some(status) if status.held => {
                manual.approved_at = Some(status.record.as_ref().map(|record| record.stamp));
                DataPosition::default()
            }
            Some(status) => {
                DataPosition { offset, ..status.holding.position().unwrap_or_default() }
            }
            None => DataPosition { offset, ..own },
        });
    }

    pub(super) fn is_ready_for_manual_failover(&self) -> bool {
        let goal = self.handover.manual.as_ref().and_then(|manual| manual.goal);
        goal.is_some() && self.holding().position() >= goal
    }

    fn advance_manual_failover(&mut self) {
        let (now, Some(master)) = (self.now, self.me().master) else { return };
        let master_is_slotwise = self.my_master().is_some_and(ClusterNode::is_slotwise);
        let Some(manual) = &mut self.handover.manual else { return };
        if now > manual.deadline {
            self.handover.manual = None;
            self.log_warning("Manual failover timed out".into());
        } else if manual.goal.is_none() && now >= manual.next_request {
            manual.next_request =
                if master_is_slotwise { now + RESEND_PERIOD } else { Millis::MAX };
            self.send(master, Body::ManualFailoverStart);
        } else if manual.goal.is_some() && !self.is_ready_for_manual_failover() {
            self.wake_at(now + OFFSET_POLL_PERIOD);
        }
    }
}

/// The master's side.
impl Cluster {
    pub(super) fn advance_handover(&mut self) {
        self.advance_manual_failover();
        self.advance_stop();
        let asked_at = self
            .handover
            .pause
            .as_ref()
            .and_then(|pause| pause.successor)
            .map(|successor| successor.1);
        if asked_at.is_some_and(|at| self.since(at) > 2 * MANUAL_TIMEOUT)
            && !self.handover.is_stopping()
        {
            self.resume_writes();
            self.log_warning("Manual failover timed out: taking writes again".into());
        }
    }

    pub(super) fn on_manual_failover_start(&mut self, from: NodeId) {
        if self.nodes.get(from).is_none_or(|node| node.master != Some(self.id())) {
            return;
        }
        if self.role_state.is_leading() {
            let now = self.now;
            self.pause_writes().successor = Some((from, now));
        }
        self.send_final_offset(from);
    }

    pub(super) fn on_writes_paused(&mut self, id: PauseId, offset: u64) {
        let Some(pause) = self.handover.pause.as_mut().filter(|pause| pause.id == id) else {
            return;
        };
        pause.final_offset = Some(offset);
        if let Some((successor, _)) = pause.successor {
            self.send_final_offset(successor);
        }
    }

    fn send_final_offset(&mut self, successor: NodeId) {
        if self.paused_offset_for(successor).is_some() {
            self.send_heartbeat(successor, Body::Pong);
        }
    }

    /// The paused master's final offset, if `peer` is the replica that may take over and its
    /// request has not timed out.
    pub(super) fn paused_offset_for(&self, peer: NodeId) -> Option<u64> {
        if self.hold.is_some() {
            return self.approves_takeover_by(peer).then(|| self.offset());
        }
        let pause = self.handover.pause.as_ref()?;
        let (successor, asked_at) = pause.successor?;
        pause.final_offset.filter(|_| successor == peer && self.since(asked_at) <= MANUAL_TIMEOUT)
    }

    /// This master wants to be replaced, although it has not failed.
    pub(super) fn is_yielding(&self) -> bool {
        self.handover.is_stopping() || self.hold.as_ref().is_some_and(|h| h.nominee().is_some())
    }

    fn pause_writes(&mut self) -> &mut WritePause {
        if self.handover.pause.is_none() {
            self.handover.pauses += 1;
            self.emit(Effect::PauseWrites(PauseId(self.handover.pauses)));
        }
        let id = PauseId(self.handover.pauses);
        self.handover.pause.get_or_insert(WritePause { id, final_offset: None, successor: None })
    }

    pub(super) fn resume_writes(&mut self) {
        if self.handover.pause.take().is_some() {
            self.emit(Effect::ResumeWrites);
        }
    }

    pub(super) fn request_failover(&mut self, successor: NodeId) {
        if self.nodes.get(successor).is_some_and(ClusterNode::is_slotwise) {
            self.send_rpc(successor, Rpc::RequestFailover);
        } else {
            // No frame asks a Redis replica to take over, but it stands once its master has failed.
            self.broadcast(&Body::Fail(self.id()));
        }
    }

    pub(super) fn begin_stopping(&mut self) {
        if self.handover.stop.is_none() {
            self.handover.stop = Some(Shutdown::default());
            self.handover.manual = None;
            self.announce(Audience::Shard);
        }
    }

    pub(super) fn end_handover(&mut self, new_master: NodeId) {
        self.resume_writes();
        self.end_stop(HandoverOutcome::To(new_master));
    }

    fn end_stop(&mut self, result: HandoverOutcome) {
        if let Some(stop) = self.handover.stop.as_mut().filter(|stop| !stop.ended) {
            stop.ended = true;
            self.emit(Effect::HandoverEnded(result));
        }
    }

    fn advance_stop(&mut self) {
        if self.handover.stop.as_ref().is_none_or(|stop| stop.ended) {
            return;
        }
        if !self.role_state.is_leading() || !self.is_voter() {
            return self.end_stop(HandoverOutcome::NotNeeded);
        }
        let successor =
            self.choose_successor().filter(|_| self.majority_with_me(ClusterNode::is_reachable));
        let Some(successor) = successor else { return self.end_stop(HandoverOutcome::Impossible) };
        let final_offset = self.pause_writes().final_offset;

        // A Redis replica will not wait to catch up, so it is asked only once it has.
        let is_behind = |node: &ClusterNode| {
            Some(node.reported.offset) < final_offset || final_offset.is_none()
        };
        let must_wait =
            self.nodes.get(successor).is_some_and(|node| node.is_redis() && is_behind(node));
        let now = self.now;
        let Some(stop) = self.handover.stop.as_mut().filter(|stop| now >= stop.next_request) else {
            return;
        };
        stop.next_request = now + RESEND_PERIOD;
        if must_wait { self.ping(successor) } else { self.request_failover(successor) }
    }

    fn choose_successor(&mut self) -> Option<NodeId> {
        let members = self.record().and_then(|record| record.in_sync.as_ref());
        let can_succeed = |peer: &&ClusterNode| {
            peer.master == Some(self.id())
                && peer.is_reachable()
                && !peer.reported.stopping
                && !peer.flags.contains(NodeFlags::NO_FAILOVER)
                && (peer.has_copy() || self.confirmed_by(peer.id).is_some())
                && members.is_none_or(|members| members.contains(&peer.id))
                && (peer.is_redis() || peer.reported.holding != Holding::Loading)
        };
        let mut candidates: Vec<_> = self.shard_peers().filter(can_succeed).collect();
        candidates.sort_by_key(|peer| {
            std::cmp::Reverse((self.confirmed_by(peer.id), peer.reported.offset))
        });
        let candidates: Vec<_> = candidates.into_iter().map(|peer| peer.id).collect();

        let (now, stop) = (self.now, self.handover.stop.as_mut()?);
        match stop.successor {
            Some((successor, since))
                if candidates.contains(&successor) && now - since < SUCCESSOR_TIMEOUT =>
            {
                return Some(successor);
            }
            Some((successor, _)) => stop.passed_over.push(successor),
            None => {}
        }
        if candidates.iter().all(|id| stop.passed_over.contains(id)) {
            stop.passed_over.clear();
        }
        let successor = candidates.into_iter().find(|id| !stop.passed_over.contains(id))?;
        stop.successor = Some((successor, now));
        stop.next_request = now;
        Some(successor)
    }
}
