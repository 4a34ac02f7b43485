//! Suspecting a node (PFAIL), agreeing that it has failed (FAIL), and taking it back.

use std::collections::BTreeSet;

use super::Cluster;
use super::nodes::ClusterNode;
use super::receive::Envelope;
use super::send::Audience;
use crate::{Body, NodeFlags, NodeId};

/// For how many node timeouts a failure report counts.
const REPORT_VALIDITY: u64 = 2;
/// For how many node timeouts a silent master stays failed, so that an election can finish.
const FAIL_UNDO: u64 = 2;

#[derive(Default)]
pub(super) struct FailureDetector {
    /// Nodes whose reports must be counted again.
    to_count: BTreeSet<NodeId>,
}

impl Cluster {
    pub(super) fn detect_silence(&mut self) {
        let (now, validity) = (self.now, self.timeouts(REPORT_VALIDITY));
        for node in self.nodes.all_mut() {
            node.suspicion.reports.retain(|&(_, at)| now.saturating_sub(at) <= validity);
        }
        let is_silent = |node: &ClusterNode| {
            let contact = &node.contact;
            contact.ping_sent != 0
                && self.since(contact.ping_sent.max(contact.data_received)) > self.timeouts(1)
        };
        for peer in self.peer_ids(|peer| !peer.is_suspected() && is_silent(peer)) {
            self.suspect(peer);
        }
    }

    /// A peer's process has ended if it answered before, now refuses connections, and has no link
    /// open to this node.
    pub(super) fn detect_crash(&mut self, peer: NodeId) {
        self.refresh_topology();
        let allowed = self.config.fast_failover && self.topology.redis_peer.is_none();
        let Some(node) = self.nodes.get_mut(peer) else { return };
        let contact = &node.contact;
        let is_gone = contact.answered && contact.refused && contact.inbound.is_none();
        if allowed && is_gone && !node.suspicion.crashed && !node.in_handshake() {
            node.suspicion.crashed = true;
            self.log_info(format!("Node {peer} refuses connections: its process has ended"));
            self.suspect(peer);
        }
    }

    fn suspect(&mut self, peer: NodeId) {
        if let Some(node) = self.nodes.get_mut(peer).filter(|node| !node.has_failed()) {
            node.flags.insert(NodeFlags::PFAIL);
        }
        self.detector.to_count.insert(peer);
        self.mark_changed();
        // Waiting for gossip to carry the report would add seconds to a failover.
        if self.is_voter() {
            self.announce(Audience::Voters);
        } else if self.me().master == Some(peer) {
            self.announce(Audience::Shard);
        }
    }

    pub(super) fn note_report(&mut self, about: NodeId, reporter: NodeId, is_down: bool) {
        let Some(node) = self.nodes.get_mut(about) else { return };
        node.suspicion.reports.retain(|&(earlier, _)| earlier != reporter);
        if is_down {
            node.suspicion.reports.push((reporter, self.now));
            self.detector.to_count.insert(about);
        }
    }

    pub(super) fn confirm_failures(&mut self) {
        for peer in std::mem::take(&mut self.detector.to_count) {
            let Some(node) = self.nodes.get(peer) else { continue };
            let reports = &node.suspicion.reports;
            if !node.flags.contains(NodeFlags::PFAIL) || reports.len() + 1 < self.topology.quorum()
            {
                continue;
            }
            let reporters = reports.iter().filter_map(|&(reporter, _)| self.nodes.get(reporter));
            let voters = reporters.chain([self.me()]).filter(|node| self.topology.votes(node));
            if voters.map(|node| node.shard).collect::<BTreeSet<_>>().len()
                >= self.topology.quorum()
            {
                self.log_warning(format!(
                    "Node {peer} has failed: a majority of masters cannot reach it"
                ));
                self.mark_failed(peer);
                self.broadcast(&Body::Fail(peer));
            }
        }
    }

    pub(super) fn on_fail(&mut self, frame: Envelope, failed: NodeId) {
        let me = self.id();
        let Some(node) = self.nodes.get_mut(failed).filter(|node| node.id != me) else { return };
        if node.has_failed() || node.in_handshake() {
            return;
        }
        node.suspicion.crashed |= frame.status.is_some_and(|s| s.crashed.contains(&failed));
        self.log_warning(format!("Node {failed} has failed, says {}", frame.from));
        self.mark_failed(failed);
        // The node may be back already.
        self.ping(failed);
    }

    fn mark_failed(&mut self, peer: NodeId) {
        let Some(node) = self.nodes.get_mut(peer) else { return };
        node.flags.remove(NodeFlags::PFAIL);
        node.flags.insert(NodeFlags::FAIL);
        node.suspicion.failed_at = self.now;
        self.mark_changed();
    }

    pub(super) fn on_pong(&mut self, peer: NodeId) {
        let undo_time = self.timeouts(FAIL_UNDO);
        let Some(node) = self.nodes.get_mut(peer) else { return };
        node.contact.pong_received = self.now;
        node.contact.ping_sent = 0;
        node.contact.dials = 0;
        node.contact.answered = true;
        // A master that crashed is cleared at once, since it serves nothing until the best copy is
        // known.
        let stays_failed = node.has_failed()
            && !node.slots.is_empty()
            && !node.suspicion.crashed
            && self.now.saturating_sub(node.suspicion.failed_at) <= undo_time;
        if node.is_suspected() && !stays_failed {
            let had_failed = node.has_failed();
            node.flags.remove(NodeFlags::PFAIL | NodeFlags::FAIL);
            node.suspicion = Default::default();
            self.mark_changed();
            if had_failed {
                self.log_info(format!("Node {peer} is reachable again"));
            }
        }
    }
}
