//! Under `durability replicated`, a replica may hold a write that another replica lacks. So before
//! it shows one to a reader, it asks its master, on a second connection.

use std::convert::Infallible;
use std::time::Duration;

use super::{SyncError, handshake};
use crate::config::HostPort;
use crate::net::Link;
use crate::node::Node;
use crate::replication::role::Master;

const RETRY: Duration = Duration::from_millis(100);

pub(super) async fn relay(node: &'static Node, master: &Master, address: &HostPort) -> Infallible {
    let gate = &node.replication.gate;
    let mut link = None;
    // Readers that waited through the last link ask again.
    gate.wake_waiters();
    loop {
        gate.master_is_wanted().await;
        while let Err(error) = ask(node, master, address, &mut link).await {
            tracing::debug!("Master {master} has not confirmed this replica's data: {error}");
            link = None;
            tokio::time::sleep(RETRY).await;
        }
    }
}

async fn ask(
    node: &'static Node,
    master: &Master,
    address: &HostPort,
    link: &mut Option<Link>,
) -> Result<(), SyncError> {
    let link = match link {
        Some(link) => link,
        None => link.insert(handshake::greet(node, master, address).await?.link),
    };
    let (id, offset) = (node.replication.state.lock().history.id.clone(), node.log.end());
    let question = format!("{id}:{offset}");
    // A master that does not know the question promises nothing, so there is nothing to wait for.
    handshake::optional(link.call(&["REPLCONF", "slotwise-confirm", &question]).await)?;
    node.replication.gate.confirm_by_master(node, offset);
    Ok(())
}
