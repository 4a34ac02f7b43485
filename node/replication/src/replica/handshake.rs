//! From a connection to the master's answer to `PSYNC`.

use slotwise_cluster::DataEpoch;
use slotwise_config::HostPort;
use slotwise_memory as memory;
use slotwise_memory::Pressure;
use slotwise_net::{PeerConnection, PeerError};
use slotwise_shard::{Master, ResumePoint, SyncReply};

use super::SyncError;
use crate::replication::Replication;

pub(super) struct MasterConnection {
    pub link: PeerConnection,
    pub is_slotwise: bool,
}

/// Connects, and makes sure that the server is the master, and not one that has its old address.
pub(super) async fn connect(
    replication: &Replication,
    master: &Master,
    address: &HostPort,
) -> Result<MasterConnection, SyncError> {
    let config = replication.engine.config.snapshot();
    let mut link = PeerConnection::open(
        &config,
        config.tls_replication.then_some(replication.tls),
        &address.host,
        address.port,
    )
    .await?;
    let myself = replication.view().map_or("-".to_owned(), |view| view.myself.to_string());
    let named = optional(link.call(&["REPLCONF", "slotwise-node", &myself]).await)?;
    let is_slotwise = named.is_some();
    if let Some(expected) = master.id() {
        let found = match named {
            Some(id) => id,
            None => link.call(&["CLUSTER", "MYID"]).await.map_err(|error| match error {
                PeerError::Refused(refusal) => SyncError::Unidentified(refusal),
                broken => broken.into(),
            })?,
        };
        if found.parse() != Ok(expected) {
            return Err(SyncError::WrongNode(found.escape_debug().take(64).collect()));
        }
    }
    Ok(MasterConnection { link, is_slotwise })
}

/// `None` if the server does not know the option.
pub(super) fn optional(reply: Result<String, PeerError>) -> Result<Option<String>, PeerError> {
    match reply {
        Err(PeerError::Refused(refusal)) if refusal.starts_with("ERR Unrecognized REPLCONF") => {
            Ok(None)
        }
        reply => reply.map(Some),
    }
}

pub(super) async fn ask_for_sync(
    replication: &Replication,
    link: &mut PeerConnection,
    hands_over: bool,
) -> Result<SyncReply, PeerError> {
    let config = replication.engine.config.snapshot();
    let own_port =
        if config.tls_replication && config.tls_port != 0 { config.tls_port } else { config.port };
    let port =
        if config.replica_announce_port == 0 { own_port } else { config.replica_announce_port };
    let port = port.to_string();
    let mut introduction =
        vec!["REPLCONF", "listening-port", &port, "capa", "eof", "capa", "psync2"];
    introduction.extend(config.replica_announce_ip.iter().flat_map(|ip| ["ip-address", ip]));
    link.call(&introduction).await?;

    let is_memory_full = memory::measure() == Pressure::Full;
    let held = replication.shard().resume_point(replication.log_state(), is_memory_full);
    let (id, next) = match &held {
        Some(ResumePoint { id, offset }) => (id.as_str(), (offset + 1).to_string()),
        None => ("?", "-1".to_owned()),
    };
    let request = ["PSYNC", id, &next, "FAILOVER"];
    let reply = link.call(&request[..if hands_over { 4 } else { 3 }]).await?;
    SyncReply::parse(&reply, held).ok_or_else(|| {
        PeerError::Protocol(format!(
            "PSYNC was answered with {:.80}",
            reply.escape_debug().to_string()
        ))
    })
}

/// Redis keeps no epoch with its data, so its config epoch is used.
pub(super) fn epoch_of_foreign_master(replication: &Replication, master: &Master) -> DataEpoch {
    let epoch = || Some(replication.view()?.node(master.id()?)?.info.config_epoch);
    epoch().map(DataEpoch::of).unwrap_or_default()
}
