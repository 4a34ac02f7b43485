//! A process's side of the simulated network.

use std::collections::VecDeque;
use std::hash::Hasher;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::task::{Poll, Waker};
use std::time::Duration;

use tokio::io::ReadBuf;

use super::clock::Timer;
use super::host::Host;
use super::kernel::{self, Kernel};
use super::network::{Backlog, Segment, Socket};

/// The pause before each new SYN, after which a connection attempt times out.
const SYN_RETRY_SECONDS: [u64; 7] = [1, 2, 4, 8, 16, 32, 64];
/// The bytes that a connection buffers in each direction. Small ones make writers wait.
const WINDOWS: [usize; 4] = [1 << 10, 8 << 10, 64 << 10, 256 << 10];
/// One write in this many is cut short, so that the peer reads it in two parts.
const SPLIT_ONE_IN: u8 = 32;
const FIRST_EPHEMERAL_PORT: usize = 32_768;

pub fn resolve(name: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    if let Ok(ip) = name.parse() {
        return Ok(vec![SocketAddr::new(ip, port)]);
    }
    kernel::with(|kernel| {
        let hosts = kernel.network.names.get(name).ok_or(io::Error::other("no such name"))?;
        let machines = hosts.iter().map(|host| &kernel.machines[host.0]);
        let running = machines.filter(|machine| machine.process.is_some());
        Ok(running.map(|machine| SocketAddr::new(machine.ip, port)).collect())
    })
}

pub struct Listener((Host, u16));

impl Listener {
    pub fn bind(address: SocketAddr, backlog: u32) -> io::Result<Self> {
        kernel::with(|kernel| {
            let key = (kernel.host(), address.port());
            let is_own = address.ip().is_unspecified() || address.ip() == kernel.machine(key.0).ip;
            if address.is_ipv6() || !is_own {
                return Err(ErrorKind::AddrNotAvailable.into());
            }
            if kernel.network.listeners.contains_key(&key) {
                return Err(ErrorKind::AddrInUse.into());
            }
            let (sockets, limit) = (VecDeque::new(), backlog as usize);
            kernel.network.listeners.insert(key, Backlog { sockets, limit, acceptor: None });
            Ok(Self(key))
        })
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        let (host, port) = self.0;
        Ok(SocketAddr::new(host.ip(), port))
    }

    pub async fn accept(&self) -> Stream {
        std::future::poll_fn(|task| {
            kernel::with(|kernel| {
                let backlog = kernel.network.listeners.get_mut(&self.0).expect("it is bound");
                let socket = backlog.sockets.pop_front();
                backlog.acceptor = socket.is_none().then(|| task.waker().clone());
                socket.map_or(Poll::Pending, |socket| Poll::Ready(Stream(socket)))
            })
        })
        .await
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        kernel::with(|kernel| {
            let backlog = kernel.network.listeners.remove(&self.0);
            backlog.into_iter().flat_map(|it| it.sockets).for_each(|socket| kernel.close(socket));
        });
    }
}

#[derive(Debug)]
pub struct Stream(usize);

impl Stream {
    pub async fn connect(address: SocketAddr) -> io::Result<Self> {
        let one_way = || Timer::after(Duration::from_nanos(kernel::with(Kernel::latency)));
        for seconds in SYN_RETRY_SECONDS {
            one_way().await;
            if let Some(answer) = kernel::with(|kernel| kernel.answer_syn(address)) {
                let stream = answer.map(Self);
                one_way().await;
                return stream;
            }
            Timer::after(Duration::from_secs(seconds)).await;
        }
        Err(ErrorKind::TimedOut.into())
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(kernel::with(|kernel| kernel.network.sockets[self.0].local))
    }

    pub fn peer_addr(&self) -> io::Result<SocketAddr> {
        kernel::with(|kernel| match kernel.network.sockets[self.0].is_reset {
            true => Err(ErrorKind::NotConnected.into()),
            false => Ok(kernel.network.sockets[self.0 ^ 1].local),
        })
    }

    pub fn as_raw_fd(&self) -> RawFd {
        self.0 as RawFd
    }

    pub fn poll_receive(&self, waker: &Waker, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        kernel::with(|kernel| {
            let socket = &mut kernel.network.sockets[self.0];
            if socket.received.is_empty() && !socket.has_received_end {
                if socket.is_reset {
                    return Poll::Ready(Err(ErrorKind::ConnectionReset.into()));
                }
                socket.reader = Some(waker.clone());
                return Poll::Pending;
            }
            let length = socket.received.len().min(buffer.remaining());
            buffer.put_slice(&socket.received.make_contiguous()[..length]);
            socket.received.drain(..length);
            let peer = &mut kernel.network.sockets[self.0 ^ 1];
            peer.window += length;
            peer.writer.take().into_iter().for_each(Waker::wake);
            Poll::Ready(Ok(()))
        })
    }

    pub fn poll_send(&self, waker: &Waker, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let sent = kernel::with(|kernel| {
            let socket = &mut kernel.network.sockets[self.0];
            if socket.is_reset || socket.has_sent_end {
                return Poll::Ready(Err(io::Error::from(ErrorKind::BrokenPipe)));
            }
            if socket.window == 0 {
                socket.writer = Some(waker.clone());
                return Poll::Pending;
            }
            let mut length = bytes.len().min(socket.window);
            if length > 1 && kernel.rng.u8(..SPLIT_ONE_IN) == 0 {
                length = kernel.rng.usize(1..length);
            }
            socket.window -= length;
            let (host, port) = (socket.host, socket.listener_port);
            kernel.digest.write(&bytes[..length]);
            kernel.send(self.0, Segment::Bytes(bytes[..length].to_vec()));
            Poll::Ready(Ok((length, host, port, kernel.observer.clone())))
        });
        sent.map_ok(|(length, host, port, observer)| {
            observer.inspect(|observer| observer.sent(host, self.0, port, &bytes[..length]));
            length
        })
    }

    pub fn shut_down(&self) {
        kernel::with(|kernel| kernel.shut_down(self.0));
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        kernel::with(|kernel| kernel.close(self.0));
    }
}

impl Kernel {
    /// The current host's end of a new connection. `None` if no answer comes.
    fn answer_syn(&mut self, address: SocketAddr) -> Option<io::Result<usize>> {
        let (client, port, network) =
            (self.scheduler.current_host, address.port(), &mut self.network);
        let server = self.machines.iter().position(|it| it.has_power && it.ip == address.ip());
        let server = Host(server?);
        if network.is_cut(client, server, port) || network.is_cut(server, client, port) {
            return None;
        }
        let is_rejected = network.rejects(client, server);
        let Some(backlog) = network.listeners.get_mut(&(server, port)).filter(|_| !is_rejected)
        else {
            return Some(Err(ErrorKind::ConnectionRefused.into()));
        };
        if backlog.sockets.len() > backlog.limit {
            return None;
        }
        let id = network.sockets.len();
        backlog.sockets.push_back(id ^ 1);
        backlog.acceptor.take().into_iter().for_each(Waker::wake);
        let own_port = (FIRST_EPHEMERAL_PORT + id / 2 % FIRST_EPHEMERAL_PORT) as u16;
        let own_address = SocketAddr::new(self.machines[client.0].ip, own_port);
        let window = WINDOWS[self.rng.usize(..WINDOWS.len())];
        network.sockets.push(Socket::new(client, own_address, port, window));
        network.sockets.push(Socket::new(server, address, port, window));
        Some(Ok(id))
    }
}
