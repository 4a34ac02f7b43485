//! Running `slotwise-operator backup` and `import`.

use std::process::Command;

use rustix::process::Signal;

use crate::{Folder, Node, Process, WAIT_TIMEOUT, own_binary, wait_until, wait_within};

pub struct TransferCommand {
    process: Process,
    _folder: Folder,
}

impl Node {
    pub fn url(&self) -> String {
        format!("redis://{}", self.address())
    }
}

impl TransferCommand {
    /// The arguments are split on whitespace.
    pub fn start(arguments: &str) -> Self {
        Self::start_with(arguments, &[])
    }

    /// The command sees only these variables, and so never the credentials of whoever runs tests.
    pub fn start_with(arguments: &str, environment: &[(&str, &str)]) -> Self {
        let folder = Folder::create();
        let mut command = Command::new(own_binary("slotwise-operator"));
        command.args(arguments.split_whitespace()).env_clear().envs(environment.iter().copied());
        Self { process: Process::spawn(&mut command, &folder.path().join("log")), _folder: folder }
    }

    #[track_caller]
    pub fn wait_for_output(&mut self, words: &str) {
        wait_until(&format!("{words:?} in the output"), || {
            let ended = self.process.exit_status().is_some();
            let found = self.process.log().contains(words);
            assert!(found || !ended, "the command ended without saying {words:?}");
            found
        });
    }

    pub fn interrupt(&mut self) {
        self.process.signal(Signal::INT);
    }

    /// Waits for it to succeed, and gives the most memory that it was seen to have had, in KiB.
    #[track_caller]
    pub fn peak_memory(mut self) -> usize {
        let (path, mut peak) = (format!("/proc/{}/status", self.process.pid()), 0);
        // Hundreds of megabytes take a debug build on a busy machine minutes.
        wait_within(5 * WAIT_TIMEOUT, "the command to end", || {
            let status = std::fs::read_to_string(&path).unwrap_or_default();
            let line = status.lines().find(|line| line.starts_with("VmHWM"));
            peak =
                line.and_then(|line| line.split_whitespace().nth(1)?.parse().ok()).unwrap_or(peak);
            self.process.exit_status().ok_or_else(|| "it still runs".to_owned())
        });
        self.success();
        peak
    }

    /// Waits for it to succeed, and gives its output.
    #[track_caller]
    pub fn success(mut self) -> String {
        assert!(self.process.wait_for_exit().success(), "the command failed");
        self.process.log()
    }

    /// Waits for it to fail with a last line that has these words.
    #[track_caller]
    pub fn failure(mut self, words: &str) {
        assert_eq!(self.process.wait_for_exit().code(), Some(1));
        let output = self.process.log();
        assert!(output.lines().last().is_some_and(|line| line.contains(words)), "no {words:?}");
    }
}
