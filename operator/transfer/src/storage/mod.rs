//! S3, GCS, Azure or a folder, behind blocking calls.

mod download;
mod tee;
mod upload;

use std::fmt;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use jiff::Timestamp;
use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::runtime::Handle;
use url::Url;

pub use self::tee::Tee;
use crate::manifest;

/// A file or a folder in a store.
#[derive(Clone)]
pub struct StoreLocation {
    store: Arc<dyn ObjectStore>,
    path: Path,
    /// What goes before `path` to name it for the user.
    origin: String,
    runtime: Handle,
}

enum ParsedLocation {
    Local(std::path::PathBuf),
    Bucket(Url),
}

impl ParsedLocation {
    fn parse(text: &str) -> Result<Self> {
        ensure!(!text.is_empty(), "the location is empty");
        if !text.contains("://") {
            return Ok(Self::Local(text.into()));
        }
        let url = Url::parse(text).context("the location is not a valid URL")?;
        let has_extras = !url.username().is_empty()
            || url.password().or(url.query()).or(url.fragment()).is_some();
        ensure!(!has_extras, "a store's URL takes no credentials or options; use the environment");
        match url.scheme() {
            "file" => url.to_file_path().map(Self::Local).ok().context("write it as file:///path"),
            "s3" | "gs" | "az" if url.host_str().is_none() => bail!("the URL names no bucket"),
            "s3" | "gs" | "az" => {
                Path::from_url_path(url.path())?;
                Ok(Self::Bucket(url))
            }
            other => bail!("{other}:// is not a kind of store; use s3://, gs://, az:// or file://"),
        }
    }
}

impl StoreLocation {
    pub fn check(text: &str) -> Result<()> {
        ParsedLocation::parse(text).map(drop)
    }

    pub fn open(text: &str, runtime: Handle) -> Result<Self> {
        // For the HTTP client. This fails only if a provider is already installed.
        let _ = crate::crypto_provider().install_default();
        match ParsedLocation::parse(text)? {
            ParsedLocation::Local(path) => {
                let store = LocalFileSystem::new().with_fsync(true).with_automatic_cleanup(true);
                let path = Path::from_absolute_path(resolve(&path)?)?;
                Ok(Self { store: Arc::new(store), path, origin: String::new(), runtime })
            }
            ParsedLocation::Bucket(url) => {
                let origin = format!("{}://{}", url.scheme(), url.authority());
                let store: Arc<dyn ObjectStore> = match url.scheme() {
                    "s3" => Arc::new(AmazonS3Builder::from_env().with_url(&origin).build()?),
                    "gs" => {
                        Arc::new(GoogleCloudStorageBuilder::from_env().with_url(&origin).build()?)
                    }
                    _ => Arc::new(MicrosoftAzureBuilder::from_env().with_url(&origin).build()?),
                };
                Ok(Self { store, path: Path::from_url_path(url.path())?, origin, runtime })
            }
        }
    }

    pub fn join(&self, name: &str) -> Self {
        self.at(self.path.clone().join(name))
    }

    fn at(&self, path: Path) -> Self {
        Self { path, ..self.clone() }
    }

    pub fn name(&self) -> &str {
        self.path.filename().unwrap_or_default()
    }

    /// In a bucket only the extension decides, since some S3 servers fail a HEAD on a folder.
    pub fn is_file(&self) -> Result<bool> {
        let is_local = self.origin.is_empty();
        Ok(self.path.extension() == Some("rdb") || (is_local && self.size()?.is_some()))
    }

    /// `None` if there is no such file.
    pub fn size(&self) -> Result<Option<u64>> {
        match self.runtime.block_on(self.store.head(&self.path)) {
            Ok(meta) => Ok(Some(meta.size)),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(error).with_context(|| format!("cannot look for {self}")),
        }
    }

    pub fn write(&self, bytes: Vec<u8>) -> Result<()> {
        let outcome = self.runtime.block_on(self.store.put(&self.path, bytes.into()));
        outcome.map(drop).with_context(|| format!("cannot write {self}"))
    }

    pub fn delete(&self) -> Result<()> {
        match self.runtime.block_on(self.store.delete(&self.path)) {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(error).with_context(|| format!("cannot delete {self}")),
        }
    }

    /// A folder keeps an unfinished upload as `NAME#1`, which no listing shows.
    pub fn delete_unfinished_uploads(&self, is_own: impl Fn(&str) -> bool) -> Result<()> {
        if !self.origin.is_empty() {
            return Ok(());
        }
        let folder = LocalFileSystem::new().path_to_filesystem(&self.path)?;
        for file in std::fs::read_dir(folder).with_context(|| format!("cannot list {self}"))? {
            let path = file?.path();
            let staged = path.file_name().and_then(|name| name.to_str()?.split_once('#'));
            if staged.is_some_and(|(name, number)| is_own(name) && number.parse::<u64>().is_ok()) {
                std::fs::remove_file(&path)
                    .with_context(|| format!("cannot delete {}", path.display()))?;
            }
        }
        Ok(())
    }

    pub fn files(&self) -> Result<Vec<Self>> {
        Ok(self.list()?.objects.into_iter().map(|file| self.at(file.location)).collect())
    }

    /// The folders in here that are named like backups, complete or not, newest first.
    pub fn backups(&self) -> Result<Vec<(Timestamp, Self)>> {
        let dated = |path: Path| Some((manifest::time_of_folder(path.filename()?)?, self.at(path)));
        let mut backups: Vec<_> =
            self.list()?.common_prefixes.into_iter().filter_map(dated).collect();
        backups.sort_by_key(|(time, _)| std::cmp::Reverse(*time));
        Ok(backups)
    }

    fn list(&self) -> Result<object_store::ListResult> {
        let listing = self.runtime.block_on(self.store.list_with_delimiter(Some(&self.path)));
        listing.with_context(|| format!("cannot list {self}"))
    }
}

impl fmt::Display for StoreLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.origin, self.path)
    }
}

/// An absolute path with no `..` in it, to something that need not exist yet.
fn resolve(path: &std::path::Path) -> Result<std::path::PathBuf> {
    let path = std::path::absolute(path)?;
    for ancestor in path.ancestors() {
        if let Ok(real) = ancestor.canonicalize() {
            return Ok(real.join(path.strip_prefix(ancestor)?));
        }
    }
    Ok(path)
}
