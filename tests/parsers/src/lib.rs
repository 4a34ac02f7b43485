//! What each of the node's parsers must do with any input.
//!
//! `make test` runs these checks over seeded damage to the samples, and the targets in `fuzz/` run
//! them under libFuzzer.
#![allow(clippy::unwrap_used, reason = "a panic is how a check fails")]

mod aof;
mod bus;
mod config;
mod nodes_conf;
mod rdb;
mod resp;
#[cfg(test)]
mod tests;

use std::fs;
use std::path::Path;

pub use aof::{AOF_INCREMENT, AOF_MANIFEST};
pub use bus::BUS;
pub use config::CONFIG;
pub use nodes_conf::NODES_CONF;
pub use rdb::{DUMP, RDB};
pub use resp::{RESP_REPLY, RESP_REQUEST};

pub struct Parser {
    /// Says whether the input was accepted, and panics if it was mishandled.
    pub check: fn(&[u8]) -> bool,
    /// Inputs that are accepted.
    pub samples: fn() -> Vec<Vec<u8>>,
}

impl Parser {
    pub fn write_samples(&self, folder: &Path) {
        fs::create_dir_all(folder).unwrap();
        for (number, sample) in (self.samples)().iter().enumerate() {
            fs::write(folder.join(format!("sample-{number}")), sample).unwrap();
        }
    }
}

/// The files in this folder of each release's fixtures whose names have this ending.
fn fixtures(folder: &str, ending: &str) -> Vec<Vec<u8>> {
    let children = |path: &Path| fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path());
    let releases = children(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../fixtures"));
    let mut files: Vec<_> = releases.flat_map(|release| children(&release.join(folder))).collect();
    files.retain(|file| file.to_string_lossy().ends_with(ending));
    files.sort();
    files.iter().map(|file| fs::read(file).unwrap()).collect()
}

/// A refusal goes into the log, where it must not start a line of its own.
#[track_caller]
fn assert_one_line(refusal: impl ToString) {
    let text = refusal.to_string();
    assert!(!text.is_empty() && !text.contains(['\r', '\n']), "{text:?}");
}
