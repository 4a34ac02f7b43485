//! Turns the `tls-*` options into rustls configurations.

use std::sync::Arc;

use rustls::crypto::{CryptoProvider, ring};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::version::{TLS12, TLS13};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig, SupportedCipherSuite, SupportedProtocolVersion,
};
use slotwise_config::{Config, TlsAuthClients, TlsProtocols};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::TlsError;
use super::files::Files;
use super::sessions::ExpiringSessions;
use super::verifier::SignedByAuthority;

pub(super) struct Contexts {
    pub for_clients: TlsAcceptor,
    pub for_nodes: TlsAcceptor,
    pub outgoing: TlsConnector,
}

impl Contexts {
    pub fn new(config: &Config, files: &Files) -> Result<Self, TlsError> {
        let builder =
            Builder { config, files, provider: provider(config)?, roots: Arc::new(files.roots()?) };
        let for_clients = builder.acceptor(config.tls_auth_clients)?;
        let for_nodes = if config.tls_cluster || config.tls_replication {
            builder.acceptor(TlsAuthClients::Yes)?
        } else {
            for_clients.clone()
        };
        Ok(Self { for_clients, for_nodes, outgoing: builder.connector()? })
    }
}

struct Builder<'a> {
    config: &'a Config,
    files: &'a Files,
    provider: Arc<CryptoProvider>,
    roots: Arc<RootCertStore>,
}

impl Builder<'_> {
    fn versions(&self) -> Vec<&'static SupportedProtocolVersion> {
        let allowed = self.config.tls_protocols;
        [(TlsProtocols::V1_3, &TLS13), (TlsProtocols::V1_2, &TLS12)]
            .into_iter()
            .filter(|(flag, _)| allowed.is_empty() || allowed.contains(*flag))
            .map(|(_, version)| version)
            .collect()
    }

    fn acceptor(&self, certificates: TlsAuthClients) -> Result<TlsAcceptor, TlsError> {
        let verifier =
            WebPkiClientVerifier::builder_with_provider(self.roots.clone(), self.provider.clone());
        let verifier = match certificates {
            TlsAuthClients::No => Ok(WebPkiClientVerifier::no_client_auth()),
            TlsAuthClients::Optional => verifier.allow_unauthenticated().build(),
            TlsAuthClients::Yes => verifier.build(),
        };
        let verifier = verifier.map_err(|_| {
            let problem =
                "an authority is needed by tls-auth-clients, tls-cluster and tls-replication";
            TlsError::new("tls-ca-cert-file", problem)
        })?;
        let builder = ServerConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&self.versions())
            .map_err(|error| TlsError::new("tls-protocols", error))?
            .with_client_cert_verifier(verifier);
        let mut server =
            self.files.server.install(|chain, key| builder.with_single_cert(chain, key))?;
        server.ignore_client_order = self.config.tls_prefer_server_ciphers;
        server.session_storage = if self.config.tls_session_caching {
            Arc::new(ExpiringSessions::new(self.config))
        } else {
            Arc::new(NoServerSessionStorage {})
        };
        Ok(Arc::new(server).into())
    }

    fn connector(&self) -> Result<TlsConnector, TlsError> {
        let verifier = SignedByAuthority {
            roots: self.roots.clone(),
            algorithms: self.provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(self.provider.clone())
            .with_protocol_versions(&self.versions())
            .map_err(|error| TlsError::new("tls-protocols", error))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let identity = self.files.client.as_ref().unwrap_or(&self.files.server);
        let client = identity.install(|chain, key| builder.with_client_auth_cert(chain, key))?;
        Ok(Arc::new(client).into())
    }
}

fn provider(config: &Config) -> Result<Arc<CryptoProvider>, TlsError> {
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, but builds with only a C compiler"
    )]
    let mut provider = ring::default_provider();
    if let Some(names) = &config.tls_ciphersuites {
        let mut suites = names.split(':').map(tls13_suite).collect::<Result<Vec<_>, _>>()?;
        suites.extend(provider.cipher_suites.iter().filter(|suite| suite.tls13().is_none()));
        provider.cipher_suites = suites;
    }
    Ok(Arc::new(provider))
}

fn tls13_suite(name: &str) -> Result<SupportedCipherSuite, TlsError> {
    match name {
        "TLS_AES_128_GCM_SHA256" => Ok(ring::cipher_suite::TLS13_AES_128_GCM_SHA256),
        "TLS_AES_256_GCM_SHA384" => Ok(ring::cipher_suite::TLS13_AES_256_GCM_SHA384),
        "TLS_CHACHA20_POLY1305_SHA256" => Ok(ring::cipher_suite::TLS13_CHACHA20_POLY1305_SHA256),
        _ => Err(TlsError::new("tls-ciphersuites", format!("'{name}' is not supported"))),
    }
}
