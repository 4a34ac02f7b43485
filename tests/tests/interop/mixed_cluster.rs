//! Clusters in which Slotwise nodes stand beside Redis 7.0's or Valkey's.

use slotwise_tests::{
    Cluster, Node, NodeBuilder, Server, Writer, key_in_slot, wait_eq, wait_until,
};

const TIMEOUT: u32 = 2_000;

fn three_masters(of: NodeBuilder) -> Cluster {
    Cluster::masters(3).of(of).option("cluster-node-timeout", TIMEOUT).start()
}

/// Adds a replica, and waits until every node knows whose it is: none votes for it before.
fn add_replica(cluster: &mut Cluster, node: NodeBuilder, master: usize) -> usize {
    let replica = cluster.add_replica(node, master);
    cluster.wait_until_settled();
    replica
}

fn assert_replica_replaces_killed_master(masters: NodeBuilder, replica: NodeBuilder) {
    let (mut cluster, key) = (three_masters(masters), key_in_slot(0));
    cluster[0].ok(&format!("SET {key}:synced 1"));
    let replica = add_replica(&mut cluster, replica, 0);
    let mut client = cluster[0].client();
    client.ok(&format!("SET {key}:streamed 2"));
    assert_eq!(client.call("WAIT 1 0"), "1");

    cluster[0].kill();
    let read = format!("MGET {key}:synced {key}:streamed");
    wait_eq("the replica to serve", "[1, 2]", || cluster[replica].call(&read));
    cluster[0].restart();
    cluster[0].wait_until_caught_up_with(&cluster[replica]);
    cluster.wait_until_settled();
    assert_eq!(cluster[1].owner_of(0), Some(cluster[replica].id()));
}

#[test]
fn a_slotwise_replica_wins_an_election_among_redis_masters() {
    assert_replica_replaces_killed_master(Node::redis(), Node::slotwise());
}

#[test]
fn a_slotwise_replica_wins_an_election_among_valkey_masters() {
    assert_replica_replaces_killed_master(Node::valkey(), Node::slotwise());
}

#[test]
fn a_redis_replica_wins_an_election_among_slotwise_masters() {
    assert_replica_replaces_killed_master(Node::slotwise(), Node::redis());
}

#[test]
fn a_valkey_replica_wins_an_election_among_slotwise_masters() {
    assert_replica_replaces_killed_master(Node::slotwise(), Node::valkey());
}

#[test]
fn messages_and_host_names_cross_between_all_three_servers() {
    let named = |node: NodeBuilder, name: &str| node.option("cluster-announce-hostname", name);
    let mut cluster = Cluster::masters(1).of(named(Node::slotwise(), "slotwise.example")).start();
    cluster.add(named(Node::redis(), "redis.example"));
    cluster.add(named(Node::valkey(), "valkey.example"));
    for node in &cluster.nodes {
        wait_until("every name to arrive", || {
            node.view().iter().all(|line| line.connected && line.address.contains(".example"))
        });
    }

    let mut listeners = [0, 1, 2].map(|index| cluster[index].client());
    for listener in &mut listeners {
        listener.call("SUBSCRIBE news");
    }
    for (index, node) in cluster.nodes.iter().enumerate() {
        assert_eq!(node.call(&format!("PUBLISH news {index}")), "1");
        for listener in &mut listeners {
            assert_eq!(listener.receive(), format!("[message, news, {index}]"));
        }
    }
}

#[test]
fn each_server_starts_from_the_nodes_conf_of_the_one_before() {
    let mut cluster = Cluster::masters(2).start();
    let identity = |node: &Node| {
        node.view().into_iter().map(|line| (line.id, line.epoch, line.slots)).collect::<Vec<_>>()
    };
    let before = identity(&cluster[0]);
    for server in [Server::Redis, Server::Slotwise, Server::Valkey, Server::Slotwise] {
        cluster[0].ok("CLUSTER SAVECONFIG");
        cluster[0].set_server(server);
        cluster[0].restart();
        cluster.wait_until_settled();
        assert_eq!(identity(&cluster[0]), before, "as {server:?}");
    }
}

/// The steps of docs/moving-from-redis.md.
fn assert_live_cluster_moves_onto_slotwise(old: NodeBuilder) {
    const SHARDS: usize = 3;
    let builder =
        Cluster::masters(SHARDS).replicas_each(1).of(old).option("cluster-node-timeout", 15_000);
    let mut cluster = builder.option("cluster-allow-replica-migration", "no").start();
    let old_nodes = cluster.nodes.len();
    let writer = Writer::start(&cluster.addresses(), "key:");
    writer.wait_for_more(200);

    for shard in 0..SHARDS {
        let successor = add_replica(&mut cluster, Node::slotwise(), shard);
        cluster[successor].fail_over();
        cluster.wait_until_settled();
        add_replica(&mut cluster, Node::slotwise(), successor);
        writer.wait_for_more(100);
    }
    let ids: Vec<_> = cluster.nodes[..old_nodes].iter().map(Node::id).collect();
    cluster.nodes.drain(..old_nodes).for_each(drop);
    for node in &cluster.nodes {
        for id in &ids {
            // It may have heard from a peer that the node is forgotten.
            let reply = node.call(&format!("CLUSTER FORGET {id}"));
            assert!(reply == "OK" || reply.starts_with("-ERR Unknown node"), "{reply}");
        }
    }
    cluster.wait_until_settled();
    assert_eq!(cluster[0].view().len(), 2 * SHARDS);

    writer.wait_for_more(200);
    let written = writer.stop();
    assert_eq!(written.errors, [""; 0]);
    written.assert_nothing_lost(&mut cluster.client());
}

#[test]
fn a_live_redis_cluster_moves_onto_slotwise_and_loses_nothing() {
    assert_live_cluster_moves_onto_slotwise(Node::redis());
}

#[test]
fn a_live_valkey_cluster_moves_onto_slotwise_and_loses_nothing() {
    assert_live_cluster_moves_onto_slotwise(Node::valkey());
}

#[test]
fn what_needs_slotwise_peers_is_refused_or_warned_of_among_others() {
    let mut cluster = three_masters(Node::slotwise());
    cluster[0].ok("CONFIG SET durability replicated");
    let stranger = cluster.add(Node::redis());
    let id = cluster[stranger].id();
    cluster[0].wait_for_log(&format!("durability replicated promises nothing while node {id}"));
    cluster.wait_until_settled();
    let migration = format!("CLUSTER MIGRATESLOTS SLOTSRANGE 6000 6000 NODE {id}");
    for line in ["CONFIG SET durability replicated", &migration] {
        let refusal = cluster[1].call(line);
        assert!(refusal.starts_with("-ERR") && refusal.contains(&id), "{refusal}");
    }
}
