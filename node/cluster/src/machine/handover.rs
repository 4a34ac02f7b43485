//! Failovers that a working master takes part in: `CLUSTER FAILOVER`, and shutting down.

use super::nodes::Node;
use super::receive::Frame;
use super::send::Audience;
use super::{Cluster, OFFSET_POLL_PERIOD, RESEND_PERIOD};
use crate::ledger::Stamp;
use crate::native::Request;
use crate::{Body, Effect, Handover, Holding, Millis, NodeFlags, NodeId, PauseId, Position};

/// How long a replica tries. Its master stays paused for twice as long, to outlast the attempt.
const MANUAL_TIMEOUT: Millis = 5_000;
/// How long a stopping master gives one replica before it asks the next.
const TURN: Millis = 2_000;

#[derive(Default)]
pub(super) struct State {
    /// On a replica.
    manual: Option<Manual>,
    /// On a master.
    pause: Option<Pause>,
    pauses: u64,
    stop: Option<Stop>,
}

struct Manual {
    deadline: Millis,
    next_request: Millis,
    /// What this replica must reach, once its master has paused.
    goal: Option<Position>,
    /// A held master found this copy the best of all, and knew no record newer than this.
    vouched_at: Option<Option<Stamp>>,
}

struct Pause {
    id: PauseId,
    final_offset: Option<u64>,
    /// The replica that asked, and when it last did.
    heir: Option<(NodeId, Millis)>,
}

#[derive(Default)]
struct Stop {
    ended: bool,
    /// The replica whose turn it is, and since when.
    heir: Option<(NodeId, Millis)>,
    passed_over: Vec<NodeId>,
    next_invitation: Millis,
}

impl State {
    pub fn is_stopping(&self) -> bool {
        self.stop.is_some()
    }

    pub fn is_busy(&self) -> bool {
        self.manual.is_some() || self.pause.is_some() || self.stop.is_some()
    }

    pub fn cancel_manual_failover(&mut self) {
        self.manual = None;
    }

    pub fn vouched_at(&self) -> Option<Option<Stamp>> {
        self.manual.as_ref()?.vouched_at
    }
}

/// The replica's side.
impl Cluster {
    pub(super) fn start_manual_failover(&mut self, without_master: bool) {
        self.abandon_poll();
        self.campaign = Default::default();
        self.handover.manual = Some(Manual {
            deadline: self.now + MANUAL_TIMEOUT,
            next_request: self.now,
            goal: without_master.then(Position::default),
            vouched_at: None,
        });
    }

    /// The replica answers with a request of its own, so that a late invitation can do no harm.
    pub(super) fn on_invite(&mut self, from: NodeId) {
        if self.me().master == Some(from) && !self.handover.is_busy() {
            self.start_manual_failover(false);
        }
    }

    pub(super) fn on_master_paused(&mut self, frame: Frame) {
        let own = self.holding().position().unwrap_or_default();
        let is_my_master = self.me().master == Some(frame.from);
        let Some(manual) = self.handover.manual.as_mut().filter(|_| is_my_master) else { return };
        let offset = frame.header.offset;
        manual.goal = Some(match frame.status {
            Some(status) if status.held => {
                manual.vouched_at = Some(status.record.as_ref().map(|record| record.stamp));
                Position::default()
            }
            Some(status) => Position { offset, ..status.holding.position().unwrap_or_default() },
            None => Position { offset, ..own },
        });
    }

    pub(super) fn is_ready_for_manual_failover(&self) -> bool {
        let goal = self.handover.manual.as_ref().and_then(|manual| manual.goal);
        goal.is_some() && self.holding().position() >= goal
    }

    fn advance_manual_failover(&mut self) {
        let (now, Some(master)) = (self.now, self.me().master) else { return };
        let master_is_native = self.my_master().is_some_and(Node::is_native);
        let Some(manual) = &mut self.handover.manual else { return };
        if now > manual.deadline {
            self.handover.manual = None;
            self.warn("Manual failover timed out".into());
        } else if manual.goal.is_none() && now >= manual.next_request {
            manual.next_request = if master_is_native { now + RESEND_PERIOD } else { Millis::MAX };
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
        let asked_at = self.handover.pause.as_ref().and_then(|pause| pause.heir).map(|heir| heir.1);
        if asked_at.is_some_and(|at| self.since(at) > 2 * MANUAL_TIMEOUT)
            && !self.handover.is_stopping()
        {
            self.resume_writes();
            self.warn("Manual failover timed out: taking writes again".into());
        }
    }

    pub(super) fn on_manual_failover_start(&mut self, from: NodeId) {
        if self.nodes.get(from).is_none_or(|node| node.master != Some(self.id())) {
            return;
        }
        if self.duty.is_leading() {
            let now = self.now;
            self.pause_writes().heir = Some((from, now));
        }
        self.tell_heir(from);
    }

    pub(super) fn on_writes_paused(&mut self, id: PauseId, offset: u64) {
        let Some(pause) = self.handover.pause.as_mut().filter(|pause| pause.id == id) else {
            return;
        };
        pause.final_offset = Some(offset);
        if let Some((heir, _)) = pause.heir {
            self.tell_heir(heir);
        }
    }

    fn tell_heir(&mut self, heir: NodeId) {
        if self.paused_offset_for(heir).is_some() {
            self.send_heartbeat(heir, Body::Pong);
        }
    }

    /// The final offset, if `peer` is the replica that may take over and there is time left to.
    pub(super) fn paused_offset_for(&self, peer: NodeId) -> Option<u64> {
        if self.hold.is_some() {
            return self.vouches_for(peer).then(|| self.offset());
        }
        let pause = self.handover.pause.as_ref()?;
        let (heir, asked_at) = pause.heir?;
        pause.final_offset.filter(|_| heir == peer && self.since(asked_at) <= MANUAL_TIMEOUT)
    }

    /// This master wants to be replaced, although it has not failed.
    pub(super) fn is_yielding(&self) -> bool {
        self.handover.is_stopping() || self.hold.as_ref().is_some_and(|h| h.nominee().is_some())
    }

    fn pause_writes(&mut self) -> &mut Pause {
        if self.handover.pause.is_none() {
            self.handover.pauses += 1;
            self.emit(Effect::PauseWrites(PauseId(self.handover.pauses)));
        }
        let id = PauseId(self.handover.pauses);
        self.handover.pause.get_or_insert(Pause { id, final_offset: None, heir: None })
    }

    pub(super) fn resume_writes(&mut self) {
        if self.handover.pause.take().is_some() {
            self.emit(Effect::ResumeWrites);
        }
    }

    pub(super) fn invite(&mut self, heir: NodeId) {
        if self.nodes.get(heir).is_some_and(Node::is_native) {
            self.request(heir, Request::Invite);
        } else {
            // No frame asks a Redis replica to take over, but it stands once its master has failed.
            self.broadcast(&Body::Fail(self.id()));
        }
    }

    pub(super) fn begin_stopping(&mut self) {
        if self.handover.stop.is_none() {
            self.handover.stop = Some(Stop::default());
            self.handover.manual = None;
            self.announce(Audience::Mates);
        }
    }

    pub(super) fn end_handover(&mut self, new_master: NodeId) {
        self.resume_writes();
        self.end_stop(Handover::To(new_master));
    }

    fn end_stop(&mut self, result: Handover) {
        if let Some(stop) = self.handover.stop.as_mut().filter(|stop| !stop.ended) {
            stop.ended = true;
            self.emit(Effect::HandoverEnded(result));
        }
    }

    fn advance_stop(&mut self) {
        if self.handover.stop.as_ref().is_none_or(|stop| stop.ended) {
            return;
        }
        if !self.duty.is_leading() || !self.is_voter() {
            return self.end_stop(Handover::NotNeeded);
        }
        let heir = self.choose_heir().filter(|_| self.majority_with_me(Node::is_reachable));
        let Some(heir) = heir else { return self.end_stop(Handover::Impossible) };
        let final_offset = self.pause_writes().final_offset;

        // A Redis replica will not wait to catch up, so it is asked only once it has.
        let is_behind =
            |node: &Node| Some(node.said.offset) < final_offset || final_offset.is_none();
        let must_wait = self.nodes.get(heir).is_some_and(|node| node.is_redis() && is_behind(node));
        let now = self.now;
        let Some(stop) = self.handover.stop.as_mut().filter(|stop| now >= stop.next_invitation)
        else {
            return;
        };
        stop.next_invitation = now + RESEND_PERIOD;
        if must_wait { self.ping(heir) } else { self.invite(heir) }
    }

    fn choose_heir(&mut self) -> Option<NodeId> {
        let members = self.record().and_then(|record| record.in_sync.as_ref());
        let can_succeed = |mate: &&Node| {
            mate.master == Some(self.id())
                && mate.is_reachable()
                && !mate.said.stopping
                && !mate.flags.contains(NodeFlags::NO_FAILOVER)
                && (mate.has_copy() || self.confirmed_by(mate.id).is_some())
                && members.is_none_or(|members| members.contains(&mate.id))
                && (mate.is_redis() || mate.said.holding != Holding::Loading)
        };
        let mut able: Vec<_> = self.mates().filter(can_succeed).collect();
        able.sort_by_key(|mate| std::cmp::Reverse((self.confirmed_by(mate.id), mate.said.offset)));
        let able: Vec<_> = able.into_iter().map(|mate| mate.id).collect();

        let (now, stop) = (self.now, self.handover.stop.as_mut()?);
        match stop.heir {
            Some((heir, since)) if able.contains(&heir) && now - since < TURN => return Some(heir),
            Some((heir, _)) => stop.passed_over.push(heir),
            None => {}
        }
        if able.iter().all(|id| stop.passed_over.contains(id)) {
            stop.passed_over.clear();
        }
        let heir = able.into_iter().find(|id| !stop.passed_over.contains(id))?;
        stop.heir = Some((heir, now));
        stop.next_invitation = now;
        Some(heir)
    }
}
