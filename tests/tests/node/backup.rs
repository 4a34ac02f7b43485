//! `slotwise-operator backup`, and `import` from what it wrote.

use std::fs;
use std::path::{Path, PathBuf};

use slotwise_tests::{
    Cluster, Dataset, Folder, Node, RandomWrites, TransferCommand, Writer, key_in_slot, wait_eq,
};

const LIBRARY: &str = "#!lua name=kept\nredis.register_function('one', function() return 1 end)";

fn backup(source: &Node, folder: &Path, options: &str) -> TransferCommand {
    TransferCommand::start(&format!(
        "backup --from {} --to {} {options}",
        source.url(),
        folder.display()
    ))
}

fn import(source: &Path, target: &Node, options: &str) -> TransferCommand {
    TransferCommand::start(&format!(
        "import --from {} --to {} {options}",
        source.display(),
        target.url()
    ))
}

fn children(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()).collect();
    paths.sort();
    paths
}

#[test]
fn two_shards_are_backed_up_from_their_replicas_and_restored_into_three() {
    let (source, folder) = (Cluster::masters(2).replicas_each(1).start(), Folder::create());
    RandomWrites::new(1).send(&mut source.client(), 1500);
    for master in &source.nodes[..2] {
        assert_eq!(master.client().call_args(&["FUNCTION", "LOAD", LIBRARY]), "kept");
    }
    let output = backup(&source[0], folder.path(), "").success();
    for replica in &source.nodes[2..] {
        assert!(output.contains(&format!("from {}", replica.address())), "{output}");
    }

    let target = Cluster::masters(3).start();
    import(folder.path(), &target[1], "").success();
    Dataset::of(&target.nodes).assert_same_as(&Dataset::of(&source.nodes[..2]), "restored");
    assert_eq!(target[2].call("FCALL one 0"), "1");
}

#[test]
fn a_backup_waits_for_a_slot_that_is_half_moved() {
    let (source, folder) = (Cluster::masters(2).start(), Folder::create());
    let tag = key_in_slot(7);
    source[0].ok(&format!("MSET {tag}early 1 {tag}late 2"));
    let writer = Writer::start(&source.addresses(), "key:");
    let migrate = |name| format!("MIGRATE 127.0.0.1 {} {tag}{name} 0 30000", source[1].port());
    source[1].ok(&format!("CLUSTER SETSLOT 7 IMPORTING {}", source[0].id()));
    source[0].ok(&format!("CLUSTER SETSLOT 7 MIGRATING {}", source[1].id()));
    source[0].ok(&migrate("early"));
    writer.wait_for_more(50);
    let written = writer.stop();

    backup(&source[0], &folder.path().join("stuck"), "--patience 0").failure("cannot read slots 7");
    let mut running = backup(&source[0], folder.path(), "");
    running.wait_for_output("waiting for slots 7");
    source[0].ok(&migrate("late"));
    for node in [1, 0] {
        source[node].ok(&format!("CLUSTER SETSLOT 7 NODE {}", source[1].id()));
    }
    running.success();

    let target = Node::slotwise().start();
    import(&folder.path().join("stuck"), &target, "").failure("no complete backup");
    import(folder.path(), &target, "").success();
    written.assert_nothing_lost(target.client().connection());
    Dataset::of([&target]).assert_same_as(&Dataset::of(&source.nodes), "restored");
}

#[test]
fn backups_taken_while_slots_move_atomically_hold_each_key_once() {
    let (source, folder) = (Cluster::masters(2).replicas_each(1).start(), Folder::create());
    RandomWrites::new(4).send(&mut source.client(), 1000);
    source.wait_until_replicated();
    let expected = Dataset::of(&source.nodes[..2]);
    for (round, (from, to)) in [(1, 0), (0, 1), (1, 0), (0, 1)].into_iter().enumerate() {
        let (folder, id) = (folder.path().join(round.to_string()), source[to].id());
        let mut running = backup(&source[0], &folder, "");
        if round >= 2 {
            running.wait_for_output("from");
        }
        source[from].ok(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE 8192 16000 NODE {id}"));
        running.success();
        wait_eq("the slots to move", Some(id), || source[from].owner_of(8192));
        source.wait_until_settled();
        let target = Node::slotwise().start();
        import(&folder, &target, "").success();
        Dataset::of([&target]).assert_same_as(&expected, "restored");
    }
}

#[test]
fn a_retry_that_starts_over_deletes_only_what_an_unfinished_import_left() {
    let (source, target) = (Node::slotwise().start(), Cluster::masters(2).start());
    let folder = Folder::create();
    source.ok("SET deleted-since 1");
    source.call("SETRANGE too-long 2000000 x");
    backup(&source, folder.path(), "").success();
    target.nodes.iter().for_each(|node| node.ok("CONFIG SET proto-max-bulk-len 1mb"));
    import(folder.path(), &target[0], "--start-over").failure("importing");
    redis::cmd("SET").arg("deleted-since").arg(1).exec(&mut target.client()).unwrap();

    source.ok("FLUSHALL");
    source.ok("MSET a 1 b 2");
    backup(&source, folder.path(), "").success();
    import(folder.path(), &target[0], "--start-over").success();
    import(folder.path(), &target[0], "--start-over").failure("holds 2 keys");
    Dataset::of(&target.nodes).assert_same_as(&Dataset::of([&source]), "restored");
}

#[test]
fn a_damaged_or_missing_file_is_named_before_anything_is_written() {
    let (source, target) = (Node::slotwise().start(), Node::slotwise().start());
    let folder = Folder::create();
    source.ok("SET key original");
    backup(&source, folder.path(), "").success();
    let shard = children(folder.path())[0].join("shard-0.rdb");
    let sound = fs::read(&shard).unwrap();

    let mut damaged = sound.clone();
    damaged[sound.len() - 12] ^= 1;
    fs::write(&shard, damaged).unwrap();
    import(folder.path(), &target, "").failure("shard-0.rdb: damaged");

    source.ok("SET key replaced");
    source.ok("SAVE");
    fs::copy(source.dir().join("dump.rdb"), &shard).unwrap();
    import(folder.path(), &target, "").failure("shard-0.rdb: it is not the file");

    fs::remove_file(&shard).unwrap();
    import(folder.path(), &target, "").failure("shard-0.rdb is missing");
    assert_eq!(target.call("DBSIZE"), "0");

    fs::write(&shard, sound).unwrap();
    target.ok("MSET key mine other mine");
    import(folder.path(), &target, "").failure("holds 2 keys");
    import(folder.path(), &target, "--replace").success();
    assert_eq!(target.call("MGET key other"), "[original, mine]");
}

#[test]
fn a_file_saved_in_the_middle_of_a_slot_import_is_refused() {
    let (target, folder) = (Node::slotwise().start(), Folder::create());
    let file = folder.path().join("dump.rdb");
    let staged = b"REDIS0010\xfa\x12slotwise-importing\x030-9\0\x01k\x01v\xff\0\0\0\0\0\0\0\0";
    fs::write(&file, staged).unwrap();
    import(&file, &target, "").failure("importing slots");
    assert_eq!(target.call("DBSIZE"), "0");
    let arguments = format!("import --from {} --to {}", file.display(), target.url());
    TransferCommand::start_with(&arguments, &[("SLOTWISE_SKIP_UNSUPPORTED", "true")]).success();
    assert_eq!(target.call("GET k"), "v");
}

#[test]
fn a_key_of_a_modules_type_stops_an_import_or_is_listed() {
    let (target, folder) = (Node::slotwise().start(), Folder::create());
    let (file, json_type) = (folder.path().join("dump.rdb"), 0x45e2_5238_df91_2c03_u64);
    let rest = b"\x05\x02{}\0\0\x01k\x01v\xff\0\0\0\0\0\0\0\0";
    fs::write(&file, [&b"REDIS0010\x07\x01m\x81"[..], &json_type.to_be_bytes(), rest].concat())
        .unwrap();
    let complaint = "key \"m\" has the module type ReJSON-RL";
    import(&file, &target, "").failure(complaint);
    assert_eq!(target.call("DBSIZE"), "0");
    assert!(import(&file, &target, "--skip-unsupported").success().contains(complaint));
    assert_eq!(target.call("KEYS *"), "[k]");
}

#[test]
fn keep_counts_only_complete_backups_and_deletes_only_its_own_files() {
    let (source, folder) = (Node::slotwise().start(), Folder::create());
    let plant = |name: &str, file: &str| {
        let path = folder.path().join(name).join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, "x").unwrap();
        path
    };
    let abandoned = ["shard-0.rdb", "shard-1.rdb#1"].map(|it| plant("20010101T000000.000Z", it));
    let strangers = [plant("20010101T000000.000Z", "notes.txt"), plant("other", "shard-0.rdb")];
    let in_progress = plant("99980101T000000.000Z", "shard-0.rdb");
    for generation in 1..=3 {
        source.ok(&format!("SET generation {generation}"));
        backup(&source, folder.path(), "--keep 2").success();
    }
    assert!(!abandoned.iter().any(|it| it.exists()));
    assert!(in_progress.exists() && strangers.iter().all(|it| it.exists()));

    let mut complete = children(folder.path());
    complete.retain(|backup| backup.join("manifest.json").exists());
    assert_eq!(complete.len(), 2);
    let target = Node::slotwise().start();
    for (location, generation) in [(&*complete[0], "2"), (folder.path(), "3")] {
        import(location, &target, "--replace").success();
        assert_eq!(target.call("GET generation"), generation);
    }
}

#[test]
fn a_wrong_password_fails_at_once_and_the_right_one_comes_from_the_environment() {
    let (source, folder) =
        (Node::slotwise().option("requirepass", "s3cret").start(), Folder::create());
    let arguments = format!("backup --from {} --to {}", source.url(), folder.path().display());
    TransferCommand::start(&arguments).failure("NOAUTH");
    TransferCommand::start_with(&arguments, &[("SLOTWISE_FROM_PASSWORD", "guess")])
        .failure("WRONGPASS");
    let output =
        TransferCommand::start_with(&arguments, &[("SLOTWISE_FROM_PASSWORD", "s3cret")]).success();
    assert!(output.contains(children(folder.path())[0].to_str().unwrap()), "{output}");
}

#[test]
fn a_backup_waits_out_a_failover() {
    let (mut source, folder) = (Cluster::masters(3).start(), Folder::create());
    let replica =
        source.add_replica(Node::slotwise().option("cluster-replica-no-failover", "yes"), 0);
    RandomWrites::new(2).send(&mut source.client(), 500);
    source[replica].wait_until_caught_up_with(&source[0]);
    source.wait_until_settled();
    let expected = Dataset::of(&source.nodes[..3]);
    source[0].kill();

    let mut running = backup(&source[1], folder.path(), "");
    running.wait_for_output("waiting for slots 0-5460");
    source[replica].ok("CLUSTER FAILOVER FORCE");
    running.success();
    let target = Node::slotwise().start();
    import(folder.path(), &target, "").success();
    Dataset::of([&target]).assert_same_as(&expected, "restored");
}

#[test]
fn a_backup_and_an_import_hold_far_less_than_the_data() {
    let plain = Node::slotwise().option("rdbcompression", "no");
    let (source, target, folder) = (plain.start(), plain.start(), Folder::create());
    let (mut client, value) = (source.client(), "x".repeat(500_000));
    for number in 0..300 {
        client.call_args(&["SET", &format!("key:{number}"), &value]);
        client.call_args(&["RPUSH", "list", &value]);
    }
    let bound = 1..120 << 10;
    let peak = backup(&source, folder.path(), "").peak_memory();
    assert!(bound.contains(&peak), "the backup took {peak} KiB");
    let shard = children(folder.path())[0].join("shard-0.rdb");
    assert!(fs::metadata(shard).unwrap().len() > 300_000_000);
    let peak = import(folder.path(), &target, "").peak_memory();
    assert!(bound.contains(&peak), "the import took {peak} KiB");
    assert_eq!([target.call("DBSIZE"), target.call("LLEN list")], ["301", "300"]);
}
