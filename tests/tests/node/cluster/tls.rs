//! The bus and `MIGRATE` under `tls-cluster`.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use slotwise_tests::{Node, NodeBuilder, Port, key_in_slot, wait_eq};

use super::moved;

/// Nodes with a certificate from one new authority, and the same bus secret.
fn under_new_authority() -> NodeBuilder {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    let (params, key) =
        (CertificateParams::new(["node".into()]).unwrap(), KeyPair::generate().unwrap());
    let files = [
        ("tls-ca-cert-file", authority.pem()),
        ("tls-cert-file", params.signed_by(&key, &authority).unwrap().pem()),
        ("tls-key-file", key.serialize_pem()),
        ("cluster-secret-file", "a secret that is proven inside TLS".into()),
    ];
    let node = Node::slotwise().clustered().option("tls-cluster", "yes");
    files
        .into_iter()
        .fold(node, |node, (name, content)| node.file(name, content).option(name, name))
}

#[test]
fn nodes_of_one_authority_meet_and_move_keys_and_a_stranger_is_refused() {
    let (ours, ports) = (under_new_authority(), [(); 3].map(|()| Port::free()));
    let [source, target] =
        [0, 1].map(|index| ours.clone().option("tls-port", &ports[index]).start());
    let key = key_in_slot(5);
    source.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    source.ok(&format!("CLUSTER MEET 127.0.0.1 {}", ports[1]));
    wait_eq("a plain client to get a plain port", moved(5, &source), || {
        target.call(&format!("GET {key}"))
    });
    wait_eq("the source to serve", "OK", || source.call(&format!("SET {key} 1")));

    target.ok(&format!("CLUSTER SETSLOT 5 IMPORTING {}", source.id()));
    source.ok(&format!("MIGRATE 127.0.0.1 {} {key} 0 60000", ports[1]));
    assert_eq!([source.call("DBSIZE"), target.call("DBSIZE")], ["0", "1"]);

    let stranger = under_new_authority().option("tls-port", &ports[2]).start();
    stranger.ok(&format!("CLUSTER MEET 127.0.0.1 {}", ports[0]));
    source.wait_for_log("TLS failed");
    assert_eq!(source.view().len(), 2);
}
