//! Under `durability replicated`, a replica may hold a write that another replica lacks. So before
//! it shows one to a reader, it asks its master, on a second connection.

use std::convert::Infallible;
use std::time::Duration;

use slotwise_config::HostPort;
use slotwise_net::PeerConnection;
use slotwise_runtime::time;
use slotwise_shard::Master;

use super::{SyncError, handshake};
use crate::replication::Replication;

const RETRY: Duration = Duration::from_millis(100);

pub(super) async fn relay(
    replication: &'static Replication,
    master: &Master,
    address: &HostPort,
) -> Infallible {
    let gate = &replication.gate;
    let mut link = None;
    // Readers that waited through the last link ask again.
    gate.wake_waiters();
    loop {
        gate.master_is_wanted().await;
        while let Err(error) = ask(replication, master, address, &mut link).await {
            tracing::debug!("Master {master} has not confirmed this replica's data: {error}");
            link = None;
            time::sleep(RETRY).await;
        }
    }
}

async fn ask(
    replication: &'static Replication,
    master: &Master,
    address: &HostPort,
    link: &mut Option<PeerConnection>,
) -> Result<(), SyncError> {
    let link = match link {
        Some(link) => link,
        None => link.insert(handshake::connect(replication, master, address).await?.link),
    };
    let (id, offset) = (replication.shard().history().id.clone(), replication.engine.log.end());
    let question = format!("{id}:{offset}");
    // A master that does not know the question promises nothing, so there is nothing to wait for.
    handshake::optional(link.call(&["REPLCONF", "slotwise-confirm", &question]).await)?;
    replication.gate.confirm_by_master(&replication.engine.log, offset);
    Ok(())
}
