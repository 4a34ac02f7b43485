//! The sealed byte stream of a link: records of a 16-bit length, ciphertext and a tag.
//!
//! Each direction of each link has a key of its own, and the nonce counts records, so a record that
//! is altered, repeated, dropped or reordered does not open.

use std::io;

use bytes::{Buf, BytesMut};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, MAX_TAG_LEN, Nonce, UnboundKey};

const MAX_PLAINTEXT_LEN: usize = 16 * 1024;

struct Direction {
    key: LessSafeKey,
    records: u64,
}

impl Direction {
    fn new(key: &[u8]) -> io::Result<Self> {
        let key = UnboundKey::new(&CHACHA20_POLY1305, key)
            .map_err(|_| io::Error::other("a link key has the wrong length"))?;
        Ok(Self { key: LessSafeKey::new(key), records: 0 })
    }

    fn next_nonce(&mut self) -> Nonce {
        let mut nonce = [0; 12];
        nonce[4..].copy_from_slice(&self.records.to_be_bytes());
        self.records += 1;
        Nonce::assume_unique_for_key(nonce)
    }
}

pub struct Sealer(Direction);

impl Sealer {
    pub(super) fn new(key: &[u8]) -> io::Result<Self> {
        Direction::new(key).map(Self)
    }

    pub fn seal(&mut self, plain: &[u8], sealed: &mut Vec<u8>) -> io::Result<()> {
        for piece in plain.chunks(MAX_PLAINTEXT_LEN) {
            sealed.extend_from_slice(&((piece.len() + MAX_TAG_LEN) as u16).to_be_bytes());
            let start = sealed.len();
            sealed.extend_from_slice(piece);
            let nonce = self.0.next_nonce();
            let tag = (self.0.key)
                .seal_in_place_separate_tag(nonce, Aad::empty(), &mut sealed[start..])
                .map_err(|_| io::Error::other("a record could not be sealed"))?;
            sealed.extend_from_slice(tag.as_ref());
        }
        Ok(())
    }
}

pub struct Opener(Direction);

impl Opener {
    pub(super) fn new(key: &[u8]) -> io::Result<Self> {
        Direction::new(key).map(Self)
    }

    /// Consumes the complete records of `sealed`.
    pub fn open(&mut self, sealed: &mut BytesMut, plain: &mut BytesMut) -> io::Result<()> {
        while let Some((len, rest)) = sealed.split_first_chunk_mut() {
            let len = usize::from(u16::from_be_bytes(*len));
            let Some(record) = rest.get_mut(..len) else { break };
            let nonce = self.0.next_nonce();
            let opened = self.0.key.open_in_place(nonce, Aad::empty(), record).map_err(|_| {
                io::Error::new(io::ErrorKind::InvalidData, "a record was altered on its way")
            })?;
            plain.extend_from_slice(opened);
            sealed.advance(size_of::<u16>() + len);
        }
        Ok(())
    }
}
