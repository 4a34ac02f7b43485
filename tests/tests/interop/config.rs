//! A real `redis.conf` means to the node what it means to Redis.

use std::collections::BTreeMap;
use std::fs;
use std::net::Ipv4Addr;
use std::process::Command;

use slotwise_tests::{Client, Folder, Port, Process, Server, wait_for};

/// Where Debian's `redis-server` package puts it.
const DEBIANS: &str = "/etc/redis/redis.conf";
/// So that the test's servers stay off the machine's own port and files.
const REPLACED: [&str; 5] = ["port", "dir", "daemonize", "logfile", "pidfile"];

fn options_from(server: Server, text: &str) -> BTreeMap<String, String> {
    let (folder, port) = (Folder::create(), Port::free());
    let file = folder.path().join("redis.conf");
    fs::write(&file, text).unwrap();
    let mut command = Command::new(server.program());
    command.arg(&file).args(["--port", &port.to_string(), "--dir"]).arg(folder.path());
    command.args(["--daemonize", "no", "--logfile", "", "--pidfile", ""]);
    let _process = Process::spawn(&mut command, &folder.path().join("log"));
    let mut client = wait_for("the server to start", || {
        let mut client = Client::connect((Ipv4Addr::LOCALHOST, port.number()).into()).ok()?;
        (client.try_call("PING").ok()? == "PONG").then_some(client)
    });
    let mut options: BTreeMap<String, String> = client.query("CONFIG GET *");
    let named: Vec<_> = text.lines().filter_map(|line| line.split(' ').next()).collect();
    options.retain(|name, _| {
        named.iter().any(|word| word.eq_ignore_ascii_case(name)) && !REPLACED.contains(&&name[..])
    });
    options
}

#[test]
fn debians_file_means_the_same_however_it_is_saved() {
    let text = fs::read_to_string(DEBIANS).expect(DEBIANS)
        + "MaxMemory 2gb\nMAXMEMORY-POLICY \"allkeys-lru\"\nrepl-backlog-size 3M\n\
           masterauth 'two words'\nsave 60 1\nsave 10 500\n";
    let expected = options_from(Server::Redis, &text);
    assert_eq!(expected["maxmemory"], "2147483648");
    assert!(expected.len() > 50, "{expected:?}");

    assert_eq!(options_from(Server::Slotwise, &text), expected);
    let saved_on_windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    assert_eq!(options_from(Server::Slotwise, &saved_on_windows), expected);
}
