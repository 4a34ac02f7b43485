//! A few random runs, through the runner. `make sim` runs many.

use std::process::Command;

fn run(arguments: &[&str]) -> String {
    let output = Command::new(env!("CARGO_BIN_EXE_slotwise-sim")).args(arguments).output();
    let output = output.expect("the runner starts");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

#[test]
fn the_promises_hold_in_runs_that_are_not_idle() {
    let counts = run(&["0..12"]);
    let expected = [
        "write acknowledged",
        "read",
        "kill",
        "power cut",
        "wipe",
        "disk fault",
        "replica promoted",
        "full sync loaded",
        "full sync saved",
        "partial resync",
        "AOF base written",
        "import ready",
        "export ready",
        "slots moved",
    ];
    for what in expected {
        let count = |line: &str| line.strip_suffix(what)?.trim().parse::<u64>().ok();
        assert!(counts.lines().find_map(count) > Some(0), "no run reached {what:?}:\n{counts}");
    }
}

#[test]
fn a_seed_replays_exactly_in_another_process_and_when_it_is_traced() {
    let digest = |arguments: &[&str]| run(arguments).lines().last().map(str::to_owned);
    let first = digest(&["7"]);
    assert!(first.as_ref().is_some_and(|line| line.starts_with("digest ")));
    assert_eq!(digest(&["7", "--trace"]), first);
    assert_ne!(digest(&["8"]), first);
}
