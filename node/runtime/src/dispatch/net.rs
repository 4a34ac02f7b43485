//! Sockets and name lookup.

use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::path::Path;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Either::{self, Real, Simulated};
use super::either;
use crate::sim::{self, socket};
use crate::system::net as system;
pub use crate::system::net::{KeepAlive, StdUnixListener, UnixListener, UnixStream};

/// A listener that no event loop watches yet.
pub struct StdTcpListener(Either<system::StdTcpListener, socket::Listener>);
/// A connection that no event loop watches yet.
pub struct StdTcpStream(Either<system::StdTcpStream, socket::Stream>);
pub struct TcpListener(Either<system::TcpListener, socket::Listener>);
#[derive(Debug)]
pub struct TcpStream(Either<system::TcpStream, socket::Stream>);

pub fn listen(address: SocketAddr, backlog: u32) -> io::Result<StdTcpListener> {
    Ok(StdTcpListener(match sim::is_active() {
        true => Simulated(socket::Listener::bind(address, backlog)?),
        false => Real(system::listen(address, backlog)?),
    }))
}

/// Replaces a socket that an earlier process has left. A `mode` of 0 leaves it to the umask.
pub fn listen_unix(path: &Path, mode: u32) -> io::Result<StdUnixListener> {
    match sim::is_active() {
        true => Err(io::Error::other("Unix sockets are not simulated")),
        false => system::listen_unix(path, mode),
    }
}

/// With `TCP_NODELAY` and keepalive. `source` is used if it is of the address's family.
pub async fn connect(address: SocketAddr, source: Option<IpAddr>) -> io::Result<TcpStream> {
    Ok(TcpStream(match sim::is_active() {
        true => Simulated(socket::Stream::connect(address).await?),
        false => Real(system::connect(address, source).await?),
    }))
}

/// Blocks.
pub fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    if sim::is_active() { socket::resolve(host, port) } else { system::resolve(host, port) }
}

/// [`resolve`] on a spare thread, unless `host` is an address already.
pub async fn lookup_host(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    match sim::is_active() {
        true => socket::resolve(host, port),
        false => system::lookup_host(host, port).await,
    }
}

impl StdTcpListener {
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        either!(&self.0, listener => listener.local_addr())
    }
}

impl TcpListener {
    pub fn from_std(listener: StdTcpListener) -> io::Result<Self> {
        Ok(Self(match listener.0 {
            Real(real) => Real(system::TcpListener::from_std(real)?),
            Simulated(simulated) => Simulated(simulated),
        }))
    }

    pub async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        match &self.0 {
            Real(real) => real.accept().await.map(|(it, peer)| (TcpStream(Real(it)), peer)),
            Simulated(simulated) => {
                let stream = TcpStream(Simulated(simulated.accept().await));
                stream.peer_addr().map(|peer| (stream, peer))
            }
        }
    }
}

impl TcpStream {
    pub fn from_std(stream: StdTcpStream) -> io::Result<Self> {
        Ok(Self(match stream.0 {
            Real(real) => Real(system::TcpStream::from_std(real)?),
            Simulated(simulated) => Simulated(simulated),
        }))
    }

    pub fn into_std(self) -> io::Result<StdTcpStream> {
        Ok(StdTcpStream(match self.0 {
            Real(real) => Real(real.into_std()?),
            Simulated(simulated) => Simulated(simulated),
        }))
    }
}

macro_rules! socket_methods {
    ($stream:ty) => {
        impl $stream {
            pub fn peer_addr(&self) -> io::Result<SocketAddr> {
                either!(&self.0, stream => stream.peer_addr())
            }

            pub fn local_addr(&self) -> io::Result<SocketAddr> {
                either!(&self.0, stream => stream.local_addr())
            }

            /// A simulated connection never gathers small writes.
            pub fn set_nodelay(&self, on: bool) -> io::Result<()> {
                if let Real(real) = &self.0 { real.set_nodelay(on) } else { Ok(()) }
            }
        }

        impl AsRawFd for $stream {
            fn as_raw_fd(&self) -> RawFd {
                either!(&self.0, stream => stream.as_raw_fd())
            }
        }
    };
}

socket_methods!(TcpStream);
socket_methods!(StdTcpStream);

/// A simulated connection sends no probes, so only the node's own timeouts end a dead one.
impl<R: KeepAlive> Either<R, socket::Stream> {
    fn set_keepalive(&self, idle: Duration, interval: Duration, retries: u32) -> io::Result<()> {
        if let Real(real) = self { real.set_keepalive(idle, interval, retries) } else { Ok(()) }
    }
}

impl KeepAlive for TcpStream {
    fn set_keepalive(&self, idle: Duration, interval: Duration, retries: u32) -> io::Result<()> {
        self.0.set_keepalive(idle, interval, retries)
    }
}

impl KeepAlive for StdTcpStream {
    fn set_keepalive(&self, idle: Duration, interval: Duration, retries: u32) -> io::Result<()> {
        self.0.set_keepalive(idle, interval, retries)
    }
}

impl io::Write for &StdTcpStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &self.0 {
            Real(real) => (&*real).write(bytes),
            Simulated(simulated) => match simulated.poll_send(Waker::noop(), bytes) {
                Poll::Ready(sent) => sent,
                Poll::Pending => Err(io::ErrorKind::WouldBlock.into()),
            },
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl AsyncRead for TcpStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        task: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        match &mut self.0 {
            Real(real) => Pin::new(real).poll_read(task, buffer),
            Simulated(simulated) => simulated.poll_receive(task.waker(), buffer),
        }
    }
}

impl AsyncWrite for TcpStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        task: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        match &mut self.0 {
            Real(real) => Pin::new(real).poll_write(task, bytes),
            Simulated(simulated) => simulated.poll_send(task.waker(), bytes),
        }
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        task: &mut Context,
        pieces: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        match &mut self.0 {
            Real(real) => Pin::new(real).poll_write_vectored(task, pieces),
            Simulated(simulated) => {
                let first = pieces.iter().find(|piece| !piece.is_empty());
                simulated.poll_send(task.waker(), first.map_or(&[], |piece| piece))
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, task: &mut Context) -> Poll<io::Result<()>> {
        match &mut self.0 {
            Real(real) => Pin::new(real).poll_shutdown(task),
            Simulated(simulated) => {
                simulated.shut_down();
                Poll::Ready(Ok(()))
            }
        }
    }
}
