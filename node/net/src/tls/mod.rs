//! TLS for clients, replication, migration and the bus.

mod contexts;
mod files;
mod sessions;
mod stream;
#[cfg(test)]
mod tests;
mod verifier;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use contexts::Contexts;
use files::Files;
use rustls::pki_types::ServerName;
use slotwise_config::{Config, all_options};
use slotwise_engine::Engine;
use slotwise_runtime::net::TcpStream;
use slotwise_runtime::sync::Mutex;
use slotwise_runtime::task;
use slotwise_runtime::time::{self, timeout};
pub use stream::Stream;

const REFRESH_INTERVAL: Duration = Duration::from_secs(2);
/// A peer that never finishes its handshake must not keep its socket.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// Who is expected on a listener. A node always has to show a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Client,
    Node,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{option}: {problem}")]
pub struct TlsError {
    option: &'static str,
    problem: String,
}

impl TlsError {
    fn new(option: &'static str, problem: impl ToString) -> Self {
        Self { option, problem: problem.to_string() }
    }
}

/// New connections use the latest good certificates; open ones are never disturbed.
#[derive(Default)]
pub struct Tls {
    contexts: ArcSwapOption<Contexts>,
    /// What the files last held. Its lock keeps a refresh from overwriting a newer configuration.
    last_read: Mutex<Option<Result<Files, String>>>,
}

impl Tls {
    pub fn new(config: &Config) -> Result<Self, TlsError> {
        let tls = Self::default();
        tls.configure(config)?;
        Ok(tls)
    }

    /// Reads the files that `config` names. On an error nothing changes.
    fn configure(&self, config: &Config) -> Result<(), TlsError> {
        let mut last_read = self.last_read.lock();
        if is_used(config) {
            let files = Files::read(config)?;
            self.contexts.store(Some(Arc::new(Contexts::new(config, &files)?)));
            *last_read = Some(Ok(files));
        }
        Ok(())
    }

    /// Takes up changed files. A certificate and its key may be replaced one after the other, so
    /// files that do not fit together are reported once and the old ones stay in use.
    fn refresh(&self, current_config: impl FnOnce() -> Arc<Config>) {
        let mut last_read = self.last_read.lock();
        let config = current_config();
        if !is_used(&config) {
            return;
        }
        let read = Files::read(&config).map_err(|error| error.to_string());
        if last_read.as_ref() == Some(&read) {
            return;
        }
        let contexts = match last_read.insert(read) {
            Ok(files) => Contexts::new(&config, files).map_err(|error| error.to_string()),
            Err(problem) => Err(problem.clone()),
        };
        match contexts {
            Ok(contexts) => {
                self.contexts.store(Some(Arc::new(contexts)));
                tracing::info!("Loaded the changed TLS certificates");
            }
            Err(problem) => tracing::warn!("Keeping the previous TLS certificates: {problem}"),
        }
    }

    pub async fn accept(&self, socket: TcpStream, peer: Peer) -> io::Result<Stream> {
        let handshake = match peer {
            Peer::Client => self.contexts()?.for_clients.accept(socket),
            Peer::Node => self.contexts()?.for_nodes.accept(socket),
        };
        Ok(Stream::Tls(Box::new(timeout(HANDSHAKE_TIMEOUT, handshake).await??.into())))
    }

    /// `host` is only sent as the server's name: see [`verifier`].
    pub async fn connect(&self, socket: TcpStream, host: &str) -> io::Result<Stream> {
        let name = match ServerName::try_from(host.to_owned()) {
            Ok(name) => name,
            Err(_) => socket.peer_addr()?.ip().into(),
        };
        let handshake = self.contexts()?.outgoing.connect(name, socket);
        Ok(Stream::Tls(Box::new(timeout(HANDSHAKE_TIMEOUT, handshake).await??.into())))
    }

    fn contexts(&self) -> io::Result<Arc<Contexts>> {
        self.contexts.load_full().ok_or_else(|| io::Error::other("TLS is not configured"))
    }
}

/// Keeps the node's contexts in step with its options and its files.
pub fn follow_changes(engine: &'static Engine, tls: &'static Tls) {
    engine.config.on_change(|old, new| {
        let mut options = all_options().filter(|option| option.name.starts_with("tls-"));
        if options.all(|option| option.get(old) == option.get(new)) {
            return Ok(());
        }
        tls.configure(new).map_err(|error| format!("Unable to update TLS configuration: {error}"))
    });
    engine.workers.background().spawn(async {
        loop {
            time::sleep(REFRESH_INTERVAL).await;
            if is_used(&engine.config.load()) {
                drop(task::spawn_blocking(|| tls.refresh(|| engine.config.snapshot())).await);
            }
        }
    });
}

fn is_used(config: &Config) -> bool {
    config.tls_port != 0 || config.tls_cluster || config.tls_replication
}
