//! A TCP proxy on loopback whose connections can be cut.

use std::collections::HashSet;
use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;

use crate::{Port, wait_until};

/// A cut is silent, as on a real network: bytes are held, and arrive after `heal`.
pub struct Proxy {
    port: Port,
    shared: Arc<SharedProxyState>,
}

#[derive(Default)]
struct SharedProxyState {
    state: Mutex<ProxyState>,
    changed: Condvar,
}

#[derive(Default)]
struct ProxyState {
    upstream: Option<SocketAddr>,
    cut: bool,
    cut_sources: HashSet<IpAddr>,
    stall_pattern: Option<Vec<u8>>,
    is_stalled: bool,
    /// `close_connections` raises it, which ends the relays of earlier generations.
    generation: u64,
    sockets: Vec<Arc<TcpStream>>,
    stopped: bool,
}

impl Proxy {
    pub fn to(upstream: SocketAddr) -> Self {
        let proxy = Self::unattached();
        proxy.attach(upstream);
        proxy
    }

    /// A proxy whose port can be announced by a node that has not started yet.
    pub fn unattached() -> Self {
        let port = Port::free();
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port.number()));
        let listener = listener.expect("the reserved port is free");
        let shared = Arc::new(SharedProxyState::default());
        let accepting = Arc::clone(&shared);
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if accepting.lock().stopped {
                    return;
                }
                SharedProxyState::connect_upstream(&accepting, client);
            }
        });
        Self { port, shared }
    }

    /// Sets where new connections go.
    pub fn attach(&self, upstream: SocketAddr) {
        self.change(|state| state.upstream = Some(upstream));
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port()).into()
    }

    /// Stops all traffic, both ways.
    pub fn cut(&self) {
        self.change(|state| state.cut = true);
    }

    /// Stops traffic on the connections that come from `source` (a node's `bind-source-addr`).
    pub fn cut_from(&self, source: IpAddr) {
        self.change(|state| {
            state.cut_sources.insert(source);
        });
    }

    /// Stalls the first connection that carries `bytes`, in either direction, just before them.
    pub fn stall_at(&self, bytes: impl Into<Vec<u8>>) {
        self.change(|state| (state.stall_pattern, state.is_stalled) = (Some(bytes.into()), false));
    }

    #[track_caller]
    pub fn wait_until_stalled(&self) {
        wait_until("the proxy to see the bytes that stall it", || self.shared.lock().is_stalled);
    }

    /// Undoes every cut and stall.
    pub fn heal(&self) {
        self.change(|state| {
            (state.cut, state.stall_pattern, state.is_stalled) = (false, None, false);
            state.cut_sources.clear();
        });
    }

    /// Closes the open connections, losing the bytes that a cut holds. New ones are accepted.
    pub fn close_connections(&self) {
        self.change(|state| {
            state.generation += 1;
            for socket in state.sockets.drain(..) {
                let _ = socket.shutdown(Shutdown::Both);
            }
        });
    }

    fn change(&self, edit: impl FnOnce(&mut ProxyState)) {
        edit(&mut self.shared.lock());
        self.shared.changed.notify_all();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.change(|state| state.stopped = true);
        self.close_connections();
        // Wakes the accepting thread, so that it ends.
        let _ = TcpStream::connect(self.address());
    }
}

impl SharedProxyState {
    fn lock(&self) -> MutexGuard<'_, ProxyState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn connect_upstream(shared: &Arc<Self>, client: TcpStream) -> Option<()> {
        let source = client.peer_addr().ok()?.ip();
        let upstream = shared.lock().upstream?;
        let ends = [Arc::new(client), Arc::new(TcpStream::connect(upstream).ok()?)];
        let mut state = shared.lock();
        state.sockets.retain(|socket| Arc::strong_count(socket) > 1);
        state.sockets.extend(ends.iter().cloned());
        for (from, to) in [(&ends[0], &ends[1]), (&ends[1], &ends[0])] {
            let _ = to.set_nodelay(true);
            let relay = Relay {
                shared: Arc::clone(shared),
                from: Arc::clone(from),
                to: Arc::clone(to),
                source,
                generation: state.generation,
            };
            thread::spawn(move || {
                relay.run();
                let _ = relay.to.shutdown(Shutdown::Both);
            });
        }
        Some(())
    }
}

/// One direction of one connection.
struct Relay {
    shared: Arc<SharedProxyState>,
    from: Arc<TcpStream>,
    to: Arc<TcpStream>,
    source: IpAddr,
    generation: u64,
}

impl Relay {
    fn run(&self) -> Option<()> {
        let mut buffer = vec![0; 64 * 1024];
        let mut recent = Vec::new();
        loop {
            let length = (&*self.from).read(&mut buffer).unwrap_or(0);
            // A cut hides the peer's close too.
            self.wait_while(|state| state.cut || state.cut_sources.contains(&self.source))?;
            if length == 0 {
                return None;
            }
            let mut chunk = &buffer[..length];
            if let Some(before) = self.find_stall_pattern(&mut recent, chunk) {
                (&*self.to).write_all(&chunk[..before]).ok()?;
                chunk = &chunk[before..];
                self.shared.lock().is_stalled = true;
                self.wait_while(|state| state.is_stalled)?;
            }
            (&*self.to).write_all(chunk).ok()?;
        }
    }

    /// How much of `chunk` precedes the pattern, which may have begun in an earlier chunk.
    fn find_stall_pattern(&self, recent: &mut Vec<u8>, chunk: &[u8]) -> Option<usize> {
        let pattern = self.shared.lock().stall_pattern.clone()?;
        recent.drain(..recent.len().saturating_sub(pattern.len() - 1));
        let earlier = recent.len();
        recent.extend_from_slice(chunk);
        let found = recent.windows(pattern.len()).position(|window| window == pattern)?;
        self.shared.lock().stall_pattern.take().map(|_| found.saturating_sub(earlier))
    }

    /// `None` once the connection has been closed.
    fn wait_while(&self, blocked: impl Fn(&ProxyState) -> bool) -> Option<()> {
        let open = |state: &ProxyState| state.generation == self.generation;
        let waiting = |state: &mut ProxyState| open(state) && blocked(state);
        let state = self.shared.changed.wait_while(self.shared.lock(), waiting).ok()?;
        open(&state).then_some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn connect_through_a_proxy() -> (Proxy, TcpStream, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Proxy::to(listener.local_addr().unwrap());
        let client = TcpStream::connect(proxy.address()).unwrap();
        (proxy, client, listener.accept().unwrap().0)
    }

    fn rest(mut stream: TcpStream) -> String {
        let mut received = String::new();
        stream.read_to_string(&mut received).unwrap();
        received
    }

    #[test]
    fn a_stall_lets_through_only_what_precedes_its_bytes() {
        let (proxy, mut client, server) = connect_through_a_proxy();
        proxy.stall_at("two");
        client.write_all(b"one two three").unwrap();
        proxy.wait_until_stalled();
        proxy.close_connections();
        assert_eq!(rest(server), "one ");
    }

    #[test]
    fn healing_delivers_what_a_cut_held() {
        let (proxy, mut client, server) = connect_through_a_proxy();
        proxy.cut();
        client.write_all(b"late").unwrap();
        drop(client);
        proxy.heal();
        assert_eq!(rest(server), "late");
    }
}
