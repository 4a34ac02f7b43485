use std::io::{self, BufRead, Read, Write};

use ring::digest::{Context, SHA256};

/// Hashes and copies exactly the bytes that its reader consumes.
pub struct Tee<R, W> {
    source: R,
    copy: W,
    hash: Context,
    copy_error: Option<io::Error>,
}

impl<R: BufRead, W: Write> Tee<R, W> {
    pub fn new(source: R, copy: W) -> Self {
        Self { source, copy, hash: Context::new(&SHA256), copy_error: None }
    }

    /// The SHA-256 in hex, or why the copy is incomplete.
    pub fn finish(self) -> io::Result<String> {
        self.copy_error.map_or_else(|| Ok(hex::encode(self.hash.finish())), Err)
    }
}

impl<R: BufRead, W: Write> BufRead for Tee<R, W> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        match self.copy_error {
            Some(_) => Err(io::Error::other("the copy failed")),
            None => self.source.fill_buf(),
        }
    }

    fn consume(&mut self, amount: usize) {
        if amount > 0 && self.copy_error.is_none() {
            let outcome = self.source.fill_buf().and_then(|buffer| {
                self.hash.update(&buffer[..amount]);
                self.copy.write_all(&buffer[..amount])
            });
            self.copy_error = outcome.err();
        }
        self.source.consume(amount);
    }
}

impl<R: BufRead, W: Write> Read for Tee<R, W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(buffer)?;
        self.consume(length);
        Ok(length)
    }
}
