use super::topology::Live;
use crate::{Facts, FailoverMode, NodeAction, NodeStep, Notice, PlatformStep, Reason};

/// A plan in the making.
pub struct Draft {
    pub facts: Facts,
    pub platform: Vec<PlatformStep>,
    pub nodes: Vec<NodeStep>,
    pub notices: Vec<Notice>,
    /// Why the cluster is not ready.
    pub obstacles: Vec<Obstacle>,
}

pub struct Obstacle {
    pub reason: Reason,
    pub message: String,
    /// The annotation value by which the user can lift it.
    pub override_value: Option<String>,
}

impl Draft {
    pub fn new(facts: Facts) -> Self {
        Self { facts, platform: vec![], nodes: vec![], notices: vec![], obstacles: vec![] }
    }

    pub fn tell(&mut self, node: Live, action: NodeAction) {
        self.nodes.push(NodeStep { node: node.reference(), action });
    }

    pub fn not_ready(&mut self, reason: Reason, message: impl Into<String>) {
        self.obstacles.push(Obstacle { reason, message: message.into(), override_value: None });
    }

    pub fn ask_user(&mut self, reason: Reason, message: String, override_value: String) {
        self.obstacles.push(Obstacle { reason, message, override_value: Some(override_value) });
    }

    pub fn note(&mut self, reason: &'static str, message: String) {
        self.notices.push(Notice { warning: false, reason, message });
    }

    pub fn warn(&mut self, reason: &'static str, message: String) {
        self.notices.push(Notice { warning: true, reason, message });
    }

    pub fn hand_over(&mut self, master: Live, replica: Live, reason: Reason, purpose: &str) {
        let mode = FailoverMode::Handover;
        self.tell(replica, NodeAction::Failover { master: master.id(), mode });
        let message = format!("{} hands over to {} {purpose}", master.name(), replica.name());
        self.note("Handover", message.clone());
        self.not_ready(reason, message);
    }
}
