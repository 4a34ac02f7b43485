//! A child process with a log, and the folder that it works in.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};

use crate::wait_for;

const LOG_LINES_SHOWN: usize = 40;

/// A temporary folder that a failing test leaves behind.
#[derive(Debug)]
pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn create() -> Self {
        let made = tempfile::Builder::new().prefix("slotwise-test-").tempdir();
        Self(made.expect("the temporary folder is writable"))
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        self.0.disable_cleanup(thread::panicking());
    }
}

/// A running program. Its output is appended to a log file, and it is killed when dropped.
#[derive(Debug)]
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    #[track_caller]
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        let open = || File::options().create(true).append(true).open(log).expect("the log opens");
        match command.stdin(Stdio::null()).stdout(open()).stderr(open()).spawn() {
            Ok(child) => Self { child, log: log.to_owned() },
            Err(error) => panic!("cannot start {command:?}: {error}"),
        }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// How the process ended, or `None` while it runs.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("a child can be waited for")
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once a child is reaped, another process may get its ID.
        if self.exit_status().is_none() {
            kill_process(Pid::from_child(&self.child), signal).expect("a child can be signalled");
        }
    }

    /// Returns once every thread has stopped, which is some time after the signal.
    pub fn freeze(&mut self) {
        self.signal(Signal::STOP);
        if self.exit_status().is_none() {
            let events = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
            waitid(WaitId::Pid(Pid::from_child(&self.child)), events).expect("it is a child");
        }
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_for("the process to exit", || self.exit_status())
    }

    pub fn kill(&mut self) {
        // Both fail only when the child has already ended.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = &lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..];
            eprintln!("---- {} ----\n{}", self.log.display(), tail.join("\n"));
        }
    }
}
