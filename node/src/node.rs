//! The layers of one node, and the answers that they give to the engine.

use std::any::{Any, TypeId};

use slotwise_config::Config;
use slotwise_engine::{
    BoxFuture, Caller, Client, Commands, Db, Demand, Engine, Error, Flags, Hooks, Outcome, PauseEnd,
};
use slotwise_membership::{Handle, Prepared};
use slotwise_migration::Migration;
use slotwise_net::tls::Tls;
use slotwise_persistence::Persistence;
use slotwise_replication::Replication;
use slotwise_runtime::random;
use slotwise_scripting::Scripting;
use slotwise_session::Backend;

use crate::shutdown::Shutdowns;

/// Only this crate sees it. Each layer is handed the layers below it, and no other.
pub struct Node {
    pub engine: &'static Engine,
    pub(crate) tls: &'static Tls,
    pub(crate) scripting: &'static Scripting,
    pub(crate) persistence: &'static Persistence,
    pub(crate) replication: &'static Replication,
    /// `None` with `cluster-enabled no`.
    pub(crate) cluster: Option<&'static Handle>,
    pub(crate) migration: &'static Migration,
    pub(crate) sessions: Backend,
    pub(crate) shutdowns: Shutdowns,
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
    ) -> anyhow::Result<(&'static Self, Option<Prepared>)> {
        let engine = Engine::start(config, commands)?;
        let config = engine.config.snapshot();
        let tls = leak(Tls::new(&config)?);
        let scripting = leak(Scripting::new(engine.workers.count() + 1));
        let persistence = leak(Persistence::new(engine, scripting));
        let replication = leak(Replication::new(engine, persistence, tls));
        let member = config.cluster_enabled.then(|| Prepared::open(&config, replication, tls));
        let (cluster, bus) = member.transpose()?.unzip();
        let cluster = cluster.map(leak);
        let node = leak(Self {
            engine,
            tls,
            scripting,
            persistence,
            replication,
            cluster,
            migration: leak(Migration::new(
                engine,
                scripting,
                persistence,
                replication,
                tls,
                cluster,
            )),
            sessions: Backend { engine, aof: &persistence.aof, gate: &replication.gate },
            shutdowns: Shutdowns::default(),
            run_id: hex::encode(random::bytes::<20>()?),
        });
        engine.attach(leak(Attached(node)));
        Ok((node, bus))
    }

    /// For the handlers of this crate's commands.
    pub(crate) fn of(engine: &Engine) -> &'static Self {
        engine.layer()
    }
}

struct Attached(&'static Node);

impl Hooks for Attached {
    fn layer(&self, wanted: TypeId) -> Option<&'static dyn Any> {
        let node = self.0;
        let layers: [&'static dyn Any; _] =
            [node.scripting, node.persistence, node.replication, node.migration, node];
        let cluster = node.cluster.map(|cluster| cluster as &dyn Any);
        layers.into_iter().chain(cluster).find(|layer| Any::type_id(*layer) == wanted)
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
        demand: &Demand,
    ) -> Result<Option<PauseEnd>, Error> {
        match self.0.cluster {
            Some(cluster) => cluster.route((self.0.engine, config), caller, db, demand),
            None => Ok(None),
        }
    }

    fn check_replication(&self, config: &Config, flags: Flags) -> Outcome {
        self.0.replication.admit(config, flags, self.0.engine.status.is_replica())
    }

    fn may_remove_keys(&self) -> bool {
        self.0.cluster.is_none_or(Handle::is_leading)
    }

    fn publish(
        &self,
        config: &Config,
        sharded: bool,
        channel: &[u8],
        payload: &[u8],
    ) -> Option<BoxFuture<()>> {
        let congestion = self.0.cluster?.publish(config, sharded, channel, payload)?;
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
        self.0.cluster.into_iter().for_each(Handle::reset_stats);
        self.0.replication.replicas.reset_stats();
    }
}
