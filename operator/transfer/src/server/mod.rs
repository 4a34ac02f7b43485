//! Reaching a Redis, Valkey or Slotwise server.

mod connection;
mod slot_map;
mod snapshot;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use redis::{ConnectionAddr, IntoConnectionInfo};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

pub use self::connection::{Connection, ErrorReply};
pub use self::slot_map::{MasterState, ShardNodes, SlotMap};
pub use self::snapshot::SnapshotStream;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HostPort {
    pub host: String,
    pub port: u16,
}

impl HostPort {
    /// As a server writes it: IPv6 without brackets, and no host to mean "where you reached me".
    pub fn announced(text: &str, sender: &HostPort) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        let host = if host.is_empty() { &sender.host } else { host };
        Some(Self { host: host.to_owned(), port: port.parse().ok()? })
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

/// Which side of a transfer a server is, and so which environment variables describe it.
#[derive(Clone, Copy)]
pub enum TransferSide {
    From,
    To,
}

impl TransferSide {
    fn variable(self, suffix: &str) -> String {
        match self {
            Self::From => format!("SLOTWISE_FROM_{suffix}"),
            Self::To => format!("SLOTWISE_TO_{suffix}"),
        }
    }

    fn setting(self, suffix: &str) -> Option<String> {
        std::env::var(self.variable(suffix)).ok().filter(|value| !value.is_empty())
    }
}

/// A server, or any node of a cluster, with the credentials for all its nodes.
pub struct RemoteServer {
    pub address: HostPort,
    user: Option<String>,
    password: Option<String>,
    tls: Option<Arc<ClientConfig>>,
}

pub fn is_server_url(text: &str) -> bool {
    text.starts_with("redis://") || text.starts_with("rediss://")
}

impl RemoteServer {
    pub fn new(url: &str, side: TransferSide) -> Result<Self> {
        let (mut server, is_tls) = Self::parse(url)?;
        server.user = server.user.or_else(|| side.setting("USER"));
        server.password = server.password.or_else(|| side.setting("PASSWORD"));
        if server.user.is_some() && server.password.is_none() {
            bail!("a user is named without a password; set {}", side.variable("PASSWORD"));
        }
        let [authority, certificate, key] =
            ["CA_FILE", "CERT_FILE", "KEY_FILE"].map(|name| side.setting(name).map(PathBuf::from));
        if !is_tls {
            let has_tls_files = authority.is_some() || certificate.is_some() || key.is_some();
            ensure!(!has_tls_files, "{} is set, so use rediss://", side.variable("*_FILE"));
            return Ok(server);
        }
        let builder = ClientConfig::builder_with_provider(Arc::new(crate::crypto_provider()))
            .with_safe_default_protocol_versions()?
            .with_root_certificates(trusted_roots(authority.as_deref())?);
        server.tls = Some(Arc::new(match (certificate, key) {
            (None, None) => builder.with_no_client_auth(),
            (Some(certificate), Some(key)) => builder.with_client_auth_cert(
                read_certificates(&certificate)?,
                PrivateKeyDer::from_pem_file(&key)
                    .with_context(|| format!("cannot read a key from {}", key.display()))?,
            )?,
            _ => bail!("set both {} and {}", side.variable("CERT_FILE"), side.variable("KEY_FILE")),
        }));
        Ok(server)
    }

    pub fn check_url(url: &str) -> Result<()> {
        Self::parse(url).map(drop)
    }

    /// No error repeats the URL, which may hold a password.
    fn parse(url: &str) -> Result<(Self, bool)> {
        let malformed = || anyhow!("a server's URL is redis[s]://[user:password@]host[:port]");
        if !is_server_url(url) || url.contains(['?', '#']) {
            return Err(malformed());
        }
        let info = url.into_connection_info().map_err(|_| malformed())?;
        let settings = info.redis_settings();
        ensure!(settings.db() == 0, "only database 0 is supported, not {}", settings.db());
        let (host, port, is_tls) = match info.addr() {
            ConnectionAddr::Tcp(host, port) => (host, port, false),
            ConnectionAddr::TcpTls { host, port, .. } => (host, port, true),
            _ => return Err(malformed()),
        };
        let server = Self {
            address: HostPort { host: host.clone(), port: *port },
            user: settings.username().map(str::to_owned),
            password: settings.password().map(str::to_owned),
            tls: None,
        };
        Ok((server, is_tls))
    }
}

fn trusted_roots(authority: Option<&Path>) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match authority {
        Some(file) => read_certificates(file)?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    ensure!(!roots.is_empty(), "no certificate authority is trusted; name one in a *_CA_FILE");
    Ok(roots)
}

fn read_certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_file_iter(file)
        .and_then(Iterator::collect)
        .with_context(|| format!("cannot read certificates from {}", file.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_the_address_and_the_decoded_password() {
        let (server, is_tls) = RemoteServer::parse("rediss://app:p%40ss@[::1]").unwrap();
        assert_eq!(server.address, HostPort { host: "::1".into(), port: 6379 });
        assert_eq!((server.password.as_deref(), is_tls), (Some("p@ss"), true));
    }

    #[test]
    fn a_bad_url_is_refused_without_showing_its_password() {
        for url in
            ["redis://:hunter2@host:x", "redis://:hunter2@host/3", "rediss://:hunter2@h#insecure"]
        {
            assert!(
                !format!("{:#}", RemoteServer::check_url(url).unwrap_err()).contains("hunter2")
            );
        }
    }
}
