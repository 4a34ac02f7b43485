//! A release has one version, and opens the files that each release up to it has written.
//!
//! `WRITE_FIXTURES=1` first writes this version's files to `tests/fixtures`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Once;

use slotwise_cluster::nodes_conf::{self, PrimaryPort};
use slotwise_tests::{Cluster, Folder, Node, TransferCommand, own_binary, wait_eq, wait_until};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const LIBRARY: &str = "#!lua name=kept\nredis.register_function('one', function() return 1 end)";

/// These go into the AOF's base.
const EARLY_WRITES: &[&str] = &[
    "SET string hello PXAT 7258118400000",
    "SET number 41",
    "SETRANGE compressed 200 end",
    "RPUSH list a 2 c",
    "HSET hash name ann age 7",
    "SADD set x y",
    "SADD integers 3 1 70000",
    "ZADD sorted 1.5 a -inf b",
    "PFADD sketch a b c",
    "GEOADD places 2.35 48.85 paris",
    "XADD stream 1-1 f v",
    "XADD stream 2-1 f w",
    "XADD stream 3-1 g x",
    "XDEL stream 2-1",
    "XGROUP CREATE stream readers 0",
    "XREADGROUP GROUP readers ann COUNT 1 STREAMS stream >",
    "SET gone 1",
];

/// These go into its increment.
const LATE_WRITES: &[&str] =
    &["INCR number", "DEL gone", "MULTI", "RPUSH list d", "LPOP list", "EXEC"];

const CONTENTS: &[(&str, &str)] = &[
    ("DBSIZE", "11"),
    ("GET string", "hello"),
    ("PEXPIRETIME string", "7258118400000"),
    ("GET number", "42"),
    ("GETRANGE compressed 199 -1", "\0end"),
    ("LRANGE list 0 -1", "[2, c, d]"),
    ("HMGET hash name age", "[ann, 7]"),
    ("SORT set ALPHA", "[x, y]"),
    ("SORT integers", "[1, 3, 70000]"),
    ("ZRANGE sorted 0 -1 WITHSCORES", "[b, -inf, a, 1.5]"),
    ("PFCOUNT sketch", "3"),
    ("GEOSEARCH places FROMLONLAT 2.35 48.85 BYRADIUS 1 m", "[paris]"),
    ("XRANGE stream - +", "[[1-1, [f, v]], [3-1, [g, x]]]"),
    ("XPENDING stream readers", "[1, 1-1, 1-1, [[ann, 1]]]"),
    ("XREADGROUP GROUP readers bob STREAMS stream >", "[[stream, [[3-1, [g, x]]]]]"),
    ("FCALL one 0", "1"),
];

fn project_file(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

fn children(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path())
}

/// Each release's folder.
fn releases() -> impl Iterator<Item = PathBuf> {
    static WRITE: Once = Once::new();
    let current = project_file("tests/fixtures").join(VERSION);
    if std::env::var_os("WRITE_FIXTURES").is_some() {
        WRITE.call_once(|| {
            write_data_files(&current);
            write_cluster_files(&current);
        });
    }
    assert!(current.is_dir(), "{VERSION} has no fixtures; see CONTRIBUTING.md");
    children(&project_file("tests/fixtures"))
}

fn replace_folder(from: &Path, to: &Path) {
    if to.exists() {
        fs::remove_dir_all(to).unwrap();
    }
    fs::create_dir_all(to).unwrap();
    for file in children(from) {
        fs::copy(&file, to.join(file.file_name().unwrap())).unwrap();
    }
}

fn send_all(node: &Node, commands: &[&str]) {
    let mut client = node.client();
    for command in commands {
        assert!(!client.call(command).starts_with('-'), "{command}");
    }
}

/// The files are a cluster master's, so that they name its history.
fn write_data_files(release: &Path) {
    let cluster = Cluster::masters(1).replicas_each(1).option("appendonly", "yes").start();
    let (master, backups) = (&cluster[0], Folder::create());
    send_all(master, EARLY_WRITES);
    assert_eq!(master.client().call_args(&["FUNCTION", "LOAD", LIBRARY]), "kept");
    send_all(master, &["BGREWRITEAOF"]);
    wait_eq("the rewrite", "0", || master.info("aof_rewrite_in_progress"));
    send_all(master, LATE_WRITES);
    master.ok("SAVE");
    replace_folder(&master.dir().join("appendonlydir"), &release.join("appendonlydir"));
    fs::copy(master.dir().join("dump.rdb"), release.join("dump.rdb")).unwrap();

    cluster.wait_until_replicated();
    let backup = format!("backup --from {} --to {}", master.url(), backups.path().display());
    TransferCommand::start(&backup).success();
    replace_folder(&children(backups.path()).next().unwrap(), &release.join("backup"));
}

fn write_cluster_files(release: &Path) {
    let builder = Cluster::masters(2).replicas_each(1).option("durability", "replicated");
    let cluster = builder.option("cluster-announce-hostname", "node.example").start();
    cluster[0].ok(&format!("CLUSTER SETSLOT 5 MIGRATING {}", cluster[1].id()));
    wait_until("the replica to be recorded as in sync", || {
        fs::copy(cluster[0].dir().join("nodes.conf"), release.join("nodes.conf")).unwrap();
        let view = view_of(release);
        view.in_sync_records.iter().any(|it| it.master == view.myself && it.members.len() == 2)
    });
}

/// No process is started, because it would dial the ports in the file.
fn view_of(release: &Path) -> slotwise_cluster::View {
    let text = fs::read(release.join("nodes.conf")).unwrap();
    let state = nodes_conf::parse(&text, PrimaryPort::Plain).unwrap();
    slotwise_cluster::Cluster::restore(Default::default(), state, [0; 32], 0).unwrap().view()
}

#[track_caller]
fn assert_has_the_contents(node: &Node, release: &Path) {
    for (command, reply) in CONTENTS {
        assert_eq!(node.call(command), *reply, "`{command}` on the files of {}", release.display());
    }
}

#[test]
fn every_releases_dump_opens() {
    for release in releases() {
        let dump = fs::read(release.join("dump.rdb")).unwrap();
        assert_has_the_contents(&Node::slotwise().file("dump.rdb", dump).start(), &release);
    }
}

#[test]
fn every_releases_aof_opens() {
    for release in releases() {
        let mut node = Node::slotwise().option("appendonly", "yes");
        for file in children(&release.join("appendonlydir")) {
            let name = file.strip_prefix(&release).unwrap().to_str().unwrap();
            node = node.file(name, fs::read(&file).unwrap());
        }
        assert_has_the_contents(&node.option("aof-load-truncated", "no").start(), &release);
    }
}

#[test]
fn every_releases_backup_is_restored() {
    for release in releases() {
        let (node, copy) = (Node::slotwise().start(), Folder::create());
        // The checkout's path may have spaces, at which the arguments are split.
        replace_folder(&release.join("backup"), &copy.path().join("backup"));
        let import = format!("import --from {}/backup --to {}", copy.path().display(), node.url());
        TransferCommand::start(&import).success();
        assert_has_the_contents(&node, &release);
    }
}

#[test]
fn every_releases_nodes_conf_opens() {
    for release in releases() {
        let view = view_of(&release);
        let owners: Vec<_> = view.ranges().map(|(.., owner)| &owner.info).collect();
        let [me, other] = owners[..] else { panic!("two masters own slots") };
        assert_eq!((me.id, view.nodes.len()), (view.myself, 4));
        assert_eq!([me, other].map(|it| it.slots.to_string()), ["0-8191", "8192-16383"]);
        assert_eq!(other.hostname.as_deref(), Some("node.example"));
        let migrating: Vec<_> =
            view.migrating.iter().map(|(slot, to)| (slot.to_string(), *to)).collect();
        assert_eq!(migrating, [("5".to_owned(), other.id)]);

        let replica = view.replicas_of(me.id).next().unwrap().info.id;
        let record = view.in_sync_records.iter().find(|record| record.master == me.id).unwrap();
        assert_eq!(Some(record.shard), me.shard);
        assert!(record.members.len() == 2 && record.members.contains(&replica));
    }
}

#[test]
fn the_binaries_and_the_chart_have_one_version() {
    for name in ["slotwise-node", "slotwise-operator"] {
        let output = Command::new(own_binary(name)).arg("--version").output().unwrap();
        let words = String::from_utf8(output.stdout).unwrap();
        assert_eq!(words.split_whitespace().take(2).collect::<Vec<_>>(), [name, VERSION]);
    }
    let chart = fs::read(project_file("charts/slotwise/Chart.yaml")).unwrap();
    let chart: serde_yaml::Value = serde_yaml::from_slice(&chart).unwrap();
    assert_eq!([&chart["version"], &chart["appVersion"]], [VERSION; 2]);
}
