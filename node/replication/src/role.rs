//! The replication thread, which makes the node a master or a replica.

use slotwise_cluster::DataEpoch;
use slotwise_config::{Config, Durability};
use slotwise_engine::threads::{Pool, vital};
use slotwise_runtime::{probe, select};
use slotwise_shard::{Master, Restored};

use crate::replication::{Replication, new_id};
use crate::role_requests::RoleRequest;
use crate::{master, replica};

/// Takes up what was loaded from disk. Call it before any client is served.
pub fn start(replication: &'static Replication, restored: Option<Restored>) -> anyhow::Result<()> {
    let engine = replication.engine;
    let config = engine.config.snapshot();
    check(&config).map_err(anyhow::Error::msg)?;
    engine.config.on_change(move |_, new| {
        check(new)?;
        replication.gate.configure(&engine.log, new);
        replication.size_backlog(new);
        Ok(())
    });
    replication.gate.configure(&engine.log, &config);

    let has_keys = engine.keyspace.counts().keys > 0;
    replication.change(|shard, _| shard.loaded(restored, has_keys));
    match &config.replicaof {
        _ if config.cluster_enabled => {}
        None => become_master(replication, None),
        Some(address) => {
            // Clients may be served before the thread has taken the request.
            become_replica(replication, Master::At(address.clone()));
            replication.role_requests.set(RoleRequest::follow(Master::At(address.clone())));
        }
    }

    engine.workers.background().spawn(master::keep_replicas_alive(replication));
    let runtime = Pool::REPLICATION.for_one_thread()?;
    vital::spawn("replication", move || runtime.block_on(run(replication)))?;
    Ok(())
}

fn check(config: &Config) -> Result<(), String> {
    if config.cluster_enabled && config.replicaof.is_some() {
        return Err("replicaof is not allowed in cluster mode; use CLUSTER REPLICATE".into());
    }
    if !config.cluster_enabled && config.durability == Durability::Replicated {
        return Err(
            "durability replicated needs cluster-enabled yes, since the cluster's masters \
                    record which replicas are in sync"
                .into(),
        );
    }
    Ok(())
}

async fn run(replication: &'static Replication) {
    let requests = &replication.role_requests;
    let mut request = requests.next().await;
    loop {
        let applying = replication.applying.lock().await;
        request = match request {
            RoleRequest::Lead { epoch } => {
                become_master(replication, epoch);
                requests.finish();
                drop(applying);
                requests.next().await
            }
            RoleRequest::Follow { master, failover } => {
                tracing::info!("This node is now a replica of {master}");
                become_replica(replication, master.clone());
                requests.finish();
                drop(applying);
                select! {
                    biased;
                    request = requests.next() => request,
                    never = replica::follow(replication, &master, failover) => match never {},
                }
            }
        };
    }
}

fn become_master(replication: &Replication, epoch: Option<DataEpoch>) {
    let engine = replication.engine;
    let frozen = engine.keyspace.freeze();
    if engine.status.is_replica() {
        tracing::info!("This node is now a master, at offset {}", engine.log.end());
    }
    replication.begin_term(&frozen, |shard, log| shard.lead(epoch, new_id(), log));
    replication.persistence.release_files();
    probe::reached("became master");
}

fn become_replica(replication: &Replication, master: Master) {
    let keyspace = &replication.engine.keyspace;
    let frozen = keyspace.freeze();
    let (has_keys, now) = (keyspace.counts().keys > 0, replication.uptime());
    replication.begin_term(&frozen, |shard, log| shard.follow(master, has_keys, log, now));
    probe::reached("became replica");
}
