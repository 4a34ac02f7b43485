//! The addresses that clients are given.

use std::net::{Ipv4Addr, SocketAddr};

use slotwise_tests::{Client, Node, Port, key_in_slot, wait_eq, wait_until};

use super::{LAST_SLOT, masters, moved};

#[test]
fn redirects_name_the_preferred_kind_of_endpoint() {
    let cluster = masters(2).start();
    let (get, port) = (format!("GET {}", key_in_slot(LAST_SLOT)), cluster[1].port());
    let mut client = cluster[0].client();
    client.ok("CONFIG SET cluster-preferred-endpoint-type hostname");
    assert_eq!(client.call(&get), format!("-MOVED {LAST_SLOT} ?:{port}"));

    cluster[1].ok("CONFIG SET cluster-announce-hostname far.example");
    wait_eq("the name to spread", format!("-MOVED {LAST_SLOT} far.example:{port}"), || {
        client.call(&get)
    });
    let server = format!("[far.example, {port}, {}, [ip, 127.0.0.1]]", cluster[1].id());
    assert!(client.call("CLUSTER SLOTS").contains(&server));

    client.ok("CONFIG SET cluster-preferred-endpoint-type unknown-endpoint");
    assert_eq!(client.call(&get), format!("-MOVED {LAST_SLOT} :{port}"));
    let server =
        format!("[nil, {port}, {}, [ip, 127.0.0.1, hostname, far.example]]", cluster[1].id());
    assert!(client.call("CLUSTER SLOTS").contains(&server));
}

#[test]
fn only_clients_of_the_external_port_get_outside_addresses() {
    let (mut cluster, door) = (masters(2).start(), Port::free());
    let entry = cluster.add(Node::slotwise().option("external-port", &door));
    cluster.wait_until_settled();
    let mut outsider =
        Client::connect(SocketAddr::from((Ipv4Addr::LOCALHOST, door.number()))).unwrap();
    let get = format!("GET {}", key_in_slot(0));

    for port in [30_001, 30_002] {
        cluster[0].ok(&format!(
            "CONFIG SET cluster-announce-external-host out.example cluster-announce-external-port {port}"
        ));
        wait_eq("the address to spread", format!("-MOVED 0 out.example:{port}"), || {
            outsider.call(&get)
        });
    }
    for (report, outside) in [
        ("SLOTS", "[out.example, 30002, "),
        ("SHARDS", "port, 30002, ip, out.example, endpoint, out.example"),
        ("NODES", " out.example:30002@"),
    ] {
        let request = format!("CLUSTER {report}");
        assert!(outsider.call(&request).contains(outside), "{}", outsider.call(&request));
        assert!(!cluster[entry].call(&request).contains("out.example"));
    }
    assert_eq!(cluster[entry].call(&get), moved(0, &cluster[0]));

    cluster[entry].ok(&format!("CLUSTER SETSLOT 0 IMPORTING {}", cluster[0].id()));
    cluster[entry].ok(&format!("CLUSTER SETSLOT 0 NODE {}", cluster[entry].id()));
    cluster[entry].ok(&format!("CLUSTER SETSLOT 0 MIGRATING {}", cluster[0].id()));
    assert_eq!(outsider.call(&get), "-ASK 0 out.example:30002");
}

#[test]
fn nodes_meet_and_redirect_over_ipv6() {
    let nodes = [(); 2].map(|()| Node::slotwise().clustered().option("bind", "::1").start());
    let [owner, other] = &nodes;
    owner.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    other.ok(&format!("CLUSTER MEET ::1 {}", owner.port()));
    let redirect = format!("-MOVED 0 ::1:{}", owner.port());
    wait_eq("the redirect", redirect, || other.call(&format!("GET {}", key_in_slot(0))));
    wait_until("both to know their address", || {
        owner.view().iter().filter(|line| line.address.starts_with("::1:")).count() == 2
    });
}
