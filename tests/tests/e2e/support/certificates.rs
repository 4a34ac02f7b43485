//! A certificate authority, in place of cert-manager.

use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::{ClientConfig, ClientConnection, RootCertStore};
use serde_json::json;

use super::{Pod, RedisCluster, Sandbox};

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "test authority");
        let key = KeyPair::generate().expect("a key can be made");
        Self(CertifiedIssuer::self_signed(params, key).expect("the parameters are valid"))
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// Puts a new certificate for a cluster in a Secret, and returns it.
    pub fn issue(&self, sandbox: &Sandbox, cluster: &str, secret: &str) -> Vec<u8> {
        let namespace = &sandbox.namespace;
        let names =
            [format!("*.{cluster}-nodes.{namespace}.svc"), format!("{cluster}.{namespace}.svc")];
        let key = KeyPair::generate().expect("a key can be made");
        let certificate =
            CertificateParams::new(names).and_then(|params| params.signed_by(&key, &self.0));
        let certificate = certificate.expect("the names are valid");
        sandbox.put_secret(secret, json!({"ca.crt": self.pem(), "tls.crt": certificate.pem(), "tls.key": key.serialize_pem()}));
        certificate.der().to_vec()
    }

    pub fn presented_by(&self, cluster: &RedisCluster, pod: &Pod) -> Result<Vec<u8>, String> {
        let handshake = || -> anyhow::Result<Option<Vec<u8>>> {
            let mut roots = RootCertStore::empty();
            roots.add(self.0.der().clone())?;
            #[allow(deprecated, reason = "the provider that the rest of the workspace uses")]
            let provider = Arc::new(rustls::crypto::ring::default_provider());
            let config = ClientConfig::builder_with_provider(provider)
                .with_safe_default_protocol_versions()?
                .with_root_certificates(roots)
                .with_no_client_auth();
            let name = format!("{}.{}.svc", cluster.name, cluster.sandbox.namespace);
            let mut session = ClientConnection::new(Arc::new(config), name.try_into()?)?;
            let Some(ip) = pod.ip else { return Ok(None) };
            session.complete_io(&mut TcpStream::connect(SocketAddr::new(ip, 6379))?)?;
            Ok(session.peer_certificates().and_then(<[_]>::first).map(|leaf| leaf.to_vec()))
        };
        handshake().map_err(|error| error.to_string())?.ok_or_else(|| "no certificate".to_owned())
    }
}
