//! Sockets and name lookup.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
/// Sockets that no event loop watches yet. They are non-blocking.
pub use std::net::{TcpListener as StdTcpListener, TcpStream as StdTcpStream};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
pub use std::os::unix::net::UnixListener as StdUnixListener;
use std::path::Path;
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::net::TcpSocket;
pub use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};

pub trait KeepAlive {
    /// Ends the connection once it has been idle for `idle`, and `retries` probes go unanswered.
    fn set_keepalive(&self, idle: Duration, interval: Duration, retries: u32) -> io::Result<()>;
}

impl<S: AsFd> KeepAlive for S {
    fn set_keepalive(&self, idle: Duration, interval: Duration, retries: u32) -> io::Result<()> {
        let probes = TcpKeepalive::new().with_time(idle).with_interval(interval);
        SockRef::from(self).set_tcp_keepalive(&probes.with_retries(retries))
    }
}

pub fn listen(address: SocketAddr, backlog: u32) -> io::Result<StdTcpListener> {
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

/// Replaces a socket that an earlier process has left. A `mode` of 0 leaves it to the umask.
pub fn listen_unix(path: &Path, mode: u32) -> io::Result<StdUnixListener> {
    if path.symlink_metadata().is_ok_and(|left| left.file_type().is_socket()) {
        std::fs::remove_file(path)?;
    }
    let listener = StdUnixListener::bind(path)?;
    listener.set_nonblocking(true)?;
    if mode != 0 {
        std::fs::set_permissions(path, PermissionsExt::from_mode(mode))?;
    }
    Ok(listener)
}

/// With `TCP_NODELAY` and keepalive. `source` is used if it is of the address's family.
pub async fn connect(address: SocketAddr, source: Option<IpAddr>) -> io::Result<TcpStream> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    if let Some(source) = source.filter(|ip| ip.is_ipv4() == address.is_ipv4()) {
        socket.bind(SocketAddr::new(source, 0))?;
    }
    socket.set_nodelay(true)?;
    socket.set_keepalive(true)?;
    socket.connect(address).await
}

/// Blocks.
pub fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    Ok((host, port).to_socket_addrs()?.collect())
}

/// [`resolve`] on a spare thread, unless `host` is an address already.
pub async fn lookup_host(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    Ok(tokio::net::lookup_host((host, port)).await?.collect())
}
