//! The list of the files that make up the append-only file, in Redis 7's form.

use std::fmt::Write;
use std::path::PathBuf;

use slotwise_config::{Config, quote};
use slotwise_runtime::fs;

use crate::files::{self, FileContext, FileError};

/// Stands in for the list while the first base is written. Without it, files with no manifest
/// could be either harmless leftovers or the only copy of the data.
const UNFINISHED: &str = "# The first base is not written yet.\n";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ManifestEntry {
    pub name: String,
    pub sequence: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    pub base: Option<ManifestEntry>,
    pub increments: Vec<ManifestEntry>,
}

impl Manifest {
    pub fn entries(&self) -> impl Iterator<Item = &ManifestEntry> {
        self.base.iter().chain(&self.increments)
    }

    pub fn lists(&self, name: &str) -> bool {
        self.entries().any(|entry| entry.name == name)
    }

    /// Whether it lists each file once, and the increments in order.
    fn is_well_formed(&self) -> bool {
        let count = |name: &str| self.entries().filter(|entry| entry.name == name).count();
        self.entries().all(|entry| count(&entry.name) == 1)
            && self.increments.is_sorted_by(|a, b| a.sequence < b.sequence)
    }

    pub fn is_empty(&self) -> bool {
        self.entries().next().is_none()
    }

    pub fn parse(text: &[u8]) -> Result<Self, String> {
        let mut manifest = Self::default();
        for (number, line) in (1..).zip(text.split_inclusive(|&byte| byte == b'\n')) {
            if !line.starts_with(b"#") {
                manifest.add(line).map_err(|fault| format!("line {number} {fault}"))?;
            }
        }
        if manifest.is_empty() && text != UNFINISHED.as_bytes() {
            return Err("it lists no file".to_owned());
        }
        Ok(manifest)
    }

    fn add(&mut self, line: &[u8]) -> Result<(), &'static str> {
        let line = line.strip_suffix(b"\n").ok_or("is cut short")?;
        let words = slotwise_resp::split_words(line).ok_or("has unbalanced quotes")?;
        let field = |name: &str| {
            let pair =
                words.chunks_exact(2).find(|pair| pair[0].eq_ignore_ascii_case(name.as_bytes()));
            pair.and_then(|pair| str::from_utf8(&pair[1]).ok()).ok_or("lacks a file, seq or type")
        };
        let name = field("file")?.to_owned();
        if name.contains(['/', '\\']) || matches!(&*name, "" | "." | "..") {
            return Err("names a path, not a file");
        }
        let sequence = field("seq")?.parse::<i64>().ok().and_then(|it| it.try_into().ok());
        let entry = ManifestEntry { name, sequence: sequence.ok_or("has a bad seq")? };
        if self.lists(&entry.name) {
            return Err("names a file twice");
        }
        match field("type")? {
            "b" if self.base.is_some() => return Err("names a second base"),
            "b" => self.base = Some(entry),
            "i" if self.increments.last().is_some_and(|last| last.sequence >= entry.sequence) => {
                return Err("is out of order");
            }
            "i" => self.increments.push(entry),
            // A file that Redis was about to delete.
            "h" => {}
            _ => return Err("has an unknown type"),
        }
        Ok(())
    }

    pub fn to_text(&self) -> String {
        let mut text = String::from(if self.is_empty() { UNFINISHED } else { "" });
        let typed = self.base.iter().map(|entry| (entry, 'b'));
        for (ManifestEntry { name, sequence }, kind) in
            typed.chain(self.increments.iter().map(|it| (it, 'i')))
        {
            let _ = writeln!(text, "file {} seq {sequence} type {kind}", quote(name.as_bytes()));
        }
        text
    }
}

/// Where the files are, and what they are called.
#[derive(Clone)]
pub struct AofLayout {
    pub folder: PathBuf,
    prefix: String,
}

impl AofLayout {
    pub fn of(config: &Config) -> Self {
        Self {
            folder: config.dir.join(&config.appenddirname),
            prefix: config.appendfilename.clone(),
        }
    }

    pub fn path(&self, entry: &ManifestEntry) -> PathBuf {
        self.folder.join(&entry.name)
    }

    pub fn manifest_path(&self) -> PathBuf {
        self.folder.join(format!("{}.manifest", self.prefix))
    }

    pub fn next_base(&self, manifest: &Manifest) -> ManifestEntry {
        let sequence = manifest.base.as_ref().map_or(1, |base| base.sequence + 1);
        self.unlisted_entry(manifest, sequence, "base.rdb")
    }

    pub fn next_increment(&self, manifest: &Manifest) -> ManifestEntry {
        let sequence = manifest.increments.last().map_or(1, |last| last.sequence + 1);
        self.unlisted_entry(manifest, sequence, "incr.aof")
    }

    /// In a manifest that was edited, a file's name need not match its sequence number. Using that
    /// name again would destroy the file.
    fn unlisted_entry(&self, manifest: &Manifest, mut sequence: u64, kind: &str) -> ManifestEntry {
        loop {
            let name = format!("{}.{sequence}.{kind}", self.prefix);
            if !manifest.lists(&name) {
                return ManifestEntry { name, sequence };
            }
            sequence += 1;
        }
    }

    /// Whether `name` is one that a base or an increment of this AOF could have.
    pub fn owns(&self, name: &str) -> bool {
        let rest = name.strip_prefix(&self.prefix).and_then(|rest| rest.strip_prefix('.'));
        rest.and_then(|rest| rest.split_once('.')).is_some_and(|(sequence, kind)| {
            sequence.parse::<u64>().is_ok() && matches!(kind, "base.rdb" | "base.aof" | "incr.aof")
        })
    }

    /// `None` if there is no AOF here.
    pub fn read(&self) -> anyhow::Result<Option<Manifest>> {
        let path = self.manifest_path();
        let Some(mut file) = files::open_if_present(&path)? else {
            let owns =
                |path: &PathBuf| self.owns(&path.file_name().unwrap_or_default().to_string_lossy());
            let Some(stray) = fs::list(&self.folder).into_iter().flatten().find(owns) else {
                return Ok(None);
            };
            anyhow::bail!(
                "{} is missing, but {} may hold data; restore the manifest or move the folder away",
                path.display(),
                stray.display()
            );
        };
        let mut text = Vec::new();
        std::io::Read::read_to_end(&mut file, &mut text).file_context("read", &path)?;
        let manifest = Manifest::parse(&text);
        manifest
            .map(Some)
            .map_err(|fault| anyhow::anyhow!("{} is damaged: {fault}", path.display()))
    }

    pub fn read_or_create(&self) -> anyhow::Result<Manifest> {
        if let Some(manifest) = self.read()? {
            return Ok(manifest);
        }
        self.write(&Manifest::default())?;
        Ok(Manifest::default())
    }

    pub fn write(&self, manifest: &Manifest) -> Result<(), FileError> {
        debug_assert!(manifest.is_well_formed(), "a restart would refuse {manifest:?}");
        if !fs::is_dir(&self.folder) {
            fs::create_dir(&self.folder).file_context("create", &self.folder)?;
            files::sync_folder_of(&self.folder)?;
        }
        files::replace(&self.manifest_path(), manifest.to_text().as_bytes())
    }

    pub fn size(&self, manifest: &Manifest) -> u64 {
        manifest
            .entries()
            .filter_map(|entry| fs::metadata(self.path(entry)).ok())
            .map(|it| it.len())
            .sum()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn history_and_unknown_fields_are_passed_over() {
        let text =
            b"file old seq 1 type h\ntype b seq 2 file \"a b\" newer x\nfile c seq 7 type i\n";
        let manifest = Manifest::parse(text).unwrap();
        assert_eq!(manifest.to_text(), "file \"a b\" seq 2 type b\nfile c seq 7 type i\n");
    }

    #[test]
    fn a_new_file_never_takes_the_name_of_a_listed_one() {
        let layout = AofLayout { folder: PathBuf::new(), prefix: "a".into() };
        let text = b"file a.2.base.rdb seq 1 type b\nfile a.2.incr.aof seq 1 type i\n";
        let manifest = Manifest::parse(text).unwrap();
        assert_eq!(layout.next_base(&manifest).name, "a.3.base.rdb");
        assert_eq!(layout.next_increment(&manifest).name, "a.3.incr.aof");
    }

    #[test]
    fn damage_is_named_by_its_line() {
        for (text, fault) in [
            ("", "it lists no file"),
            ("file a seq 1 type b", "line 1 is cut short"),
            ("file ../a seq 1 type b\n", "line 1 names a path, not a file"),
            ("file a seq 1 type b\nfile b seq 2 type b\n", "line 2 names a second base"),
            ("file a seq 2 type i\nfile b seq 2 type i\n", "line 2 is out of order"),
            ("file a seq 1 type i\nfile a seq 2 type i\n", "line 2 names a file twice"),
            ("file a type i\n", "line 1 lacks a file, seq or type"),
        ] {
            assert_eq!(Manifest::parse(text.as_bytes()).unwrap_err(), fault);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn whatever_parses_is_written_back_with_the_same_meaning(
            text in r#"(file ("[a-c '\\]{0,3}"|[a-c"]{1,2}) seq -?[0-9] type [bih]\n){0,3}"#,
        ) {
            if let Ok(manifest) = Manifest::parse(text.as_bytes()) {
                prop_assert_eq!(Manifest::parse(manifest.to_text().as_bytes()), Ok(manifest));
            }
        }
    }
}
