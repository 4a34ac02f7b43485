//! The file that makes a folder of snapshots a backup. It is written last.

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};
use slotwise_types::SlotSet;

use crate::slots::Abridged;

pub const MANIFEST_NAME: &str = "manifest.json";
const FORMAT: u32 = 1;
/// Names of this form sort by time.
const FOLDER_NAME: &str = "%Y%m%dT%H%M%S%.3fZ";

#[derive(Debug, Serialize, Deserialize)]
pub struct BackupManifest {
    format: u32,
    pub started_at: Timestamp,
    pub files: Vec<ShardFile>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShardFile {
    pub name: String,
    /// The file may also hold keys of other slots, which were migrating. Those are ignored.
    #[serde(with = "crate::slots::as_pairs")]
    pub slots: SlotSet,
    pub keys: u64,
    pub bytes: u64,
    pub sha256: String,
}

impl BackupManifest {
    pub fn new(started_at: Timestamp, mut files: Vec<ShardFile>) -> Result<Self> {
        files.sort_by_key(|file| file.slots.first());
        Self { format: FORMAT, started_at, files }.checked()
    }

    pub fn parse(json: &[u8]) -> Result<Self> {
        serde_json::from_slice::<Self>(json).context("it is not a backup's manifest")?.checked()
    }

    fn checked(self) -> Result<Self> {
        ensure!(self.format == FORMAT, "its format is {}, and only {FORMAT} is known", self.format);
        let mut missing = SlotSet::all();
        for file in &self.files {
            ensure!(is_shard_file(&file.name), "{:?} is not the name of a shard's file", file.name);
            let repeated = file.slots.difference(&missing);
            ensure!(repeated.is_empty(), "it lists slots {} twice", Abridged(&repeated));
            missing = missing.difference(&file.slots);
        }
        ensure!(missing.is_empty(), "it has no file for slots {}", Abridged(&missing));
        Ok(self)
    }
}

pub fn shard_file_name(number: usize) -> String {
    format!("shard-{number}.rdb")
}

pub fn is_shard_file(name: &str) -> bool {
    let number = name.strip_prefix("shard-").and_then(|rest| rest.strip_suffix(".rdb"));
    number.is_some_and(|number| number.parse::<usize>().is_ok())
}

pub fn folder_name(started_at: Timestamp) -> String {
    started_at.strftime(FOLDER_NAME).to_string()
}

pub fn time_of_folder(name: &str) -> Option<Timestamp> {
    TimeZone::UTC.to_timestamp(DateTime::strptime(FOLDER_NAME, name).ok()?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn problem(files: &[(&str, &str)]) -> Option<String> {
        let file = |(name, slots): &(&str, &str)| {
            format!(r#"{{"name":"{name}","slots":{slots},"keys":0,"bytes":0,"sha256":""}}"#)
        };
        let files = files.iter().map(file).collect::<Vec<_>>().join(",");
        let json =
            format!(r#"{{"format":1,"started_at":"2026-01-01T00:00:00Z","files":[{files}]}}"#);
        BackupManifest::parse(json.as_bytes()).err().map(|error| error.to_string())
    }

    #[test]
    fn a_manifest_covers_each_slot_exactly_once() {
        let first = ("shard-0.rdb", "[[0,9]]");
        assert_eq!(problem(&[first, ("shard-1.rdb", "[[10,16383]]")]), None);
        assert_eq!(problem(&[first]).unwrap(), "it has no file for slots 10-16383");
        let overlapping = problem(&[first, ("shard-1.rdb", "[[9,16383]]")]);
        assert_eq!(overlapping.unwrap(), "it lists slots 9 twice");
        assert!(problem(&[("../shard-0.rdb", "[[0,16383]]")]).unwrap().contains("not the name"));
    }

    #[test]
    fn a_folder_is_named_after_its_time() {
        let time: Timestamp = "2026-03-04T05:06:07.080Z".parse().unwrap();
        assert_eq!(folder_name(time), "20260304T050607.080Z");
        assert_eq!(time_of_folder("20260304T050607.080Z"), Some(time));
        assert_eq!(time_of_folder("photos"), None);
    }
}
