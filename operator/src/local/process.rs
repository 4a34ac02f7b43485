//! One node's process, kept running as a kubelet would keep a container.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use slotwise_plan::PodState;

const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
/// Well beyond a node's own `shutdown-timeout`.
const STOP_TIMEOUT: Duration = Duration::from_secs(60);
/// A longer log is set aside at the next start.
const LOG_LIMIT: u64 = 16 << 20;

pub struct NodeProcess {
    command: Command,
    log: PathBuf,
    child: Option<Child>,
    state: PodState,
    /// When the state last changed.
    since: Instant,
    backoff: Duration,
}

impl NodeProcess {
    /// It starts at the first [`Self::supervise`].
    pub fn new(mut command: Command, folder: &Path) -> Self {
        // In a group of its own, Ctrl-C reaches only the operator, which stops the nodes in order.
        command.stdin(Stdio::null()).process_group(0);
        end_with_parent(&mut command);
        Self {
            command,
            log: folder.join("node.log"),
            child: None,
            state: PodState::Pending(String::new()),
            since: Instant::now(),
            backoff: Duration::ZERO,
        }
    }

    pub fn state(&self) -> &PodState {
        &self.state
    }

    pub fn has_stopped(&self) -> bool {
        self.state == PodState::Stopping && self.child.is_none()
    }

    pub fn stop(&mut self) {
        if self.state != PodState::Stopping {
            self.enter(PodState::Stopping);
            self.signal(Signal::TERM);
        }
    }

    /// Returns whether the process started or ended.
    pub fn supervise(&mut self) -> io::Result<bool> {
        let stopping = self.state == PodState::Stopping;
        let Some(child) = &mut self.child else {
            let is_due = !stopping && self.since.elapsed() >= self.backoff;
            if is_due {
                self.start()?;
            }
            return Ok(is_due);
        };
        let Some(status) = child.try_wait()? else {
            if stopping && self.since.elapsed() > STOP_TIMEOUT {
                self.signal(Signal::KILL);
            }
            return Ok(false);
        };
        self.child = None;
        if !stopping {
            let was_stable = self.since.elapsed() > LONGEST_BACKOFF;
            let doubled = (self.backoff * 2).clamp(FIRST_BACKOFF, LONGEST_BACKOFF);
            self.backoff = if was_stable { FIRST_BACKOFF } else { doubled };
            // A node that a signal ended had no chance to say why.
            let last_log_line = status.code().and_then(|_| last_line(&self.log).ok());
            self.enter(PodState::Exited(last_log_line.unwrap_or_else(|| status.to_string())));
        }
        Ok(true)
    }

    fn start(&mut self) -> io::Result<()> {
        if self.log.metadata().is_ok_and(|log| log.len() > LOG_LIMIT) {
            fs::rename(&self.log, self.log.with_extension("log.1"))?;
        }
        let log = File::options().create(true).append(true).open(&self.log)?;
        self.child = Some(self.command.stdout(log.try_clone()?).stderr(log).spawn()?);
        self.enter(PodState::Running);
        Ok(())
    }

    fn enter(&mut self, state: PodState) {
        (self.state, self.since) = (state, Instant::now());
    }

    fn signal(&self, signal: Signal) {
        if let Some(child) = &self.child {
            // It has not been reaped, so the ID is still its own, and this cannot fail.
            let _ = kill_process(Pid::from_child(child), signal);
        }
    }
}

impl Drop for NodeProcess {
    fn drop(&mut self) {
        self.signal(Signal::TERM);
    }
}

fn last_line(log: &Path) -> io::Result<String> {
    let mut file = File::open(log)?;
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(1024)))?;
    let mut tail = Vec::new();
    file.take(1024).read_to_end(&mut tail)?;
    Ok(String::from_utf8_lossy(&tail).trim_end().lines().last().unwrap_or_default().to_owned())
}

/// So that even `kill -9` of the operator leaves no node holding a port. Linux ties this to the
/// thread that spawns, which here is the main one.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "the standard library has no safe way to set this")]
fn end_with_parent(command: &mut Command) {
    let ask = || Ok(rustix::process::set_parent_process_death_signal(Some(Signal::TERM))?);
    // SAFETY: between fork and exec this makes one system call, and neither allocates nor locks.
    unsafe { command.pre_exec(ask) };
}

#[cfg(not(target_os = "linux"))]
fn end_with_parent(_: &mut Command) {}
