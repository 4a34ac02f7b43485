//! The layers of one node, and the hooks through which the engine reaches those above it.

use std::any::{Any, TypeId};

use slotwise_config::Config;
use slotwise_engine::{
    BoxFuture, Caller, Client, Commands, Db, Engine, Error, Flags, Hooks, Outcome, PauseEnd,
    Requirements,
};
use slotwise_membership::{Bus, Membership};
use slotwise_migration::Migration;
use slotwise_net::tls::Tls;
use slotwise_persistence::Persistence;
use slotwise_replication::Replication;
use slotwise_runtime::random;
use slotwise_scripting::Scripting;
use slotwise_session::Backend;

use crate::pending_shutdowns::PendingShutdowns;

/// Only this crate sees it. Each layer is handed the layers below it, and no other.
pub struct Node {
    pub engine: &'static Engine,
    pub(crate) tls: &'static Tls,
    pub(crate) scripting: &'static Scripting,
    pub(crate) persistence: &'static Persistence,
    pub(crate) replication: &'static Replication,
    /// `None` with `cluster-enabled no`.
    pub(crate) membership: Option<&'static Membership>,
    pub(crate) migration: &'static Migration,
    pub(crate) sessions: Backend,
    pub(crate) shutdowns: PendingShutdowns,
    pub(crate) run_id: String,
}

/// A layer lives as long as the process.
fn leak<T>(layer: T) -> &'static T {
    Box::leak(Box::new(layer))
}

impl Node {
    /// Starts the workers and opens `nodes.conf`, but serves nobody and reads no data.
    pub fn new(
        config: Config,
        commands: &'static Commands,
    ) -> anyhow::Result<(&'static Self, Option<Bus>)> {
        let engine = Engine::start(config, commands)?;
        let config = engine.config.snapshot();
        let tls = leak(Tls::new(&config)?);
        let scripting = leak(Scripting::new(engine.workers.count() + 1));
        let persistence = leak(Persistence::new(engine, scripting));
        let replication = leak(Replication::new(engine, persistence, tls));
        let bus =
            config.cluster_enabled.then(|| Bus::open(engine, replication, tls)).transpose()?;
        let membership = bus.as_ref().map(Bus::membership);
        let node = leak(Self {
            engine,
            tls,
            scripting,
            persistence,
            replication,
            membership,
            migration: leak(Migration::new(
                engine,
                scripting,
                persistence,
                replication,
                tls,
                membership,
            )),
            sessions: Backend { engine, aof: &persistence.aof, gate: &replication.gate },
            shutdowns: PendingShutdowns::default(),
            run_id: hex::encode(random::bytes::<20>()?),
        });
        engine.attach(leak(NodeHooks(node)));
        Ok((node, bus))
    }

    /// For the handlers of this crate's commands.
    pub(crate) fn of(engine: &Engine) -> &'static Self {
        engine.layer()
    }
}

struct NodeHooks(&'static Node);

impl Hooks for NodeHooks {
    fn layer(&self, wanted: TypeId) -> Option<&'static dyn Any> {
        let node = self.0;
        let layers: [&'static dyn Any; _] =
            [node.scripting, node.persistence, node.replication, node.migration, node];
        let membership = node.membership.map(|membership| membership as &dyn Any);
        layers.into_iter().chain(membership).find(|layer| Any::type_id(*layer) == wanted)
    }

    fn write_refusal(&self, config: &Config) -> Option<Error> {
        self.0.persistence.write_refusal(config)
    }

    fn started_on_full_disk(&self) -> bool {
        self.0.persistence.started_on_full_disk()
    }

    fn route(
        &self,
        config: &Config,
        caller: (&Client, Caller),
        db: &mut Db,
        needs: &Requirements,
    ) -> Result<Option<PauseEnd>, Error> {
        match self.0.membership {
            Some(membership) => membership.route(config, caller, db, needs),
            None => Ok(None),
        }
    }

    fn check_replication(&self, config: &Config, flags: Flags) -> Outcome {
        self.0.replication.admit(config, flags)
    }

    fn may_remove_keys(&self) -> bool {
        self.0.membership.is_none_or(Membership::is_leading)
    }

    fn publish(
        &self,
        config: &Config,
        sharded: bool,
        channel: &[u8],
        payload: &[u8],
    ) -> Option<BoxFuture<()>> {
        let congestion = self.0.membership?.publish(config, sharded, channel, payload)?;
        Some(Box::pin(congestion.eased()))
    }

    fn before_flush(&self) -> Outcome {
        self.0.migration.before_flush()
    }

    fn release_idle_memory(&self) {
        self.0.scripting.release_idle();
    }

    fn reset_stats(&self) {
        self.0.migration.reset_stats();
        self.0.membership.into_iter().for_each(Membership::reset_stats);
        self.0.replication.replicas.reset_stats();
    }
}
