//! TLS for clients and between nodes.

use std::fs;
use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use redis::{ClientTlsConfig, Connection, RedisResult, TlsCertificates};
use slotwise_tests::{
    Dataset, Folder, Node, NodeBuilder, Port, RandomWrites, TransferCommand, WAIT_TIMEOUT, wait_eq,
    wait_until,
};

/// A new authority, and one certificate from it for loopback.
struct Credentials {
    authority: String,
    certificate: String,
    key: String,
}

impl Credentials {
    fn new() -> Self {
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.distinguished_name.push(rcgen::DnType::CommonName, "authority");
        let authority =
            CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let leaf = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        let certificate = leaf.signed_by(&key, &authority).unwrap().pem();
        Self { authority: authority.pem(), certificate, key: key.serialize_pem() }
    }

    fn files(&self) -> [(&str, &str); 3] {
        [("ca.crt", &self.authority), ("tls.crt", &self.certificate), ("tls.key", &self.key)]
    }

    fn install(&self, dir: &Path) {
        self.files().iter().for_each(|(name, text)| fs::write(dir.join(name), text).unwrap());
    }

    /// It keeps its plain port too, for the harness.
    fn node(&self, tls_port: &Port) -> NodeBuilder {
        let node =
            self.files().iter().fold(Node::slotwise(), |node, (name, text)| node.file(name, *text));
        node.option("tls-port", tls_port)
            .option("tls-cert-file", "tls.crt")
            .option("tls-key-file", "tls.key")
            .option("tls-ca-cert-file", "ca.crt")
    }

    fn connect(&self, port: &Port, own: Option<&Self>) -> RedisResult<Connection> {
        let client_tls = own.map(|own| ClientTlsConfig {
            client_cert: own.certificate.clone().into(),
            client_key: own.key.clone().into(),
        });
        let certificates =
            TlsCertificates { client_tls, root_cert: Some(self.authority.clone().into()) };
        let client =
            redis::Client::build_with_tls(format!("rediss://127.0.0.1:{port}"), certificates)?;
        let mut connection = client.get_connection_with_timeout(WAIT_TIMEOUT)?;
        redis::cmd("PING").exec(&mut connection).map(|()| connection)
    }
}

#[test]
fn a_client_needs_a_certificate_unless_the_node_says_otherwise() {
    let (ours, strangers, port) = (Credentials::new(), Credentials::new(), Port::free());
    let node = ours.node(&port).start();
    let admitted =
        || [Some(&ours), None, Some(&strangers)].map(|own| ours.connect(&port, own).is_ok());
    assert_eq!(admitted(), [true, false, false]);
    node.ok("CONFIG SET tls-auth-clients optional");
    assert_eq!(admitted(), [true, true, false]);
    assert!(
        node.call("CONFIG SET tls-key-file ca.crt").contains("Unable to update TLS configuration")
    );
    node.ok("CONFIG SET tls-auth-clients no");
    assert_eq!(admitted(), [true, true, true]);
}

#[test]
fn a_renewed_certificate_is_served_while_old_connections_go_on() {
    let (old, new, port) = (Credentials::new(), Credentials::new(), Port::free());
    let node = old.node(&port).start();
    let mut connection = old.connect(&port, Some(&old)).unwrap();
    new.install(&node.dir());
    wait_until("the new certificate", || new.connect(&port, Some(&new)).is_ok());
    assert!(old.connect(&port, Some(&old)).is_err());
    let large = "x".repeat(3 << 20);
    assert!(redis::cmd("ECHO").arg(&large).query::<String>(&mut connection).unwrap() == large);
}

#[test]
fn slots_move_atomically_between_nodes_that_announce_no_open_plain_port() {
    let (credentials, ports) = (Credentials::new(), [Port::free(), Port::free()]);
    let closed = Port::free();
    let [source, target] = ports.each_ref().map(|port| {
        let node = credentials.node(port).clustered().option("tls-cluster", "yes");
        node.option("cluster-announce-port", &closed)
            .option("cluster-announce-tls-port", port)
            .start()
    });
    source.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    source.ok(&format!("CLUSTER MEET 127.0.0.1 {}", ports[1]));
    for node in [&source, &target] {
        wait_eq("the cluster to be up", "ok".to_owned(), || node.cluster_info("cluster_state"));
    }
    RandomWrites::new(1).send_to(&source, 300);
    let before = Dataset::of([&source]);
    let migrate = format!("CLUSTER MIGRATESLOTS SLOTSRANGE 0 16383 NODE {}", target.id());
    wait_eq("the source to know the target", "OK", || source.call(&migrate));
    for node in [&source, &target] {
        wait_until("the handover", || node.call("CLUSTER GETSLOTMIGRATIONS").contains("success"));
    }
    Dataset::of([&target]).assert_same_as(&before, "the moved data");
}

#[test]
fn a_cluster_gossips_replicates_and_moves_slots_over_tls() {
    let (credentials, ports) = (Credentials::new(), [Port::free(), Port::free(), Port::free()]);
    let [source, target, replica] = ports.each_ref().map(|port| {
        let node = credentials.node(port).clustered();
        node.option("tls-cluster", "yes").option("tls-replication", "yes").start()
    });
    source.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    for (node, port) in [(&target, &ports[1]), (&replica, &ports[2])] {
        source.ok(&format!("CLUSTER MEET 127.0.0.1 {port}"));
        wait_eq("the cluster to be up", "ok".to_owned(), || node.cluster_info("cluster_state"));
    }
    wait_until("the replica to attach", || {
        replica.call(&format!("CLUSTER REPLICATE {}", target.id())) == "OK"
    });
    let key = slotwise_tests::key_in_slot(5);
    wait_until("the source to take writes", || source.call(&format!("SET {key} v")) == "OK");
    wait_until("the source to know the target", || {
        source.call(&format!("CLUSTER SETSLOT 5 MIGRATING {}", target.id())) == "OK"
    });
    target.ok(&format!("CLUSTER SETSLOT 5 IMPORTING {}", source.id()));
    source.ok(&format!("MIGRATE 127.0.0.1 {} {key} 0 60000", ports[1]));
    for node in [&target, &source] {
        node.ok(&format!("CLUSTER SETSLOT 5 NODE {}", target.id()));
    }
    wait_eq("the key to arrive", "v".to_owned(), || target.call(&format!("GET {key}")));
    wait_eq("the replica to have it", "1".to_owned(), || replica.call("DBSIZE"));

    let redirection = |port: u16| format!("5 127.0.0.1:{port}");
    wait_eq("a redirection", format!("-MOVED {}", redirection(target.port())), || {
        source.call(&format!("GET {key}"))
    });
    let mut secure = credentials.connect(&ports[0], Some(&credentials)).unwrap();
    let moved = redis::cmd("GET").arg(&key).exec(&mut secure).unwrap_err();
    assert_eq!(moved.detail(), Some(&*redirection(ports[1].number())));
}

#[test]
fn a_backup_and_an_import_work_over_tls() {
    let (credentials, ports) = (Credentials::new(), [Port::free(), Port::free()]);
    let [source, target] = ports.each_ref().map(|port| credentials.node(port).start());
    RandomWrites::new(1).send_to(&source, 300);
    let folder = Folder::create();
    credentials.install(folder.path());
    let path = |name: &str| folder.path().join(name).display().to_string();
    let transfer = |arguments: &str, end: &str| {
        let files = [("CA", "ca.crt"), ("CERT", "tls.crt"), ("KEY", "tls.key")]
            .map(|(kind, file)| (format!("SLOTWISE_{end}_{kind}_FILE"), path(file)));
        let files = files.each_ref().map(|(name, file)| (name.as_str(), file.as_str()));
        TransferCommand::start_with(arguments, &files).success();
    };
    let ([from, to], store) =
        (ports.each_ref().map(|port| format!("rediss://127.0.0.1:{port}")), path("store"));
    transfer(&format!("backup --from {from} --to {store}"), "FROM");
    transfer(&format!("import --from {store} --to {to}"), "TO");
    Dataset::of([&target]).assert_same_as(&Dataset::of([&source]), "restored");
}
