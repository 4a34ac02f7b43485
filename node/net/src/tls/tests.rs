use std::fs;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use slotwise_runtime::net::{self, TcpListener};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;
use slotwise_config::TlsAuthClients;

/// A folder with a new authority and one certificate from it.
fn credentials() -> (TempDir, Config) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let leaf = CertificateParams::new(["elsewhere.example".to_owned()]).unwrap();
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("ca.crt"), authority.pem()).unwrap();
    fs::write(dir.path().join("tls.crt"), leaf.signed_by(&key, &authority).unwrap().pem()).unwrap();
    fs::write(dir.path().join("tls.key"), key.serialize_pem()).unwrap();
    let config = Config::from_text(format!(
        "dir {}\ntls-cluster yes\ntls-cert-file tls.crt\ntls-key-file tls.key\n\
         tls-ca-cert-file ca.crt",
        dir.path().display()
    ));
    (dir, config.unwrap())
}

async fn can_talk(client: &Tls, server: &Tls, peer: Peer) -> bool {
    let listener = net::listen(([127, 0, 0, 1], 0).into(), 1).unwrap();
    let socket = net::connect(listener.local_addr().unwrap(), None).await.unwrap();
    let listener = TcpListener::from_std(listener).unwrap();
    let serve = async {
        let mut stream = server.accept(listener.accept().await?.0, peer).await?;
        stream.write_u8(7).await?;
        stream.flush().await
    };
    let ask = async { client.connect(socket, "127.0.0.1").await?.read_u8().await };
    matches!(tokio::join!(serve, ask), (Ok(()), Ok(7)))
}

#[tokio::test]
async fn nodes_trust_each_other_only_under_one_authority() {
    let (_ours, mut config) = credentials();
    let (_theirs, mut untrusted) = credentials();
    config.tls_auth_clients = TlsAuthClients::No;
    let node = Tls::new(&config).unwrap();
    assert!(can_talk(&node, &node, Peer::Node).await);

    untrusted.tls_ca_cert_file = Some(config.in_dir("ca.crt"));
    let untrusted = Tls::new(&untrusted).unwrap();
    assert!(can_talk(&untrusted, &node, Peer::Client).await);
    assert!(!can_talk(&untrusted, &node, Peer::Node).await);
    assert!(!can_talk(&node, &untrusted, Peer::Client).await);
}

#[tokio::test]
async fn changed_files_are_taken_up_once_they_fit_together() {
    let (_old, config) = credentials();
    let (_new, renewed) = credentials();
    let (old_peer, new_peer) = (Tls::new(&config).unwrap(), Tls::new(&renewed).unwrap());
    let node = Tls::new(&config).unwrap();
    let replace = |name| {
        fs::copy(renewed.in_dir(name), config.in_dir(name)).unwrap();
        node.refresh(|| Arc::new(config.clone()));
    };

    replace("tls.crt");
    replace("ca.crt");
    assert!(can_talk(&old_peer, &node, Peer::Node).await);
    replace("tls.key");
    assert!(can_talk(&new_peer, &node, Peer::Node).await);
    assert!(!can_talk(&old_peer, &node, Peer::Node).await);
}

#[tokio::test]
async fn peers_need_a_version_and_a_suite_in_common() {
    let (_dir, config) = credentials();
    let with = |protocols, suites| {
        let mut config = config.clone();
        config.set("tls-protocols", protocols).unwrap();
        config.set("tls-ciphersuites", suites).unwrap();
        Tls::new(&config).unwrap()
    };
    let server = with("TLSv1.3", "TLS_AES_128_GCM_SHA256");
    assert!(can_talk(&with("", ""), &server, Peer::Node).await);
    assert!(!can_talk(&with("TLSv1.2", ""), &server, Peer::Node).await);
    assert!(!can_talk(&with("", "TLS_AES_256_GCM_SHA384"), &server, Peer::Node).await);
}

#[test]
fn an_unusable_file_is_refused_by_its_option() {
    let (_dir, config) = credentials();
    for (option, value) in [
        ("tls-cert-file", "missing"),
        ("tls-cert-file", "ca.crt"),
        ("tls-key-file", "tls.crt"),
        ("tls-ca-cert-file", ""),
        ("tls-ciphersuites", "RC4"),
    ] {
        let mut config = config.clone();
        config.set(option, value).unwrap();
        assert_eq!(Tls::new(&config).err().unwrap().option, option);
    }
}
