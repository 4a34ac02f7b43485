//! `cluster-secret-file`.

use std::fs;

use slotwise_tests::{Client, Cluster, Node, wait_eq, wait_until};

use super::{masters, set_node_timeout};

const OLD: &str = "the first secret of this cluster";
const NEW: &str = "the second secret of this cluster";

fn guarded_by(secret: &str) -> Cluster {
    let node = Node::slotwise().file("secret", secret).option("cluster-secret-file", "secret");
    masters(2).of(node).start()
}

fn members(client: &mut Client) -> Vec<String> {
    let lines: String = client.query("CLUSTER NODES");
    let known = lines.lines().filter(|line| !line.contains("handshake"));
    known.map(|line| line[..40].to_owned()).collect()
}

#[test]
fn a_node_on_the_old_address_of_another_clusters_node_is_never_merged_into_it() {
    let (mut ours, mut theirs) = (guarded_by(OLD), guarded_by(NEW));
    let (our_members, their_members) =
        (members(&mut ours[0].client()), members(&mut theirs[0].client()));
    ours[1].kill();
    theirs[1].set_option("port", ours[1].port());
    theirs[1].respawn();
    theirs[1].wait_for_log("it does not know this cluster's secret");

    // Not even when told to, as an operator with a stale address would.
    let mut squatter = Client::connect(ours[1].address()).unwrap();
    ours[0].ok(&format!("CLUSTER MEET 127.0.0.1 {}", ours[1].port()));
    wait_eq("the node to load", "OK", || {
        squatter.call(&format!("CLUSTER MEET 127.0.0.1 {}", ours[0].port()))
    });
    set_node_timeout([&ours[0]], 1_000);
    squatter.ok("CONFIG SET cluster-node-timeout 1000");
    wait_until("both handshakes to be given up", || {
        !(ours[0].call("CLUSTER NODES") + &squatter.call("CLUSTER NODES")).contains("handshake")
    });
    assert_eq!(members(&mut ours[0].client()), our_members);
    assert_eq!(members(&mut squatter), their_members);
    wait_eq("its own cluster to be whole", "ok", || {
        squatter.fields("CLUSTER INFO")["cluster_state"].clone()
    });
}

#[test]
fn a_node_without_the_secret_hears_nothing() {
    let cluster = guarded_by(OLD);
    let stranger = Node::slotwise().clustered().start();
    stranger.ok(&format!("CLUSTER MEET 127.0.0.1 {}", cluster[0].port()));
    cluster[0].wait_for_log("it does not use a cluster secret");
    assert_eq!(stranger.cluster_info("cluster_stats_messages_received"), "0");
    assert_eq!(cluster[0].view().len(), 2);
}

#[test]
fn the_secret_is_rotated_without_a_split_and_the_old_one_stops_working() {
    let cluster = guarded_by(OLD);
    let mut listener = cluster[1].client();
    listener.call("SUBSCRIBE news");
    for (step, secrets) in [format!("{OLD}\n{NEW}"), NEW.to_owned()].iter().enumerate() {
        for node in &cluster.nodes {
            fs::write(node.dir().join("secret.new"), secrets).unwrap();
            fs::rename(node.dir().join("secret.new"), node.dir().join("secret")).unwrap();
            wait_eq("the file to be read", step + 1, || {
                node.log().matches("changed cluster secret").count()
            });
            wait_until("the links to be up", || node.view().iter().all(|line| line.connected));
            assert_eq!(node.cluster_info("cluster_state"), "ok");
        }
    }
    cluster[0].call("PUBLISH news rotated");
    assert_eq!(listener.receive(), "[message, news, rotated]");

    let late = Node::slotwise()
        .clustered()
        .file("secret", OLD)
        .option("cluster-secret-file", "secret")
        .start();
    late.ok(&format!("CLUSTER MEET 127.0.0.1 {}", cluster[0].port()));
    wait_until("the refusal", || late.log().contains("during the proof of the cluster secret"));
    assert_eq!(cluster[0].view().len(), 2);
}
