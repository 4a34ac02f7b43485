//! Starting from a `redis.conf`, and `CONFIG`.

use std::fs;
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::Command;

use slotwise_tests::{Client, Folder, Node, Port, Process, own_binary, wait_for};

fn start_from(file: &Path, port: &Port) -> (Process, Client) {
    let mut command = Command::new(own_binary("slotwise-node"));
    let process = Process::spawn(command.arg(file), &file.with_extension("log"));
    let client = wait_for("the node to start", || {
        let mut client = Client::connect((Ipv4Addr::LOCALHOST, port.number()).into()).ok()?;
        (!client.try_call("PING").ok()?.starts_with("-LOADING")).then_some(client)
    });
    (process, client)
}

#[test]
fn a_rewritten_file_brings_back_the_options_and_the_users() {
    let (folder, port) = (Folder::create(), Port::free());
    let file = folder.path().join("redis.conf");
    let dir = folder.path().display();
    let text = format!(
        "\u{feff}# Mine.\r\nPort {port}\r\nbind 127.0.0.1\r\ndir \"{dir}\"\r\nrename-command ECHO say\r\n"
    );
    fs::write(&file, text).unwrap();
    let (mut process, mut client) = start_from(&file, &port);
    let password = "two\nlines \"quoted\"";
    let change = ["CONFIG", "SET", "maxmemory", "2gb", "save", "5 6 7 8", "requirepass", password];
    assert_eq!(client.call_args(&change), "OK");
    client.ok("ACL SETUSER ann on >a ~it's (+get &x)");
    client.ok("CONFIG REWRITE");
    let before = ["CONFIG GET *", "ACL LIST"].map(|line| client.call(line));
    process.kill();

    let (_process, mut client) = start_from(&file, &port);
    assert_eq!(client.call_args(&["AUTH", password]), "OK");
    assert_eq!(["CONFIG GET *", "ACL LIST"].map(|line| client.call(line)), before);
    assert_eq!(client.call("SAY hi"), "hi");
    assert!(client.call("ECHO hi").starts_with("-ERR unknown command"));
    assert!(fs::read_to_string(&file).unwrap().starts_with("# Mine.\n"));
}

#[test]
fn config_set_changes_all_of_its_options_or_none() {
    let node = Node::slotwise().start();
    for (options, reason) in [
        ("nope 1", "Unknown option or number of arguments for CONFIG SET - 'nope'"),
        ("threads 9", "'threads') - can't set immutable config"),
        ("dbfilename x", "'dbfilename') - can't set protected config"),
        ("TIMEOUT 6", "'TIMEOUT') - duplicate parameter"),
        ("tls-replication yes", "tls-cert-file: TLS needs this option"),
        ("locale-collate de_DE", "Strings always sort by their bytes."),
    ] {
        let reply = node.call(&format!("CONFIG SET timeout 5 {options}"));
        assert!(reply.ends_with(reason), "{reply}");
        assert_eq!(node.call("CONFIG GET timeout"), "[timeout, 0]");
    }
    node.ok("CONFIG SET slave-priority 5 hz 20");
    assert_eq!(node.call("CONFIG GET REPLICA-PRI* hz"), "[replica-priority, 5, hz, 20]");
}

#[test]
fn a_check_gives_one_answer_with_or_without_a_running_node() {
    let check = |options: &str| {
        let mut command = Command::new(own_binary("slotwise-node"));
        let output = command.arg("--check-config").args(options.split(' ')).output().unwrap();
        (output.status.success(), String::from_utf8(output.stdout).unwrap().trim().to_owned())
    };
    let node = Node::slotwise().start();
    assert_eq!(check("--maxmemory 1kb"), (true, node.call("CONFIG CHECK maxmemory 1kb")));
    assert_eq!(check("--nope 1"), (false, node.call("CONFIG CHECK nope 1")));
    assert_eq!(node.call("CONFIG GET maxmemory"), "[maxmemory, 0]");
    assert!(check("--user ann on +get").0);
    let (ok, report) = check("--user ann +nope --user bob on");
    assert!(!ok && report.contains("rule +nope"), "{report}");
}
