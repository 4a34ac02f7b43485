//! Carries out the planner's steps. Each first checks the node's ID, and is safe to repeat.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use futures::future::join_all;
use redis::aio::MultiplexedConnection;
use redis::{Cmd, ToRedisArgs};
use slotwise_plan::{FailoverMode, Member, NodeAction, NodeRef, NodeStep, Observation, PodAddress};
use slotwise_types::{NodeId, Slot, SlotSet};

use super::replies::{self, NodeTable};
use super::{NodeAccess, NodeClient, NodeError, connect};

/// A node gives up a manual failover after five seconds.
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(6);
const FAILOVER_POLL: Duration = Duration::from_millis(25);
/// An open slot with more keys than move in this time is continued by the next plan.
const OPEN_SLOT_TIME_LIMIT: Duration = Duration::from_secs(3);
const KEYS_PER_MIGRATE: u32 = 100;
const MIGRATE_TIMEOUT_MS: u32 = 8000;

#[derive(Debug, thiserror::Error)]
#[error("{step} failed on {member}: {error}")]
pub struct StepFailure {
    pub member: String,
    /// [`NodeStep::kind`].
    pub step: &'static str,
    pub error: NodeError,
}

/// A connection to a node whose ID has just been checked.
struct VerifiedConnection<'a> {
    connection: MultiplexedConnection,
    address: &'a PodAddress,
    table: NodeTable,
}

struct StepRunner<'a> {
    nodes: &'a NodeClient,
    access: &'a NodeAccess,
    observation: &'a Observation,
}

impl NodeClient {
    pub async fn act(
        &self,
        access: &NodeAccess,
        observation: &Observation,
        steps: &[NodeStep],
    ) -> Vec<StepFailure> {
        let mut by_node: BTreeMap<NodeRef, Vec<&NodeStep>> = BTreeMap::new();
        for step in steps {
            by_node.entry(step.node).or_default().push(step);
        }
        let runner = StepRunner { nodes: self, access, observation };
        let runs = by_node.values().map(|steps| runner.run_in_order(steps));
        join_all(runs).await.into_iter().filter_map(Result::err).collect()
    }
}

fn cluster(arguments: impl ToRedisArgs) -> Cmd {
    let mut command = redis::cmd("CLUSTER");
    command.arg(arguments);
    command
}

fn range_bounds(slots: &SlotSet) -> Vec<u16> {
    slots.ranges().flat_map(|(first, last)| [first.number(), last.number()]).collect()
}

async fn read_table(connection: &mut MultiplexedConnection) -> Result<NodeTable, NodeError> {
    replies::node_table(&cluster("NODES").query_async::<String>(connection).await?)
}

impl<'a> StepRunner<'a> {
    fn member(&self, node: NodeRef) -> Result<&'a Member, NodeError> {
        self.observation.members.iter().find(|it| it.id == node.member).ok_or(NodeError::NoAddress)
    }

    fn address(&self, node: NodeRef) -> Result<&'a PodAddress, NodeError> {
        let pod = self.member(node)?.pod.as_ref();
        pod.and_then(|pod| pod.address.as_ref()).ok_or(NodeError::NoAddress)
    }

    async fn verified_connection(
        &self,
        node: NodeRef,
    ) -> Result<VerifiedConnection<'a>, NodeError> {
        let mut connection = self.nodes.connection(self.access, self.member(node)?).await?;
        let table = read_table(&mut connection).await?;
        if table.id != node.id {
            return Err(NodeError::WrongId(table.id));
        }
        Ok(VerifiedConnection { connection, address: self.address(node)?, table })
    }

    async fn run_in_order(&self, steps: &[&NodeStep]) -> Result<(), StepFailure> {
        for step in steps {
            let member = self.member(step.node).map_or("a removed pod", |member| &member.name);
            tracing::debug!(member, action = ?step.action, "step");
            if let Err(error) = self.run(step).await {
                self.nodes.discard_if_broken(step.node.member, &error);
                return Err(StepFailure { member: member.to_owned(), step: step.kind(), error });
            }
        }
        Ok(())
    }

    async fn run(&self, step: &NodeStep) -> Result<(), NodeError> {
        let mut node = self.verified_connection(step.node).await?;
        let NodeTable { myself, peers, .. } = &node.table;
        let command = match &step.action {
            NodeAction::SetEpoch(_) if myself.epoch != 0 || !peers.is_empty() => return Ok(()),
            NodeAction::SetEpoch(epoch) => cluster(("SET-CONFIG-EPOCH", epoch)),
            NodeAction::AddSlots(slots) => match slots.difference(&myself.slots) {
                missing if missing.is_empty() => return Ok(()),
                missing => cluster(("ADDSLOTSRANGE", range_bounds(&missing))),
            },
            NodeAction::BumpEpoch => cluster("BUMPEPOCH"),
            NodeAction::Meet(other) => {
                let address = self.address(*other)?;
                cluster(("MEET", address.ip.to_string(), address.port))
            }
            NodeAction::Forget(id) if !peers.contains_key(id) => return Ok(()),
            NodeAction::Forget(id) => return node.forget(*id).await,
            NodeAction::Replicate(master) if myself.master == Some(*master) => return Ok(()),
            NodeAction::Replicate(master) => cluster(("REPLICATE", master.to_string())),
            // The node has changed masters since the plan was made, so the step no longer applies.
            NodeAction::Detach(master) | NodeAction::Failover { master, .. }
                if myself.master != Some(*master) =>
            {
                return Ok(());
            }
            NodeAction::Detach(_) => cluster(("RESET", "SOFT")),
            // The master has come back since the plan was made.
            NodeAction::Failover { master, mode: FailoverMode::Takeover }
                if peers.get(master).is_some_and(|peer| peer.healthy) =>
            {
                return Ok(());
            }
            NodeAction::Failover { mode, .. } => return node.fail_over(*mode).await,
            NodeAction::Migrate { slots, to } => {
                cluster(("MIGRATESLOTS", "SLOTSRANGE", range_bounds(slots), "NODE", to.to_string()))
            }
            NodeAction::FinishOpenSlot { slot, to } => {
                self.expect_open_slots_to_change();
                return self
                    .finish_open_slot(*slot, node, self.verified_connection(*to).await?)
                    .await;
            }
            NodeAction::CloseSlot(slot) => {
                self.expect_open_slots_to_change();
                cluster(("SETSLOT", slot.number(), "STABLE"))
            }
            NodeAction::Configure(options) => return node.configure(options).await,
        };
        node.send(command).await
    }

    fn expect_open_slots_to_change(&self) {
        self.nodes.trackers.lock().values_mut().for_each(|it| it.expects_change = true);
    }

    async fn finish_open_slot(
        &self,
        slot: Slot,
        mut source: VerifiedConnection<'_>,
        mut target: VerifiedConnection<'_>,
    ) -> Result<(), NodeError> {
        let (source_id, target_id) = (source.table.id.to_string(), target.table.id.to_string());
        if !target.table.myself.slots.contains(slot) {
            target.send(cluster(("SETSLOT", slot.number(), "IMPORTING", &source_id))).await?;
        }
        if source.table.myself.slots.contains(slot) {
            source.send(cluster(("SETSLOT", slot.number(), "MIGRATING", &target_id))).await?;
        }
        let started = Instant::now();
        loop {
            let listing = cluster(("GETKEYSINSLOT", slot.number(), KEYS_PER_MIGRATE));
            let keys: Vec<Vec<u8>> = listing.query_async(&mut source.connection).await?;
            if keys.is_empty() {
                break;
            }
            if started.elapsed() > OPEN_SLOT_TIME_LIMIT {
                return Ok(());
            }
            // A key that is on both was being served by the source, whose value is the true one.
            let mut migrate = redis::cmd("MIGRATE");
            migrate.arg(connect::host_of(target.address)).arg(target.address.port);
            migrate.arg("").arg(0).arg(MIGRATE_TIMEOUT_MS).arg("REPLACE");
            if let Some(login) = &self.access.login {
                migrate.arg("AUTH2").arg(&login.username).arg(&login.password);
            }
            migrate.arg("KEYS").arg(keys);
            source.send(migrate).await?;
        }
        // The target first: if the source gave the slot up first, a crash would leave no owner.
        target.send(cluster(("SETSLOT", slot.number(), "NODE", &target_id))).await?;
        source.send(cluster(("SETSLOT", slot.number(), "NODE", &target_id))).await
    }
}

impl VerifiedConnection<'_> {
    async fn send(&mut self, command: Cmd) -> Result<(), NodeError> {
        Ok(command.exec_async(&mut self.connection).await?)
    }

    async fn forget(&mut self, id: NodeId) -> Result<(), NodeError> {
        let result = self.send(cluster(("FORGET", id.to_string()))).await;
        // Gossip spreads a FORGET, and may have got here first.
        if result.is_err() && !read_table(&mut self.connection).await?.peers.contains_key(&id) {
            return Ok(());
        }
        result
    }

    /// Waits for the outcome, because asking again meanwhile would restart the failover.
    async fn fail_over(&mut self, mode: FailoverMode) -> Result<(), NodeError> {
        let option = match mode {
            FailoverMode::Handover => None,
            FailoverMode::Force => Some("FORCE"),
            FailoverMode::Takeover | FailoverMode::TakeoverFromHeld => Some("TAKEOVER"),
        };
        self.send(cluster(("FAILOVER", option))).await?;
        let started = Instant::now();
        while read_table(&mut self.connection).await?.myself.master == self.table.myself.master {
            if started.elapsed() > FAILOVER_TIMEOUT {
                return Err(NodeError::Unexpected("it was not elected; see its log".to_owned()));
            }
            tokio::time::sleep(FAILOVER_POLL).await;
        }
        Ok(())
    }

    /// One at a time, so that a refused option does not hold back the others.
    async fn configure(&mut self, options: &BTreeMap<String, String>) -> Result<(), NodeError> {
        let mut result = Ok(());
        for (name, value) in options {
            let mut command = redis::cmd("CONFIG");
            command.arg("SET").arg(name).arg(value);
            result = result.and(self.send(command).await);
        }
        result
    }
}
