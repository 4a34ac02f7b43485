//! The log's bytes: chunks of its own, and large strings that it shares with their keys.

use std::collections::VecDeque;
use std::ops::Range;

use slotwise_memory::{Charge, LARGE_STRING, Purpose};
use slotwise_store::Loan;
use slotwise_types::Offset;

pub const CHUNK: usize = 32 * 1024;
/// A shared string is released once this much of it, and at least half, is no longer needed.
const MOST_WASTE: usize = 1 << 20;
/// The rest of it is copied then, under the log's lock, and so may not be longer than this.
const LONGEST_COPY: usize = 4 << 20;

/// Some of the bytes of an append.
pub enum Part<'a> {
    Bytes(&'a [u8]),
    Shared(&'a Loan, Range<usize>),
}

enum Piece {
    Own(Vec<u8>),
    Shared(Loan, Range<usize>),
}

impl Piece {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Own(bytes) => bytes,
            Self::Shared(loan, range) => &loan[range.clone()],
        }
    }
}

pub struct Pieces {
    /// Each with the offset of its first byte.
    pieces: VecDeque<(Offset, Piece)>,
    end: Offset,
    /// For its own pieces. A shared one is data while a key has it, and retained after that.
    own: Charge,
    shared: usize,
}

impl Default for Pieces {
    fn default() -> Self {
        Self::starting_at(0)
    }
}

impl Pieces {
    pub fn starting_at(end: Offset) -> Self {
        Self { pieces: VecDeque::new(), end, own: Charge::new(Purpose::Log, 0), shared: 0 }
    }

    pub fn start(&self) -> Offset {
        self.pieces.front().map_or(self.end, |(start, _)| *start)
    }

    #[inline]
    pub fn end(&self) -> Offset {
        self.end
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.pieces.len()
    }

    pub fn memory_usage(&self) -> usize {
        self.own.bytes() + self.shared
    }

    #[inline]
    pub fn push(&mut self, part: Part) {
        match part {
            Part::Bytes(bytes) => self.copy(bytes),
            Part::Shared(loan, range) if range.len() < LARGE_STRING => self.copy(&loan[range]),
            Part::Shared(loan, range) => self.share(loan, range),
        }
    }

    fn copy(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            match self.pieces.back_mut() {
                Some((_, Piece::Own(chunk))) if chunk.len() < chunk.capacity() => {
                    let (fits, rest) =
                        bytes.split_at(bytes.len().min(chunk.capacity() - chunk.len()));
                    chunk.extend_from_slice(fits);
                    (self.end, bytes) = (self.end + fits.len() as u64, rest);
                }
                _ => {
                    self.own.set(self.own.bytes() + CHUNK);
                    self.pieces.push_back((self.end, Piece::Own(Vec::with_capacity(CHUNK))));
                }
            }
        }
    }

    #[cold]
    fn share(&mut self, loan: &Loan, range: Range<usize>) {
        if let Some((_, Piece::Own(chunk))) = self.pieces.back_mut() {
            let before = chunk.capacity();
            chunk.shrink_to_fit();
            self.own.set(self.own.bytes() - before + chunk.capacity());
        }
        let len = range.len();
        self.pieces.push_back((self.end, Piece::Shared(loan.clone(), range)));
        (self.end, self.shared) = (self.end + len as u64, self.shared + len);
    }

    /// The bytes from `offset`, which it holds, to the end of their piece.
    pub fn rest_of_piece(&self, offset: Offset) -> &[u8] {
        debug_assert!((self.start()..=self.end).contains(&offset), "a reader's bytes are kept");
        let following = self.pieces.partition_point(|(start, _)| *start <= offset);
        let piece = following.checked_sub(1).map(|index| &self.pieces[index]);
        piece.map_or(&[], |(start, piece)| &piece.bytes()[(offset - start) as usize..])
    }

    pub fn drop_before(&mut self, needed: Offset) {
        while let Some((start, piece)) = self.pieces.front_mut() {
            let (len, waste) = (piece.bytes().len(), needed.saturating_sub(*start) as usize);
            match piece {
                // The chunk that is being filled stays, so that a quiet log allocates nothing.
                Piece::Own(chunk) if waste < chunk.capacity() => return,
                Piece::Own(chunk) => {
                    let capacity = chunk.capacity();
                    self.pieces.pop_front();
                    self.own.set(self.own.bytes() - capacity);
                }
                Piece::Shared(..) if waste >= len => {
                    self.pieces.pop_front();
                    self.shared -= len;
                }
                Piece::Shared(..) => {
                    if waste >= MOST_WASTE.max(len / 2) && len - waste <= LONGEST_COPY {
                        self.own.set(self.own.bytes() + len - waste);
                        (*start, *piece) = (needed, Piece::Own(piece.bytes()[waste..].to_vec()));
                        self.shared -= len;
                    }
                    return;
                }
            }
        }
    }
}
