//! Local mode, which is also the planner's test against real nodes.

mod run;

use std::fs;
use std::net::{Ipv4Addr, TcpListener, TcpStream};

use redis::Commands;
use rustix::process::{Pid, Signal, kill_process};
use slotwise_tests::{Client, Port, WriteLoad, Writer, key_in_slot, wait_eq, wait_until};

use self::run::{Listed, LocalRun};

fn pid_of(node: &Listed) -> Pid {
    Pid::from_raw(node.client().fields("INFO server")["process_id"].parse().unwrap()).unwrap()
}

fn option_values(run: &LocalRun, name: &str) -> Vec<String> {
    let value =
        |node: &Listed| node.client().query::<(String, String)>(&format!("CONFIG GET {name}")).1;
    let mut values: Vec<_> = run.nodes().iter().map(value).collect();
    values.dedup();
    values
}

#[test]
fn saving_the_manifest_reshards_out_and_in_and_the_data_outlasts_ctrl_c() {
    // On a busy machine the default timeout could bring a failover that is not under test.
    let spec =
        |masters: u32| format!("replicas: {masters}, config: {{cluster-node-timeout: 60000}}");
    let mut run = LocalRun::spawn(&spec(3));
    let greeting = run.wait_until_ready();
    assert!(greeting.contains(&format!("redis-cli -c -p {}", run.address().port())), "{greeting}");
    assert_eq!((run.slot_counts(), run.nodes().len()), (vec![5461, 5461, 5462], 6));

    let writer = Writer::start(&[run.address()], "key:");
    writer.wait_for_more(300);
    assert!(run.change_to(&spec(5)).contains("/6553 slots"));
    assert_eq!((run.slot_counts(), run.nodes().len()), (vec![3276, 3277, 3277, 3277, 3277], 10));
    let while_growing = writer.stop();
    assert_eq!(while_growing.errors, [""; 0]);

    let writer = Writer::start(&[run.address()], "later:");
    writer.wait_for_more(50);
    run.change_to(&spec(2));
    assert_eq!((run.slot_counts(), run.nodes().len()), (vec![8192, 8192], 4));
    assert!(run.data().join("shard-1-1").exists() && !run.data().join("shard-2-0").exists());
    let while_shrinking = writer.stop();

    let addresses: Vec<_> = run.nodes().iter().map(|node| node.address).collect();
    run.press_ctrl_c();
    assert!(addresses.iter().all(|address| TcpStream::connect(address).is_err()));
    run.respawn();
    run.wait_until_ready();
    while_growing.assert_nothing_lost(&mut run.client());
    while_shrinking.assert_nothing_lost(&mut run.client());
}

#[test]
fn a_full_cache_scales_in_under_heavy_writes_and_stays_full() {
    const MAXMEMORY: usize = 24 << 20;
    let spec = |masters: u32| {
        format!(
            "replicas: {masters}, replicasPerMaster: 0, storage: {{ephemeral: true}}, config: \
             {{maxmemory: {MAXMEMORY}, maxmemory-policy: allkeys-lfu, cluster-node-timeout: 60000}}"
        )
    };
    let number = |node: &Listed, field: &str| -> usize {
        node.client().fields("INFO")[field].parse().unwrap()
    };
    let mut run = LocalRun::start(&spec(4));
    let write_load = WriteLoad::on_loopback(run.address(), WriteLoad::ENDLESS);
    for node in run.nodes() {
        wait_until("the cache to be full", || number(&node, "evicted_keys") > 0);
    }
    let output = run.change_to(&spec(3));
    assert!(!output.contains("ScaleInHeld"), "{output}");
    assert_eq!(write_load.stop().refusals.get("OOM"), None);
    assert_eq!(run.slot_counts(), [5461, 5461, 5462]);
    for node in run.nodes() {
        assert!(number(&node, "used_memory_dataset") > MAXMEMORY / 2, "{node:?}");
    }
}

#[test]
fn an_operator_killed_in_a_reshard_leaves_no_node_behind_and_the_next_one_finishes() {
    let mut run = LocalRun::start("replicas: 1, replicasPerMaster: 0");
    let writer = Writer::start(&[run.address()], "key:");
    writer.wait_for_more(300);
    let written = writer.stop();
    run.save("replicas: 2, replicasPerMaster: 0");
    run.wait_for_output("Resharding: 1024/");
    let addresses: Vec<_> = run.nodes().iter().map(|node| node.address).collect();
    run.process().kill();
    let ports = addresses.iter().flat_map(|it| [it.port(), it.port() + 10_000]);
    let is_free = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
    ports.for_each(|port| wait_until("the nodes to stop", || is_free(port)));
    run.respawn();
    run.wait_until_ready();
    assert_eq!(run.slot_counts(), [8192, 8192]);
    written.assert_nothing_lost(&mut run.client());
}

#[test]
fn a_bad_manifest_is_refused_by_its_field_and_leaves_a_running_cluster_alone() {
    let bad_specs = [
        ("replicas: 0", "spec.replicas"),
        ("replica: 2", "unknown field `replica`"),
        ("config: {maxmemory-polcy: noeviction}", "spec.config.maxmemory-polcy: unknown option"),
        ("config: {maxmemory: lots}", "spec.config.maxmemory: "),
        ("config: {port: 1}", "spec.config.port: is set by the operator"),
    ];
    let mut running = LocalRun::start("replicas: 1, replicasPerMaster: 0");
    let pid = pid_of(&running.nodes()[0]);
    for (spec, field) in bad_specs {
        let mut refused = LocalRun::spawn(spec);
        assert_eq!(refused.process().wait_for_exit().code(), Some(1));
        refused.wait_for_output(field);
        assert!(!refused.data().exists());

        running.save(spec);
        running.wait_for_output(field);
    }
    running.change_to("replicas: 1, replicasPerMaster: 0");
    assert_eq!(running.nodes().iter().map(pid_of).collect::<Vec<_>>(), [pid]);
}

#[test]
fn a_port_or_a_folder_that_is_in_use_is_named() {
    let port = Port::block(2);
    let (number, _holder) =
        (port.number(), TcpListener::bind((Ipv4Addr::LOCALHOST, port.bus())).unwrap());
    let mut blocked = LocalRun::spawn_on(port, "replicas: 1");
    assert_eq!(blocked.process().wait_for_exit().code(), Some(1));
    blocked.wait_for_output(&format!("port {number} or"));

    let mut run = LocalRun::start("replicas: 1, replicasPerMaster: 0");
    assert_eq!(run.spawn_twin().wait_for_exit().code(), Some(1));
    run.wait_for_output("is in use by another run");
}

#[test]
fn a_password_is_needed_only_when_the_manifest_asks_for_one() {
    let mut run = LocalRun::spawn("replicas: 1, auth: {enabled: true}, image: other");
    let output = run.wait_until_ready();
    let password = fs::read_to_string(run.data().join("password")).unwrap();
    assert!(output.contains("no effect: spec.image") && !output.contains(&password), "{output}");
    let mut client = Client::connect(run.address()).unwrap();
    assert!(client.call("GET a").starts_with("-NOAUTH"));
    client.ok(&format!("AUTH {password}"));
    client.ok("SET a 1");
}

#[test]
fn options_change_live_where_they_can_and_otherwise_by_a_roll() {
    let shape = "replicas: 2, storage: {ephemeral: true}";
    let mut run = LocalRun::start(shape);
    let pids = |run: &LocalRun| run.nodes().iter().map(pid_of).collect::<Vec<_>>();
    let before = pids(&run);
    run.change_to(&format!(
        "{shape}, config: {{timeout: 300}}, resources: {{limits: {{memory: 1Gi}}}}"
    ));
    assert_eq!(option_values(&run, "timeout"), ["300"]);
    assert_eq!(option_values(&run, "maxmemory"), [(768 << 20).to_string()]);
    assert_eq!(option_values(&run, "memory-limit"), [(1 << 30).to_string()]);
    run.change_to(shape);
    assert_eq!(option_values(&run, "memory-limit"), ["0"]);
    assert_eq!(option_values(&run, "timeout"), ["0"]);
    assert_eq!(option_values(&run, "maxmemory"), ["0"]);
    assert_eq!(pids(&run), before);

    let writer = Writer::start(&[run.address()], "key:");
    writer.wait_for_more(100);
    run.change_to(&format!("{shape}, config: {{threads: 1}}"));
    assert_eq!(option_values(&run, "threads"), ["1"]);
    assert!(run.nodes().len() == 4 && pids(&run).iter().all(|pid| !before.contains(pid)));
    // Errors are not counted: this client cannot refresh its map past a replaced, idle replica.
    writer.stop().assert_nothing_lost(&mut run.client());
}

#[test]
fn a_lone_masters_replica_is_promoted_when_the_master_cannot_return() {
    let mut run = LocalRun::start("replicas: 1");
    let [master, replica] = &run.nodes()[..] else { panic!("there are not two nodes") };
    let mut client = master.client();
    client.ok("SET a 1");
    assert_eq!(client.call("WAIT 1 0"), "1");
    // A node refuses to start on a damaged nodes.conf.
    let (pid, table) = (pid_of(master), run.data().join("shard-0-0/nodes.conf"));
    kill_process(pid, Signal::STOP).unwrap();
    let intact = fs::read(&table).unwrap();
    fs::write(&table, "damaged").unwrap();
    kill_process(pid, Signal::KILL).unwrap();
    run.wait_for_output("Promoting demo-shard-0-1");
    wait_eq("the replica to serve", "1", || replica.client().call("GET a"));

    fs::write(&table, intact).unwrap();
    run.wait_until_ready();
    assert_eq!(run.nodes().iter().map(|node| node.is_master).collect::<Vec<_>>(), [false, true]);
}

#[test]
fn a_shard_that_lost_its_files_waits_for_the_annotation_that_accepts_the_loss() {
    let spec = "replicas: 2";
    let mut run = LocalRun::start(spec);
    let (kept, lost) = (key_in_slot(0), key_in_slot(16_383));
    let () = run.client().mset(&[(&kept, 1), (&lost, 1)]).unwrap();
    run.press_ctrl_c();
    for member in ["shard-1-0", "shard-1-1"] {
        fs::remove_dir_all(run.data().join(member)).unwrap();
    }
    run.respawn();
    let output = run.wait_for_output("DataLost: Slots 8192-16383 ");
    let (_, value) = output.rsplit_once("slotwise.dev/accept-data-loss=").unwrap();
    run.save_annotated(&format!("slotwise.dev/accept-data-loss: '{value}'"), spec);
    run.wait_until_ready();
    assert_eq!((run.client().get(kept), run.client().get(lost)), (Ok(Some(1)), Ok(None::<u8>)));
    assert_eq!(run.nodes().len(), 4);
}

#[test]
fn a_slot_left_half_moved_is_finished_and_the_balance_restored() {
    let spec = "replicas: 2, replicasPerMaster: 0";
    let mut run = LocalRun::start(spec);
    run.change_to(&format!("{spec}, paused: true"));
    let [source, target] = &run.nodes()[..] else { panic!("there are not two nodes") };
    let keys = ["moved", "left"].map(|suffix| key_in_slot(7) + suffix);
    let mut client = source.client();
    client.ok(&format!("MSET {} 1 {} 2", keys[0], keys[1]));
    target.client().ok(&format!("CLUSTER SETSLOT 7 IMPORTING {}", source.id));
    client.ok(&format!("CLUSTER SETSLOT 7 MIGRATING {}", target.id));
    client.ok(&format!("MIGRATE 127.0.0.1 {} {} 0 30000", target.address.port(), keys[0]));
    assert!(run.change_to(spec).contains("RepairingSlots"));
    assert_eq!(target.client().call(&format!("MGET {} {}", keys[0], keys[1])), "[1, 2]");
    assert_eq!(run.slot_counts(), [8192, 8192]);
}
