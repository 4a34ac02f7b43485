use super::topology::ReachableNode;
use crate::{Facts, FailoverMode, NodeAction, NodeStep, PlanEvent, PlatformStep, Reason};

/// The plan while it is being built.
pub struct Draft {
    pub facts: Facts,
    pub platform: Vec<PlatformStep>,
    pub nodes: Vec<NodeStep>,
    pub events: Vec<PlanEvent>,
    /// Why the cluster is not ready.
    pub blockers: Vec<Blocker>,
}

pub struct Blocker {
    pub reason: Reason,
    pub message: String,
    /// The annotation value with which the user can override it.
    pub override_value: Option<String>,
}

impl Draft {
    pub fn new(facts: Facts) -> Self {
        Self { facts, platform: vec![], nodes: vec![], events: vec![], blockers: vec![] }
    }

    pub fn add_step(&mut self, node: ReachableNode, action: NodeAction) {
        self.nodes.push(NodeStep { node: node.reference(), action });
    }

    pub fn not_ready(&mut self, reason: Reason, message: impl Into<String>) {
        self.blockers.push(Blocker { reason, message: message.into(), override_value: None });
    }

    pub fn ask_user(&mut self, reason: Reason, message: String, override_value: String) {
        self.blockers.push(Blocker { reason, message, override_value: Some(override_value) });
    }

    pub fn event(&mut self, reason: &'static str, message: String) {
        self.events.push(PlanEvent { warning: false, reason, message });
    }

    pub fn warning(&mut self, reason: &'static str, message: String) {
        self.events.push(PlanEvent { warning: true, reason, message });
    }

    pub fn hand_over(
        &mut self,
        master: ReachableNode,
        replica: ReachableNode,
        reason: Reason,
        purpose: &str,
    ) {
        let mode = FailoverMode::Handover;
        self.add_step(replica, NodeAction::Failover { master: master.id(), mode });
        let message = format!("{} hands over to {} {purpose}", master.name(), replica.name());
        self.event("Handover", message.clone());
        self.not_ready(reason, message);
    }
}
