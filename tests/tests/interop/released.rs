//! Rolling a cluster from the last release to this build, and back. `SLOTWISE_RELEASED` names a
//! folder that holds that release's `slotwise-node`.

use std::collections::BTreeMap;
use std::env;
use std::path::PathBuf;
use std::time::Duration;

use redis::cluster::ClusterClientBuilder;
use slotwise_tests::{
    Cluster, Node, Writer, key_in_slot, own_binary, text, wait_eq, wait_for, wait_until,
};

const SHARDS: usize = 3;
const NODES: usize = 2 * SHARDS;
/// For each shard, a slot that stays with it.
const HOME_SLOTS: [u16; SHARDS] = [0, 8_000, 16_383];
/// Slots that move between the first two shards.
const MOVING: (u16, u16) = (1_000, 2_999);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Build {
    Released,
    Current,
}

#[derive(Clone, Copy, Debug)]
enum Stop {
    Kill,
    Terminate,
}

impl Build {
    fn program(self) -> PathBuf {
        if self == Self::Current {
            return own_binary("slotwise-node");
        }
        let folder = env::var("SLOTWISE_RELEASED")
            .expect("SLOTWISE_RELEASED names a folder with the last release's slotwise-node");
        let program = PathBuf::from(folder).join("slotwise-node");
        assert!(program.is_file(), "SLOTWISE_RELEASED has no {}", program.display());
        program
    }
}

/// Nodes `n` and `n + SHARDS` are shard `n`, whichever of them is its master.
struct Rollout {
    cluster: Cluster,
    builds: [Build; NODES],
    writers: Vec<Writer>,
}

impl Rollout {
    fn start() -> Self {
        let node = Node::slotwise()
            .program(Build::Released.program())
            .file("secret", "the secret that both builds prove")
            .option("cluster-secret-file", "secret");
        let cluster = Cluster::masters(SHARDS)
            .replicas_each(1)
            .of(node)
            .option("durability", "replicated")
            .option("appendonly", "yes")
            .option("cluster-allow-replica-migration", "no")
            // Every failover here is noticed without it, and a busy machine must cause no other.
            .option("cluster-node-timeout", 30_000)
            .start();
        // One writes to all slots, and one only to a slot that moves.
        let writers = ["anywhere".to_owned(), key_in_slot(MOVING.0)].map(|prefix| {
            let urls = cluster.nodes.iter().map(Node::url);
            let builder = ClusterClientBuilder::new(urls).response_timeout(Duration::from_secs(5));
            Writer::reconnecting(builder, &prefix)
        });
        let rollout = Self { cluster, builds: [Build::Released; NODES], writers: writers.into() };
        rollout.wait_until_healthy();
        rollout
    }

    fn master(&self, shard: usize) -> usize {
        self.cluster.master_of(HOME_SLOTS[shard])
    }

    fn replica(&self, shard: usize) -> usize {
        (self.master(shard) + SHARDS) % NODES
    }

    /// Every replica is recorded as in sync and may be elected, and writes are acknowledged.
    fn wait_until_healthy(&self) {
        self.cluster.wait_until_settled();
        for shard in 0..SHARDS {
            let (master, replica) = (self.master(shard), &self.cluster[self.replica(shard)]);
            let (master_id, replica_id) = (self.cluster[master].id(), replica.id());
            replica.wait_until_caught_up_with(&self.cluster[master]);
            wait_until("the replica to be in sync", || {
                let fields = replica.client().fields("CLUSTER INFO");
                let lists_it = |record: &String| {
                    record.starts_with(&format!("master={master_id}"))
                        && record.contains(&replica_id)
                };
                !fields["slotwise_electable"].is_empty() && fields.values().any(lists_it)
            });
        }
        self.writers.iter().for_each(|writer| writer.wait_for_more(20));
    }

    /// Stops a node, waits for the failover if it was a master, and starts it as `build`.
    fn replace(&mut self, index: usize, stop: Stop, build: Build) {
        let was_master = self.cluster[index].is_master();
        println!("{stop:?} node {index} (master: {was_master}) of {:?}", self.builds);
        match stop {
            Stop::Kill => self.cluster[index].kill(),
            Stop::Terminate => assert!(self.cluster[index].terminate().success()),
        }
        let other = &self.cluster[(index + SHARDS) % NODES];
        wait_until("the shard's other node to be its master", || other.is_master());
        self.cluster[index].set_program(build.program());
        self.cluster[index].restart();
        self.builds[index] = build;
        self.wait_until_healthy();
    }

    fn move_slots(&self, from: usize, to: usize) {
        let (source, target) = (self.master(from), self.master(to));
        assert_ne!(self.builds[source], self.builds[target]);
        let (source, target_id) = (&self.cluster[source], self.cluster[target].id());
        let (first, last) = MOVING;
        source.ok(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE {first} {last} NODE {target_id}"));
        let ending = wait_for("the migration to end", || {
            let jobs: Vec<BTreeMap<String, redis::Value>> =
                source.client().query("CLUSTER GETSLOTMIGRATIONS");
            let [state, message] = ["state", "message"].map(|field| text(&jobs[0][field]));
            ["success", "failed", "cancelled"].contains(&state.as_str()).then_some([state, message])
        });
        assert_eq!(ending, ["success", ""]);
        self.wait_until_healthy();
        assert_eq!(self.cluster.master_of(first), target);
    }

    /// Replaces every node. On the way, one master is killed and two are terminated while their
    /// replicas run the other build, and slots move from each build to the other.
    fn roll_to(&mut self, build: Build) {
        for (shard, stop) in [Stop::Kill, Stop::Terminate, Stop::Terminate].into_iter().enumerate()
        {
            let (master, replica) = (self.master(shard), self.replica(shard));
            self.replace(replica, stop, build);
            self.expect_lowest_version("1");
            self.replace(master, stop, build);
            if shard == 0 {
                self.move_slots(0, 1);
                self.move_slots(1, 0);
            }
        }
    }

    fn current_nodes(&self) -> impl Iterator<Item = &Node> {
        let nodes = self.cluster.nodes.iter().zip(self.builds);
        nodes.filter(|(_, build)| *build == Build::Current).map(|(node, _)| node)
    }

    fn expect_lowest_version(&self, expected: &str) {
        for node in self.current_nodes() {
            wait_eq("the lowest bus version", expected, || {
                node.cluster_info("slotwise_lowest_bus_version")
            });
        }
    }
}

#[test]
fn a_cluster_rolls_to_this_build_and_back_and_loses_no_acknowledged_write() {
    let mut rollout = Rollout::start();
    rollout.roll_to(Build::Current);
    rollout.expect_lowest_version("2");
    // So that the release is rolled back onto records that were agreed in the new version.
    rollout.replace(rollout.master(0), Stop::Kill, Build::Current);
    rollout.roll_to(Build::Released);

    let Rollout { cluster, writers, .. } = rollout;
    for written in writers.into_iter().map(Writer::stop).collect::<Vec<_>>() {
        println!("{} writes were acknowledged", written.acknowledged.len());
        written.assert_nothing_lost(&mut cluster.client());
    }
    for log in cluster.nodes.iter().map(Node::log) {
        for complaint in ["Dropped a bus message", "a frame was refused"] {
            assert!(!log.contains(complaint), "{log}");
        }
    }
}
