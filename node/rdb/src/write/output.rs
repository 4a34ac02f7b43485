//! Lengths and strings, gathered into large writes.

use std::io::{self, Write};

use crc_fast::Digest;

use crate::format::{self, prefix};
use crate::lzf::Compressor;
use crate::packed::canonical_integer;

const BLOCK_SIZE: usize = 128 * 1024;
const SHORTEST_COMPRESSED: usize = 21;
const LONGEST_INT_32: usize = "-2147483648".len();

pub struct RdbOutput<W> {
    blocks: Blocks<W>,
    compressor: Option<Compressor>,
}

struct Blocks<W> {
    sink: W,
    buffer: Vec<u8>,
    checksum: Digest,
}

impl<W: Write> Blocks<W> {
    #[inline]
    fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.buffer.len() + bytes.len() > BLOCK_SIZE {
            self.drain()?;
            if bytes.len() > BLOCK_SIZE {
                // A sink may copy whatever it is given.
                self.checksum.update(bytes);
                return bytes.chunks(BLOCK_SIZE).try_for_each(|block| self.sink.write_all(block));
            }
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    #[inline]
    fn length(&mut self, length: u64) -> io::Result<()> {
        match length {
            0..0x40 => self.put(&[length as u8]),
            0x40..0x4000 => self.put(&[prefix::LENGTH_14 | (length >> 8) as u8, length as u8]),
            0x4000..=0xffff_ffff => {
                self.put(&[prefix::LENGTH_32])?;
                self.put(&(length as u32).to_be_bytes())
            }
            _ => {
                self.put(&[prefix::LENGTH_64])?;
                self.put(&length.to_be_bytes())
            }
        }
    }

    fn drain(&mut self) -> io::Result<()> {
        self.checksum.update(&self.buffer);
        self.sink.write_all(&self.buffer)?;
        self.buffer.clear();
        Ok(())
    }
}

impl<W: Write> RdbOutput<W> {
    pub fn new(sink: W, compress: bool) -> Self {
        let blocks = Blocks { sink, buffer: Vec::new(), checksum: format::new_checksum() };
        Self { blocks, compressor: compress.then(Compressor::default) }
    }

    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.blocks.put(bytes)
    }

    #[inline]
    pub fn length(&mut self, length: u64) -> io::Result<()> {
        self.blocks.length(length)
    }

    pub fn string(&mut self, text: &[u8]) -> io::Result<()> {
        if text.len() > BLOCK_SIZE {
            return self.long_string(&[text]);
        }
        let blocks = &mut self.blocks;
        if text.len() <= LONGEST_INT_32
            && let Some(number) = canonical_integer(text)
            && let Ok(number) = i32::try_from(number)
        {
            let [a, b, c, d] = number.to_le_bytes();
            return match number {
                -0x80..=0x7f => blocks.put(&[prefix::INT_8, a]),
                -0x8000..=0x7fff => blocks.put(&[prefix::INT_16, a, b]),
                _ => blocks.put(&[prefix::INT_32, a, b, c, d]),
            };
        }
        if text.len() >= SHORTEST_COMPRESSED
            && let Some(compressor) = &mut self.compressor
            && let Some(compressed) = compressor.compress(text)
        {
            blocks.put(&[prefix::LZF])?;
            blocks.length(compressed.len() as u64)?;
            blocks.length(text.len() as u64)?;
            return blocks.put(compressed);
        }
        blocks.length(text.len() as u64)?;
        blocks.put(text)
    }

    /// One string, made of `parts`. Its compressed length comes first, so it is compressed twice
    /// rather than held a second time.
    pub fn long_string(&mut self, parts: &[&[u8]]) -> io::Result<()> {
        let blocks = &mut self.blocks;
        let length: usize = parts.iter().map(|part| part.len()).sum();
        let pieces = || parts.iter().flat_map(|part| part.chunks(BLOCK_SIZE));
        if let Some(compressor) = &mut self.compressor {
            let stored: usize = pieces().map(|piece| compressor.compress_piece(piece).len()).sum();
            if stored < length {
                blocks.put(&[prefix::LZF])?;
                blocks.length(stored as u64)?;
                blocks.length(length as u64)?;
                return pieces().try_for_each(|piece| blocks.put(compressor.compress_piece(piece)));
            }
        }
        blocks.length(length as u64)?;
        pieces().try_for_each(|piece| blocks.put(piece))
    }

    pub fn finish(mut self, with_checksum: bool) -> io::Result<W> {
        self.blocks.drain()?;
        let Blocks { mut sink, checksum, .. } = self.blocks;
        let checksum = if with_checksum { checksum.finalize() } else { 0 };
        sink.write_all(&checksum.to_le_bytes())?;
        sink.flush()?;
        Ok(sink)
    }
}
