//! Opens the client ports and hands each connection to a worker.

use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context as _, bail};
use slotwise_config::Config;
use slotwise_engine::clients::Endpoints;
use slotwise_engine::stats::Counter;
use slotwise_memory as memory;
use slotwise_memory::{Charge, Pressure, Purpose};
use slotwise_net::tls::Peer;
use slotwise_net::{ACCEPT_PAUSE, bind_all};
use slotwise_runtime::net::{
    KeepAlive, StdTcpListener, StdUnixListener, TcpListener, TcpStream, UnixListener, UnixStream,
    listen_unix,
};
use slotwise_runtime::time::{self, Instant};
use slotwise_runtime::{select, task};
use slotwise_session::Accepted;

use crate::node::Node;

/// What an idle connection costs, without its buffers.
const PLAIN_BYTES: usize = 3 * 1024;
const TLS_BYTES: usize = 12 * 1024;

/// What a port means for the clients that use it.
#[derive(Clone, Copy, Default)]
struct PortKind {
    external: bool,
    tls: bool,
}

pub struct Listeners {
    tcp: Vec<(StdTcpListener, PortKind)>,
    unix: Option<StdUnixListener>,
}

impl Listeners {
    pub fn open(config: &Config) -> anyhow::Result<Self> {
        let ports = [
            (config.port, PortKind::default()),
            (config.tls_port, PortKind { external: false, tls: true }),
            (
                config.external_port,
                PortKind { external: true, tls: config.port == 0 && config.tls_port != 0 },
            ),
        ];
        let mut tcp = Vec::new();
        for (port, kind) in ports.into_iter().filter(|(port, _)| *port != 0) {
            tcp.extend(bind_all(config, port)?.into_iter().map(|listener| (listener, kind)));
        }
        let unix = config.unixsocket.as_ref().map(|path| {
            let path = config.in_dir(path);
            listen_unix(&path, config.unixsocketperm)
                .with_context(|| format!("cannot listen on {}", path.display()))
        });
        let unix = unix.transpose()?;
        if tcp.is_empty() && unix.is_none() {
            bail!("there is nowhere to listen: check `port`, `tls-port`, `bind` and `unixsocket`");
        }
        Ok(Self { tcp, unix })
    }

    /// Accepts clients, in tasks of the current runtime.
    pub fn serve(self, node: &'static Node) -> io::Result<()> {
        for (listener, kind) in self.tcp {
            let listener = TcpListener::from_std(listener)?;
            task::spawn(async move {
                loop {
                    let accepted = listener.accept().await;
                    pause_on_error(accepted.and_then(|(socket, _)| admit_tcp(node, socket, kind)))
                        .await;
                }
            });
        }
        if let Some(listener) = self.unix.map(UnixListener::from_std).transpose()? {
            task::spawn(async move {
                loop {
                    pause_on_error(
                        listener.accept().await.and_then(|(socket, _)| admit_unix(node, socket)),
                    )
                    .await;
                }
            });
        }
        Ok(())
    }
}

async fn pause_on_error(accepted: io::Result<()>) {
    use io::ErrorKind::{ConnectionAborted, ConnectionReset, NotConnected};
    if let Err(error) = accepted
        && !matches!(error.kind(), ConnectionAborted | ConnectionReset | NotConnected)
    {
        tracing::warn!("Cannot accept a client: {error}");
        time::sleep(ACCEPT_PAUSE).await;
    }
}

fn admit_tcp(node: &'static Node, socket: TcpStream, kind: PortKind) -> io::Result<()> {
    let socket = socket.into_std()?;
    if !admit_or_reject(node, &socket) {
        return Ok(());
    }
    let charge = Charge::new(Purpose::Connections, if kind.tls { TLS_BYTES } else { PLAIN_BYTES });
    socket.set_nodelay(true)?;
    let idle = node.engine.config.load().tcp_keepalive;
    if !idle.is_zero() {
        // Linux refuses more than this.
        let idle = idle.min(Duration::from_secs(32_767));
        let interval = (idle / 3).max(Duration::from_secs(1));
        socket.set_keepalive(idle, interval, 3)?;
    }
    let (peer, local_text) = (socket.peer_addr()?, socket.local_addr()?.to_string());
    let endpoints = Endpoints {
        peer: Some(peer),
        peer_text: peer.to_string(),
        local_text,
        tls: kind.tls,
        fd: Some(socket.as_raw_fd()),
    };
    let handle = node.engine.clients.new_handle(endpoints);
    let unauthenticated = node.engine.clients.unauthenticated.enter(&handle, Instant::now());
    node.engine.workers.assign(|worker| async move {
        let _charge = charge;
        let Ok(socket) = TcpStream::from_std(socket) else { return };
        let stream: Box<dyn slotwise_engine::Stream> = if kind.tls {
            let handshake = select! {
                handshake = node.tls.accept(socket, Peer::Client) => handshake,
                () = handle.killed() => return,
            };
            match handshake {
                Ok(stream) => Box::new(stream),
                Err(error) => return tracing::debug!("No TLS handshake with {peer}: {error}"),
            }
        } else {
            Box::new(socket)
        };
        let accepted = Accepted { handle, unauthenticated, worker, external: kind.external };
        slotwise_session::serve(&node.sessions, stream, accepted).await;
    });
    Ok(())
}

fn admit_unix(node: &'static Node, socket: UnixStream) -> io::Result<()> {
    let socket = socket.into_std()?;
    if !admit_or_reject(node, &socket) {
        return Ok(());
    }
    let path =
        format!("{}:0", socket.local_addr()?.as_pathname().unwrap_or(Path::new("")).display());
    let endpoints = Endpoints {
        peer: None,
        peer_text: path.clone(),
        local_text: path,
        tls: false,
        fd: Some(socket.as_raw_fd()),
    };
    let handle = node.engine.clients.new_handle(endpoints);
    let unauthenticated = node.engine.clients.unauthenticated.enter(&handle, Instant::now());
    node.engine.workers.assign(|worker| async move {
        let _charge = Charge::new(Purpose::Connections, PLAIN_BYTES);
        if let Ok(socket) = UnixStream::from_std(socket) {
            let accepted = Accepted { handle, unauthenticated, worker, external: false };
            slotwise_session::serve(&node.sessions, Box::new(socket), accepted).await;
        }
    });
    Ok(())
}

/// Connections may take 1/2 of `memory-limit`, and 1/16 once memory is tight.
fn has_memory_for_a_connection() -> bool {
    let share = if memory::pressure() >= Pressure::Tight { 16 } else { 2 };
    memory::limit().is_none_or(|limit| memory::charged(Purpose::Connections) < limit / share)
}

fn admit_or_reject(node: &Node, mut socket: impl Write) -> bool {
    let (connections, maxclients) =
        (node.engine.workers.connections(), node.engine.config.load().maxclients);
    let closed_one =
        node.engine.clients.unauthenticated.close_overdue(connections, maxclients, Instant::now());
    node.engine.stats.background().add(Counter::ConnectionsRejected, closed_one.into());
    let room = closed_one || (connections < maxclients && has_memory_for_a_connection());
    let counter = if room { Counter::ConnectionsReceived } else { Counter::ConnectionsRejected };
    node.engine.stats.background().add(counter, 1);
    if !room {
        // The connection ends whether or not this gets through.
        let _ = socket.write(b"-ERR max number of clients reached\r\n");
    }
    room
}
