//! Opens listening sockets.

use std::io;
use std::time::Duration;

use anyhow::bail;
use slotwise_config::Config;
use slotwise_runtime::net::{StdTcpListener, listen, resolve};

/// After a failed accept, which nearly always means that no file descriptor is left.
pub const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Listens on `port` at every `bind` address. The sockets are non-blocking.
pub fn bind_all(config: &Config, port: u16) -> anyhow::Result<Vec<StdTcpListener>> {
    let mut listeners = Vec::new();
    for address in &config.bind {
        let first = resolve(address.host(), port)
            .and_then(|all| all.first().copied().ok_or(io::ErrorKind::AddrNotAvailable.into()));
        match first.and_then(|address| listen(address, config.tcp_backlog)) {
            Ok(listener) => listeners.push(listener),
            Err(error) if address.optional && error.kind() != io::ErrorKind::AddrInUse => {}
            Err(error) => bail!("cannot listen on {} port {port}: {error}", address.host()),
        }
    }
    Ok(listeners)
}
