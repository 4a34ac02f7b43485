//! Every way of copying a node gives the same data. `SEEDS` runs more seeds than the default two.

use slotwise_tests::{Dataset, Node, RandomWrites};

const LIBRARY: &str = "#!lua name=kept\nredis.register_function('one', function() return 1 end)";

#[test]
fn random_commands_leave_a_master_its_replica_and_its_files_the_same() {
    let seeds = std::env::var("SEEDS").map_or(2, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let with_aof = Node::slotwise().option("appendonly", "yes");
        let (mut master, mut replica) = (with_aof.start(), with_aof.start());
        let mut writes = RandomWrites::new(seed);
        assert_eq!(master.client().call_args(&["FUNCTION", "LOAD", LIBRARY]), "kept");
        writes.send_to(&master, 700);
        replica.ok(&format!("REPLICAOF 127.0.0.1 {}", master.port()));
        writes.send_to(&master, 700);
        master.call("BGREWRITEAOF");
        replica.wait_until_caught_up_with(&master);
        writes.send_to(&master, 1500);

        let expected = Dataset::of([&master]);
        let check = |node: &Node, copy: &str| {
            Dataset::of([node]).assert_same_as(&expected, &format!("seed {seed}, {copy}"));
        };
        replica.wait_until_caught_up_with(&master);
        check(&replica, "the replica");
        assert!(replica.terminate().success());
        replica.restart();
        check(&replica, "the replica's AOF");
        master.restart();
        check(&master, "the master's AOF");
        master.ok("SAVE");
        master.set_option("appendonly", "no");
        master.restart();
        check(&master, "the snapshot");
    }
}
