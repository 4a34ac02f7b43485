//! `cluster-secret-file`: who may use the bus.
//!
//! The two ends of a link prove to each other that they share a secret (`handshake`), and seal all
//! that follows with keys derived from it (`records`). Proof alone would not do: whoever inherits a
//! pod's address could relay two members' handshakes and then read or write the link.

mod handshake;
mod records;

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use slotwise_runtime::fs::File;

pub use handshake::{HandshakeError, accept, dial};
pub use records::{Opener, Sealer};

/// A rotation needs two; the rest is slack for one that was interrupted.
const MAX_SECRETS: usize = 4;
/// A recorded handshake allows offline guessing, so a secret must not be a word.
const MIN_SECRET_LEN: usize = 16;
const MAX_FILE_LEN: u64 = 16 * 1024;

#[derive(Clone, PartialEq, Eq)]
pub struct BusSecret(Vec<u8>);

/// The secrets that this node offers and accepts: at least one.
#[derive(Clone, PartialEq, Eq)]
pub struct BusSecrets(Vec<BusSecret>);

#[derive(Debug, thiserror::Error)]
#[error("cluster-secret-file {}: {problem}", path.display())]
pub struct SecretFileError {
    path: PathBuf,
    problem: Problem,
}

#[derive(Debug, thiserror::Error)]
enum Problem {
    #[error("{0}")]
    Unreadable(#[from] io::Error),
    #[error("it is longer than {MAX_FILE_LEN} bytes")]
    TooLong,
    #[error("it must hold 1 to {MAX_SECRETS} secrets, one on each line, but holds {0}")]
    Count(usize),
    #[error("each secret must have at least {MIN_SECRET_LEN} characters")]
    TooShort,
}

impl BusSecrets {
    pub fn read(path: &Path) -> Result<Self, SecretFileError> {
        let read = || {
            let mut text = Vec::new();
            File::open(path)?.take(MAX_FILE_LEN + 1).read_to_end(&mut text)?;
            Self::parse(&text)
        };
        read().map_err(|problem| SecretFileError { path: path.to_owned(), problem })
    }

    fn parse(text: &[u8]) -> Result<Self, Problem> {
        if text.len() as u64 > MAX_FILE_LEN {
            return Err(Problem::TooLong);
        }
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
        let secrets: Vec<_> = text
            .split(|&byte| byte == b'\n')
            .map(<[u8]>::trim_ascii)
            .filter(|line| !line.is_empty())
            .map(|line| BusSecret(line.to_vec()))
            .collect();
        if !(1..=MAX_SECRETS).contains(&secrets.len()) {
            return Err(Problem::Count(secrets.len()));
        }
        if secrets.iter().any(|secret| secret.0.len() < MIN_SECRET_LEN) {
            return Err(Problem::TooShort);
        }
        Ok(Self(secrets))
    }

    pub fn contains(&self, secret: &BusSecret) -> bool {
        self.0.contains(secret)
    }
}

#[cfg(test)]
mod tests;
