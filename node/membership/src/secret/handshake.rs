//! Mutual challenge and response.
//!
//! ```text
//! dialer   -> greeting, nonce
//! acceptor -> nonce
//! dialer   -> count, one proof for each of its secrets
//! acceptor -> a proof with the first of those secrets that it knows
//! ```
//!
//! A proof covers both nonces, so a recording is useless, and names its side, so it cannot be
//! reflected. The dialer proves first: whoever connects without a secret learns only a random number.

use std::io;

use ring::hmac;
use slotwise_runtime::random;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::{BusSecret, BusSecrets, MAX_SECRETS, Opener, Sealer};

/// Redis reads eight bytes and hangs up at once on any signature but its own.
const GREETING: &[u8; 8] = b"SWsecrt1";

type Nonce = [u8; 32];
type Proof = [u8; 32];

const DIALER_PROOF: &[u8] = b"dialer proof";
const ACCEPTOR_PROOF: &[u8] = b"acceptor proof";
const DIALER_KEY: &[u8] = b"dialer key";
const ACCEPTOR_KEY: &[u8] = b"acceptor key";

pub struct SessionKeys {
    /// Kept so that the link can be closed when this secret is withdrawn.
    pub secret: BusSecret,
    pub sealer: Sealer,
    pub opener: Opener,
}

#[derive(Debug, thiserror::Error)]
pub enum HandshakeError {
    #[error("it does not use a cluster secret")]
    NoSecret,
    #[error("it does not know this cluster's secret")]
    WrongSecret,
    #[error("it hung up during the proof of the cluster secret ({0})")]
    Io(#[from] io::Error),
}

struct Transcript {
    dialer: Nonce,
    acceptor: Nonce,
}

impl Transcript {
    fn message(&self, purpose: &[u8]) -> Vec<u8> {
        [GREETING.as_slice(), &self.dialer, &self.acceptor, purpose].concat()
    }

    fn derive(&self, secret: &BusSecret, purpose: &[u8]) -> hmac::Tag {
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &secret.0), &self.message(purpose))
    }

    fn proves(&self, secret: &BusSecret, purpose: &[u8], proof: &Proof) -> bool {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &secret.0);
        hmac::verify(&key, &self.message(purpose), proof).is_ok()
    }

    fn session(
        &self,
        secret: &BusSecret,
        sending: &[u8],
        receiving: &[u8],
    ) -> io::Result<SessionKeys> {
        Ok(SessionKeys {
            secret: secret.clone(),
            sealer: Sealer::new(self.derive(secret, sending).as_ref())?,
            opener: Opener::new(self.derive(secret, receiving).as_ref())?,
        })
    }
}

pub async fn dial(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    secrets: &BusSecrets,
) -> Result<SessionKeys, HandshakeError> {
    let dialer: Nonce = random::bytes()?;
    send(stream, &[GREETING.as_slice(), &dialer].concat()).await?;
    let transcript = Transcript { dialer, acceptor: receive(stream).await? };

    let mut proofs = vec![secrets.0.len() as u8];
    for secret in &secrets.0 {
        proofs.extend_from_slice(transcript.derive(secret, DIALER_PROOF).as_ref());
    }
    send(stream, &proofs).await?;

    let proof = receive(stream).await?;
    let secret = secrets.0.iter().find(|secret| transcript.proves(secret, ACCEPTOR_PROOF, &proof));
    Ok(transcript.session(secret.ok_or(HandshakeError::WrongSecret)?, DIALER_KEY, ACCEPTOR_KEY)?)
}

pub async fn accept(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    secrets: &BusSecrets,
) -> Result<SessionKeys, HandshakeError> {
    if &receive(stream).await? != GREETING {
        return Err(HandshakeError::NoSecret);
    }
    let transcript = Transcript { dialer: receive(stream).await?, acceptor: random::bytes()? };
    send(stream, &transcript.acceptor).await?;

    let count = usize::from(stream.read_u8().await?);
    let mut shared = None;
    for _ in 0..count.min(MAX_SECRETS) {
        let proof = receive(stream).await?;
        let known = secrets.0.iter().find(|secret| transcript.proves(secret, DIALER_PROOF, &proof));
        shared = shared.or(known);
    }
    let secret = shared.ok_or(HandshakeError::WrongSecret)?;
    send(stream, transcript.derive(secret, ACCEPTOR_PROOF).as_ref()).await?;
    Ok(transcript.session(secret, ACCEPTOR_KEY, DIALER_KEY)?)
}

async fn send(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}

async fn receive<const N: usize>(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    stream.read_exact(&mut bytes).await?;
    Ok(bytes)
}
