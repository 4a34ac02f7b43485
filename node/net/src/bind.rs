//! Opens listening sockets.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use anyhow::bail;
use slotwise_config::Config;
use socket2::{Domain, Socket, Type};

/// After a failed accept, which nearly always means that no file descriptor is left.
pub const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Listens on `port` at every `bind` address. The sockets are non-blocking.
pub fn bind_all(config: &Config, port: u16) -> anyhow::Result<Vec<std::net::TcpListener>> {
    let mut listeners = Vec::new();
    for address in &config.bind {
        let resolved = (address.host(), port).to_socket_addrs();
        let first =
            resolved.and_then(|mut all| all.next().ok_or(io::ErrorKind::AddrNotAvailable.into()));
        match first.and_then(|address| bind(address, config.tcp_backlog)) {
            Ok(listener) => listeners.push(listener),
            Err(error) if address.optional && error.kind() != io::ErrorKind::AddrInUse => {}
            Err(error) => bail!("cannot listen on {} port {port}: {error}", address.host()),
        }
    }
    Ok(listeners)
}

fn bind(address: SocketAddr, backlog: u32) -> io::Result<std::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog.try_into().unwrap_or(i32::MAX))?;
    Ok(socket.into())
}
