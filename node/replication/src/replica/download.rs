//! Carries a snapshot from the master's link to the thread that reads it.

use std::io::{self, BufRead, Read};

use slotwise_engine::stats::Counter;
use slotwise_memory::{Charge, Purpose};
use slotwise_net::{PeerConnection, PeerError};
use slotwise_runtime::sync::{blocking_recv, mpsc};

use crate::replication::Replication;

const MARK_LENGTH: usize = 40;
const CHUNKS_IN_MEMORY: usize = 8;

pub(super) type Chunk = (Vec<u8>, Charge);

pub(super) fn channel() -> (mpsc::Sender<Chunk>, SnapshotReader) {
    let (sender, chunks) = mpsc::channel(CHUNKS_IN_MEMORY);
    let charge = Charge::new(Purpose::Copies, 0);
    (sender, SnapshotReader { chunks, chunk: io::Cursor::default(), charge })
}

pub(super) enum SnapshotEnd {
    After(u64),
    /// The snapshot is followed by this mark, and then by nothing until it is acknowledged.
    AtMark {
        mark: Vec<u8>,
        tail: Vec<u8>,
    },
}

impl SnapshotEnd {
    pub fn parse(line: &[u8]) -> Result<Self, PeerError> {
        let length =
            |digits| Some(Self::After(slotwise_resp::parse_integer(digits)?.try_into().ok()?));
        let end = match line {
            [b'-', refusal @ ..] => {
                return Err(PeerError::Refused(String::from_utf8_lossy(refusal).into()));
            }
            [b'$', b'E', b'O', b'F', b':', mark @ ..] if mark.len() == MARK_LENGTH => {
                Some(Self::AtMark { mark: mark.to_vec(), tail: Vec::new() })
            }
            [b'$', digits @ ..] => length(digits),
            _ => None,
        };
        end.ok_or_else(|| PeerError::Protocol("a snapshot was expected".into()))
    }

    /// Takes the snapshot's bytes from `input`, and says whether they were its last.
    fn take(&mut self, input: &mut Vec<u8>) -> (Vec<u8>, bool) {
        match self {
            Self::After(left) => {
                let rest = input.split_off((*left).min(input.len() as u64) as usize);
                *left -= input.len() as u64;
                (std::mem::replace(input, rest), *left == 0)
            }
            Self::AtMark { mark, tail } => {
                tail.extend_from_slice(&input[input.len().saturating_sub(MARK_LENGTH)..]);
                tail.drain(..tail.len().saturating_sub(MARK_LENGTH));
                (std::mem::take(input), tail == mark)
            }
        }
    }
}

pub(super) async fn download(
    replication: &Replication,
    link: &mut PeerConnection,
    mut end: SnapshotEnd,
    chunks: mpsc::Sender<Chunk>,
) -> Result<(), PeerError> {
    let mut received = 0;
    loop {
        let (chunk, is_last) = end.take(&mut link.input);
        received += chunk.len() as u64;
        replication
            .engine
            .stats
            .background()
            .add(Counter::ReplicationInputBytes, chunk.len() as u64);
        replication.update_link(|link, now| link.syncing(received, now));
        let charge = Charge::new(Purpose::Copies, chunk.capacity());
        // A reader that has left has failed, and will say why.
        if chunks.send((chunk, charge)).await.is_err() || is_last {
            return Ok(());
        }
        link.receive().await?;
    }
}

/// The snapshot as the loading thread reads it.
pub(super) struct SnapshotReader {
    chunks: mpsc::Receiver<Chunk>,
    chunk: io::Cursor<Vec<u8>>,
    charge: Charge,
}

impl SnapshotReader {
    /// The next `length` bytes or more, unless the snapshot ends first. They stay unread.
    pub fn peek(&mut self, length: usize) -> io::Result<&[u8]> {
        while self.chunk.fill_buf()?.len() < length
            && let Some((next, _charge)) = blocking_recv(&mut self.chunks)
        {
            self.chunk.get_mut().extend(next);
            self.charge.set(self.chunk.get_ref().capacity());
        }
        self.chunk.fill_buf()
    }

    /// Reads up to the EOF mark, since the download takes a closed channel for a failed load.
    pub fn finish(mut self) {
        while blocking_recv(&mut self.chunks).is_some() {}
    }
}

impl BufRead for SnapshotReader {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.chunk.fill_buf()?.is_empty()
            && let Some((next, charge)) = blocking_recv(&mut self.chunks)
        {
            (self.chunk, self.charge) = (io::Cursor::new(next), charge);
        }
        self.chunk.fill_buf()
    }

    fn consume(&mut self, amount: usize) {
        self.chunk.consume(amount);
    }
}

impl Read for SnapshotReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?;
        self.chunk.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mark_is_found_however_the_reads_split_it() {
        let mark = "0123456789".repeat(4);
        let sent = format!("snapshot{mark}").into_bytes();
        for size in 1..=sent.len() {
            let mut end = SnapshotEnd::parse(format!("$EOF:{mark}").as_bytes()).unwrap();
            let ends: Vec<_> =
                sent.chunks(size).map(|read| end.take(&mut read.to_vec()).1).collect();
            assert_eq!(ends.iter().position(|&is_last| is_last), Some(ends.len() - 1));
        }
    }

    #[test]
    fn what_follows_a_counted_snapshot_is_left_for_the_stream() {
        let mut input = b"snapshot*1".to_vec();
        assert_eq!(
            SnapshotEnd::parse(b"$8").unwrap().take(&mut input),
            (b"snapshot".to_vec(), true)
        );
        assert_eq!(input, b"*1");
    }
}
