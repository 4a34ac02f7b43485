//! A local cluster's folder: a subfolder for each member, and the little that is kept beside them.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use ring::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};
use slotwise_plan::{Facts, MemberId};

use super::manifest::ClusterManifest;

const STATE: &str = "state.json";
pub const PASSWORD: &str = "password";
pub const BUS_SECRET: &str = "bus-secret";

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct SavedState {
    pub facts: Facts,
    /// From the first port, so that each member is found in the same place after a restart.
    pub port_offsets: BTreeMap<MemberId, u16>,
    ephemeral: bool,
}

pub struct DataDir {
    folder: PathBuf,
    pub state: SavedState,
    _lock: File,
}

impl DataDir {
    pub fn open(parent: &Path, manifest: &ClusterManifest) -> anyhow::Result<Self> {
        let folder = std::path::absolute(parent.join(&manifest.name))?;
        let shown = folder.display().to_string();
        let lock = fs::create_dir_all(&folder)
            .and_then(|()| File::create(folder.join("lock")))
            .with_context(|| format!("cannot write in {shown}; choose another --dir"))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                bail!("{shown} is in use by another run; stop it or choose another --dir")
            }
            Err(TryLockError::Error(error)) => bail!("cannot lock {shown}: {error}"),
        }
        let state = match fs::read(folder.join(STATE)) {
            Ok(bytes) => serde_json::from_slice(&bytes).with_context(|| {
                format!("{shown}/{STATE} is damaged; delete it, and it is rebuilt from the nodes")
            })?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => SavedState::default(),
            Err(error) => bail!("cannot read {shown}/{STATE}: {error}"),
        };
        let mut data_dir = Self { folder, state, _lock: lock };
        if data_dir.state.ephemeral {
            data_dir.clear()?;
        }
        ensure!(
            !manifest.desired.ephemeral || data_dir.members()?.is_empty(),
            "spec.storage.ephemeral: {shown} holds data that this would discard; delete it or \
             choose another --dir"
        );
        data_dir.state.ephemeral = manifest.desired.ephemeral;
        data_dir.save()?;
        Ok(data_dir)
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn folder_of(&self, member: MemberId) -> PathBuf {
        self.folder.join(member.to_string())
    }

    /// Those that have a folder.
    pub fn members(&self) -> io::Result<Vec<MemberId>> {
        let mut members = Vec::new();
        for entry in fs::read_dir(&self.folder)? {
            let name = entry?.file_name();
            let member = name.to_str().and_then(|name| name.parse().ok());
            members.extend(member.filter(|member| self.folder_of(*member).is_dir()));
        }
        members.sort();
        Ok(members)
    }

    pub fn remove(&self, member: MemberId) -> io::Result<()> {
        match fs::remove_dir_all(self.folder_of(member)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }

    /// Ends an ephemeral cluster.
    pub fn clear(&mut self) -> anyhow::Result<()> {
        self.members()?.into_iter().try_for_each(|member| self.remove(member))?;
        self.state = SavedState::default();
        self.save()
    }

    pub fn save(&self) -> anyhow::Result<()> {
        self.write(STATE, &serde_json::to_vec_pretty(&self.state)?)
    }

    /// Replaces a file in one step. Only its owner can read it, since some hold secrets.
    pub fn write(&self, name: &str, content: &[u8]) -> anyhow::Result<()> {
        let (path, draft) = (self.folder.join(name), self.folder.join(format!("{name}.new")));
        let replace = || {
            let mut file =
                File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            file.write_all(content)?;
            file.sync_all()?;
            fs::rename(&draft, &path)?;
            File::open(&self.folder)?.sync_all()
        };
        replace().with_context(|| format!("cannot write {}", path.display()))
    }

    /// The secret in that file, which is generated the first time.
    pub fn secret(&self, name: &str) -> anyhow::Result<String> {
        let kept = fs::read_to_string(self.folder.join(name)).unwrap_or_default();
        if !kept.trim().is_empty() {
            return Ok(kept.trim().to_owned());
        }
        let mut bytes = [0; 24];
        SystemRandom::new().fill(&mut bytes).ok().context("the system gave no random bytes")?;
        let secret = hex::encode(bytes);
        self.write(name, secret.as_bytes())?;
        Ok(secret)
    }
}
