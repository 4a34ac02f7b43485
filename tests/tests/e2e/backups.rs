//! Backups, and clusters filled from one or from a live server. Needs `s3s-fs` on `PATH`.

use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;
use serde_json::json;
use slotwise_tests::{Folder, Port, Process, tool, wait_until};

use crate::support::{RedisCluster, Sandbox, eventually, items, text};

/// An S3 server on this machine, which pods reach through Secret `s3`.
struct S3 {
    process: Process,
    folder: Folder,
    _port: Port,
}

impl S3 {
    fn start(sandbox: &Sandbox) -> Self {
        // Connecting a UDP socket sends nothing, and tells which address faces the hosts.
        let host = text(&items("nodes")[0]["status"]["addresses"][0]["address"]);
        let facing = UdpSocket::bind("0.0.0.0:0").and_then(|socket| {
            socket.connect((host, 9))?;
            socket.local_addr()
        });
        let (folder, port) = (Folder::create(), Port::free());
        let address =
            SocketAddr::new(facing.expect("the hosts can be reached").ip(), port.number());
        let (root, secret) = (folder.path().join("root"), format!("{:x}", fastrand::u128(..)));
        std::fs::create_dir_all(root.join("backups")).expect("the folder is writable");
        let mut command = Command::new(tool("s3s-fs"));
        command.args(["--host", &address.ip().to_string(), "--port", &address.port().to_string()]);
        command.args(["--access-key", "id", "--secret-key", &secret]).arg(root);
        let process = Process::spawn(&mut command, &folder.path().join("s3.log"));
        wait_until("the S3 server to listen", || TcpStream::connect(address).is_ok());
        let environment = json!({
            "AWS_ENDPOINT": format!("http://{address}"),
            "AWS_ALLOW_HTTP": "true",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "id",
            "AWS_SECRET_ACCESS_KEY": secret,
        });
        sandbox.put_secret("s3", environment);
        Self { process, folder, _port: port }
    }

    /// Finished or not.
    fn file_count(&self) -> usize {
        fn below(folder: &Path) -> usize {
            let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
            entries.map(|entry| 1 + below(&entry.path())).sum()
        }
        below(&self.folder.path().join("root"))
    }

    fn complete_backups(&self) -> Vec<PathBuf> {
        let folders =
            std::fs::read_dir(self.folder.path().join("root/backups/demo")).into_iter().flatten();
        let folders = folders.flatten().map(|folder| folder.path());
        folders.filter(|folder| folder.join("manifest.json").exists()).collect()
    }
}

fn snapshot_in(backup: &Path) -> PathBuf {
    let mut files = std::fs::read_dir(backup).into_iter().flatten().flatten().map(|it| it.path());
    files.find(|file| file.extension() == Some("rdb".as_ref())).expect("a backup has snapshots")
}

fn key_count(cluster: &RedisCluster) -> usize {
    let access = cluster.access();
    let masters = cluster.pods().into_iter().filter(|pod| pod.role == "master");
    masters.map(|pod| access.call::<usize>(&pod, "DBSIZE")).sum()
}

#[test]
fn three_masters_are_backed_up_under_writes_and_restored_into_five() {
    let sandbox = Sandbox::new("backup");
    let mut s3 = S3::start(&sandbox);
    sandbox.apply_example("backup.yaml");
    let cluster = RedisCluster::named(&sandbox, "demo");
    cluster.change(json!({"backup": {"keep": 1}}));
    cluster.wait_until_ready();
    let (loaded, writer) = (cluster.load(20_000), cluster.writer("key:"));
    let before_backup = writer.acknowledged();
    cluster.wait_for_replicas();
    sandbox.kubectl("create job first --from=cronjob/demo-backup");
    eventually("the status to show the backup", || match &cluster.object()["status"]["backup"] {
        backup if backup["lastSuccessTime"].is_string() => Ok(()),
        backup => Err(backup.to_string()),
    });
    assert!(
        sandbox.operator_metric("slotwise_cluster_backup_last_success_timestamp_seconds", &[])
            > 1e9
    );
    let written = cluster.assert_nothing_lost(writer);
    assert_eq!(written.errors, [""; 0]);

    // A second backup, large enough to be caught halfway, never finishes.
    let mut client = cluster.access().client();
    for number in 0..40 {
        let noise: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(1 << 20).collect();
        redis::cmd("SET").arg(format!("large:{number}")).arg(noise).exec(&mut client).unwrap();
    }
    cluster.wait_for_replicas();
    let files = s3.file_count();
    sandbox.kubectl("create job second --from=cronjob/demo-backup");
    wait_until("the upload to begin", || s3.file_count() > files);
    s3.process.signal(Signal::STOP);
    sandbox.kubectl("delete job second --cascade=foreground");
    s3.process.signal(Signal::CONT);
    let complete = s3.complete_backups();
    assert_eq!(complete.len(), 1);
    sandbox.kubectl("delete rdc/demo");

    let snapshot = snapshot_in(&complete[0]);
    let intact = std::fs::read(&snapshot).unwrap();
    std::fs::write(&snapshot, &intact[..intact.len() / 2]).unwrap();
    sandbox.apply_example("restore.yaml");
    let restored = RedisCluster::named(&sandbox, "restored");
    let message = restored.wait_for_reason("RestoreFailed");
    assert!(message.contains(snapshot.file_name().unwrap().to_str().unwrap()), "{message}");

    std::fs::write(&snapshot, intact).unwrap();
    sandbox.kubectl("delete job restored-restore");
    restored.wait_until_healthy();
    restored.assert_holds(&loaded);
    restored.assert_holds(&written.acknowledged[..before_backup]);
    let restored_writes =
        written.acknowledged.len() - restored.access().missing(&written.acknowledged).len();
    assert_eq!(key_count(&restored), loaded.len() + restored_writes);
}

#[test]
fn a_failed_bootstrap_keeps_clients_out_until_it_is_corrected_and_never_runs_again() {
    let sandbox = Sandbox::new("import");
    let source = sandbox.start(json!({"replicas": 1, "replicasPerMaster": 0}));
    let loaded = source.load(5000);
    let bootstrap = json!({"from": "redis://demo:6379"});
    let copy = sandbox
        .create("copy", json!({"replicas": 2, "replicasPerMaster": 0, "bootstrap": bootstrap}));
    let message = copy.wait_for_reason("RestoreFailed");
    assert!(message.contains("NOAUTH"), "{message}");
    let slices = sandbox.items("endpointslices -l kubernetes.io/service-name=copy");
    let is_empty = |slice: &serde_json::Value| slice["endpoints"][0].is_null();
    assert!(!slices.is_empty() && slices.iter().all(is_empty), "{slices:?}");

    sandbox.put_secret("source", json!({"SLOTWISE_FROM_PASSWORD": source.access().password}));
    copy.change(json!({"bootstrap": {"secretName": "source"}}));
    copy.wait_until_healthy();
    copy.assert_holds(&loaded);

    sandbox.kubectl("delete job copy-restore");
    sandbox.wait_for_reconciles(&copy);
    assert_eq!(sandbox.names("jobs"), [""; 0]);
    copy.change(json!({"bootstrap": {"from": "redis://other:6379"}}));
    assert!(copy.wait_for_reason("InvalidSpec").starts_with("spec.bootstrap"));
}
