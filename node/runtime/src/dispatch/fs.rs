//! Files, folders and volumes.

use std::fs::{Permissions, TryLockError};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::Either::{self, Real, Simulated};
use super::either;
use crate::sim::{self, file};
use crate::system::fs as system;
pub use crate::system::fs::Space;

pub struct File(Either<system::File, file::File>);

pub struct Metadata(Either<system::Metadata, file::Metadata>);

pub struct OpenOptions {
    real: system::OpenOptions,
    simulated: file::Access,
}

macro_rules! options {
    ($($name:ident),*) => {$(
        pub fn $name(&mut self, on: bool) -> &mut Self {
            self.real.$name(on);
            self.simulated.$name = on;
            self
        }
    )*};
}

impl OpenOptions {
    options!(read, write, append, create, truncate);

    pub fn open(&self, path: impl AsRef<Path>) -> io::Result<File> {
        Ok(File(match sim::is_active() {
            true => Simulated(file::File::open(path.as_ref(), self.simulated)?),
            false => Real(self.real.open(path)?),
        }))
    }
}

/// A simulated disk has no permissions.
impl OpenOptionsExt for OpenOptions {
    fn mode(&mut self, mode: u32) -> &mut Self {
        self.real.mode(mode);
        self
    }

    fn custom_flags(&mut self, flags: i32) -> &mut Self {
        assert!(!sim::is_active(), "custom flags are not simulated");
        self.real.custom_flags(flags);
        self
    }
}

impl File {
    pub fn options() -> OpenOptions {
        OpenOptions { real: system::OpenOptions::new(), simulated: file::Access::default() }
    }

    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::options().read(true).open(path)
    }

    pub fn create(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::options().write(true).create(true).truncate(true).open(path)
    }

    pub fn sync_all(&self) -> io::Result<()> {
        either!(&self.0, file => file.sync_all())
    }

    pub fn sync_data(&self) -> io::Result<()> {
        match &self.0 {
            Real(real) => real.sync_data(),
            Simulated(simulated) => simulated.sync_all(),
        }
    }

    pub fn set_len(&self, length: u64) -> io::Result<()> {
        either!(&self.0, file => file.set_len(length))
    }

    pub fn try_lock(&self) -> Result<(), TryLockError> {
        either!(&self.0, file => file.try_lock())
    }

    pub fn set_permissions(&self, permissions: Permissions) -> io::Result<()> {
        if let Real(real) = &self.0 { real.set_permissions(permissions) } else { Ok(()) }
    }

    pub fn metadata(&self) -> io::Result<Metadata> {
        Ok(Metadata(match &self.0 {
            Real(real) => Real(real.metadata()?),
            Simulated(simulated) => Simulated(simulated.metadata()),
        }))
    }
}

impl FileExt for File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        either!(&self.0, file => file.read_at(buffer, offset))
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        either!(&self.0, file => file.write_at(bytes, offset))
    }
}

macro_rules! streams {
    ($file:ty) => {
        impl Read for $file {
            fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
                either!(&self.0, file => (&*file).read(buffer))
            }
        }

        impl Write for $file {
            fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
                either!(&self.0, file => (&*file).write(bytes))
            }

            fn flush(&mut self) -> io::Result<()> {
                Ok(())
            }
        }

        impl Seek for $file {
            fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
                either!(&self.0, file => (&*file).seek(to))
            }
        }
    };
}

streams!(File);
streams!(&File);

impl Metadata {
    #[allow(clippy::len_without_is_empty, reason = "std's has none")]
    pub fn len(&self) -> u64 {
        match &self.0 {
            Real(real) => real.len(),
            Simulated(simulated) => simulated.length,
        }
    }

    pub fn is_dir(&self) -> bool {
        match &self.0 {
            Real(real) => real.is_dir(),
            Simulated(simulated) => simulated.is_folder,
        }
    }

    pub fn permissions(&self) -> Permissions {
        if let Real(real) = &self.0 { real.permissions() } else { Permissions::from_mode(0o600) }
    }
}

pub fn inode(metadata: &Metadata) -> u64 {
    match &metadata.0 {
        Real(real) => system::inode(real),
        Simulated(simulated) => simulated.inode as u64,
    }
}

/// What the file takes of its volume.
pub fn allocated(metadata: &Metadata) -> u64 {
    if let Real(real) = &metadata.0 { system::allocated(real) } else { metadata.len() }
}

pub fn metadata(path: impl AsRef<Path>) -> io::Result<Metadata> {
    Ok(Metadata(match sim::is_active() {
        true => Simulated(file::metadata(path.as_ref())?),
        false => Real(system::metadata(path)?),
    }))
}

pub fn exists(path: impl AsRef<Path>) -> bool {
    metadata(path).is_ok()
}

pub fn is_dir(path: impl AsRef<Path>) -> bool {
    metadata(path).is_ok_and(|metadata| metadata.is_dir())
}

pub fn is_file(path: impl AsRef<Path>) -> bool {
    metadata(path).is_ok_and(|metadata| match metadata.0 {
        Real(real) => real.is_file(),
        Simulated(simulated) => !simulated.is_folder,
    })
}

pub fn canonicalize(path: impl AsRef<Path>) -> io::Result<PathBuf> {
    match sim::is_active() {
        true => metadata(&path).map(|_| file::absolute(path.as_ref())),
        false => system::canonicalize(path),
    }
}

pub fn read(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    if !sim::is_active() {
        return system::read(path);
    }
    let mut contents = Vec::new();
    File::open(path)?.read_to_end(&mut contents).map(|_| contents)
}

pub fn read_to_string(path: impl AsRef<Path>) -> io::Result<String> {
    if sim::is_active() {
        io::read_to_string(File::open(path)?)
    } else {
        system::read_to_string(path)
    }
}

pub fn write(path: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> io::Result<()> {
    match sim::is_active() {
        true => File::create(path)?.write_all(contents.as_ref()),
        false => system::write(path, contents),
    }
}

pub fn create_dir(path: impl AsRef<Path>) -> io::Result<()> {
    if sim::is_active() { file::create_dir(path.as_ref()) } else { system::create_dir(path) }
}

pub fn remove_file(path: impl AsRef<Path>) -> io::Result<()> {
    if sim::is_active() { file::remove_file(path.as_ref()) } else { system::remove_file(path) }
}

pub fn rename(from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
    match sim::is_active() {
        true => file::rename(from.as_ref(), to.as_ref()),
        false => system::rename(from, to),
    }
}

/// The paths of a folder's entries, in no order.
pub fn list(folder: &Path) -> io::Result<Vec<PathBuf>> {
    if sim::is_active() { file::list(folder) } else { system::list(folder) }
}

/// Two files trade names, in one step.
pub fn exchange(first: &Path, second: &Path) -> io::Result<()> {
    if sim::is_active() { file::exchange(first, second) } else { system::exchange(first, second) }
}

/// A file without a name, which goes when it is closed.
pub fn tempfile_in(folder: &Path) -> io::Result<File> {
    Ok(File(match sim::is_active() {
        true => Simulated(file::File::nameless(folder)?),
        false => Real(system::tempfile_in(folder)?),
    }))
}

pub fn space(path: &Path) -> io::Result<Space> {
    if sim::is_active() { file::space(path) } else { system::space(path) }
}

/// Sets blocks aside for the file's first `bytes`, where the file system can and has them.
pub fn reserve(file: &File, bytes: u64) {
    match &file.0 {
        Real(real) => system::reserve(real, bytes),
        Simulated(simulated) => simulated.reserve(bytes),
    }
}

/// Drops the file's clean pages from the cache, and starts writing the others out.
pub fn release_cache(file: &File) {
    if let Real(real) = &file.0 {
        system::release_cache(real);
    }
}

/// Gives the space of a range back, and says whether the file system could. A simulated one cannot.
pub fn punch_hole(file: &File, offset: u64, length: u64) -> bool {
    matches!(&file.0, Real(real) if system::punch_hole(real, offset, length))
}
