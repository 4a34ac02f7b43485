//! Backups in a real S3 server: `cargo install s3s-fs --features binary`.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::process::Command;

use slotwise_tests::{
    Dataset, Folder, Node, Port, Process, Proxy, RandomWrites, TransferCommand, tool, wait_until,
};

struct S3 {
    _process: Process,
    address: SocketAddr,
    folder: Folder,
    _port: Port,
}

impl S3 {
    fn start() -> Self {
        let (folder, port) = (Folder::create(), Port::free());
        fs::create_dir_all(folder.path().join("root/bucket")).unwrap();
        let mut command = Command::new(tool("s3s-fs"));
        command.args(["--host", "127.0.0.1", "--port", &port.to_string()]);
        command
            .args(["--access-key", "id", "--secret-key", "secret"])
            .arg(folder.path().join("root"));
        let process = Process::spawn(&mut command, &folder.path().join("log"));
        let address = (Ipv4Addr::LOCALHOST, port.number()).into();
        wait_until("the S3 server to listen", || TcpStream::connect(address).is_ok());
        Self { _process: process, address, folder, _port: port }
    }
}

/// With an endpoint and static credentials, the client never looks for others.
fn transfer(arguments: &str, endpoint: SocketAddr, secret: &str) -> TransferCommand {
    let environment = [
        ("AWS_ENDPOINT", &*format!("http://{endpoint}")),
        ("AWS_ALLOW_HTTP", "true"),
        ("AWS_REGION", "us-east-1"),
        ("AWS_ACCESS_KEY_ID", "id"),
        ("AWS_SECRET_ACCESS_KEY", secret),
    ];
    TransferCommand::start_with(arguments, &environment)
}

#[test]
fn a_backup_of_several_parts_is_restored_from_s3_and_loaded_by_redis() {
    let (s3, source) = (S3::start(), Node::slotwise().option("rdbcompression", "no").start());
    RandomWrites::new(6).send_to(&source, 2000);
    assert_eq!(source.call("SETRANGE large 9000000 end"), "9000003");
    let backup = format!("backup --from {} --to s3://bucket/nightly --keep 1", source.url());
    transfer(&backup, s3.address, "wrong").failure("cannot write s3://bucket/nightly/");
    transfer(&backup, s3.address, "secret").success();
    let output = transfer(&backup, s3.address, "secret").success();
    assert!(output.contains("deleted s3://bucket/nightly/"), "{output}");

    let url = output.lines().find(|line| line.starts_with("s3://")).unwrap();
    let target = Node::slotwise().start();
    transfer(&format!("import --from {url} --to {}", target.url()), s3.address, "secret").success();
    let expected = Dataset::of([&source]);
    Dataset::of([&target]).assert_same_as(&expected, "restored");

    let stored = s3.folder.path().join("root").join(&url["s3://".len()..]).join("shard-0.rdb");
    let redis = Node::redis().file("dump.rdb", fs::read(stored).unwrap()).start();
    Dataset::of([&redis]).assert_same_as(&expected, "loaded by Redis");
}

#[test]
fn an_upload_cut_off_halfway_leaves_the_earlier_backup_usable() {
    let (s3, source) = (S3::start(), Node::slotwise().option("rdbcompression", "no").start());
    let backup = format!("backup --from {} --to s3://bucket --keep 1", source.url());
    source.ok("SET generation first");
    transfer(&backup, s3.address, "secret").success();

    source.ok("SET generation never-uploaded");
    let proxy = Proxy::to(s3.address);
    proxy.stall_at("never-uploaded");
    let doomed = transfer(&backup, proxy.address(), "secret");
    proxy.wait_until_stalled();
    drop(doomed);

    let target = Node::slotwise().start();
    transfer(&format!("import --from s3://bucket --to {}", target.url()), s3.address, "secret")
        .success();
    assert_eq!(target.call("GET generation"), "first");
}
