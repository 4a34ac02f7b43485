//! Bars on a terminal, and plain lines in a Job's log. Both go to stderr.

use std::fmt::Display;
use std::io::Write;
use std::time::{Duration, Instant};

use indicatif::{MultiProgress, ProgressBar, ProgressStyle};

const LINE_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Default)]
pub struct ProgressDisplay(MultiProgress);

impl ProgressDisplay {
    pub fn print(&self, message: impl Display) {
        // Write errors are ignored, so that a closed stderr does not end a transfer.
        let _ = self.0.suspend(|| writeln!(std::io::stderr(), "{message}"));
    }

    pub fn task(&self, name: impl Display) -> ProgressTask {
        let bar = self.0.add(ProgressBar::no_length().with_prefix(name.to_string()));
        bar.set_style(style("{prefix} {spinner} {msg}"));
        ProgressTask { progress: self.clone(), bar, last_line: Instant::now() }
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar())
}

pub struct ProgressTask {
    progress: ProgressDisplay,
    bar: ProgressBar,
    last_line: Instant,
}

impl ProgressTask {
    pub fn expect_keys(&self, total: u64) {
        self.bar.set_length(total);
        self.bar.set_style(style("{prefix} {wide_bar} {msg} of {len}, {eta} left"));
    }

    /// Cheap enough to call for every key.
    pub fn keys_done(&mut self, keys: u64) {
        if keys.is_multiple_of(1024) {
            self.bar.set_position(keys);
            self.status(format!("{keys} keys"));
        }
    }

    pub fn status(&mut self, status: String) {
        if self.bar.is_hidden() && self.last_line.elapsed() >= LINE_INTERVAL {
            self.last_line = Instant::now();
            self.progress.print(format_args!("{}: {status}", self.bar.prefix()));
        }
        self.bar.set_message(status);
    }
}

impl Drop for ProgressTask {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
        self.progress.0.remove(&self.bar);
    }
}
