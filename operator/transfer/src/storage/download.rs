use std::io::{self, BufRead, Read};

use anyhow::{Context, Result};
use bytes::{Buf, Bytes};
use object_store::ObjectStoreExt;

use super::StoreLocation;

/// Each piece is a request of its own, which is retried on its own and cannot time out while a
/// slow reader works through it.
const PIECE_SIZE: u64 = 8 * 1024 * 1024;

pub struct Download {
    file: StoreLocation,
    size: u64,
    fetched: u64,
    piece: Bytes,
}

impl StoreLocation {
    pub fn download(&self) -> Result<Download> {
        let size = self.size()?.with_context(|| format!("{self} is missing"))?;
        Ok(Download { file: self.clone(), size, fetched: 0, piece: Bytes::new() })
    }
}

impl Download {
    pub fn size(&self) -> u64 {
        self.size
    }
}

impl BufRead for Download {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.piece.is_empty() && self.fetched < self.size {
            let StoreLocation { store, path, runtime, .. } = &self.file;
            let range = self.fetched..self.size.min(self.fetched + PIECE_SIZE);
            self.piece = runtime.block_on(store.get_range(path, range))?;
            self.fetched += self.piece.len() as u64;
        }
        Ok(&self.piece)
    }

    fn consume(&mut self, amount: usize) {
        self.piece.advance(amount);
    }
}

impl Read for Download {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(buffer)?;
        self.consume(length);
        Ok(length)
    }
}
