//! Records that wait to be sent, in chunks that are freed one by one.

use std::collections::VecDeque;

use slotwise_memory::{Charge, Purpose};

const CHUNK: usize = 64 * 1024;

#[derive(Default)]
pub struct RecordQueue {
    chunks: VecDeque<RecordChunk>,
    bytes: usize,
}

pub struct RecordChunk {
    pub bytes: Vec<u8>,
    /// False if its last record goes on in the next chunk, so that nothing may come between them.
    pub ends_record: bool,
    charge: Charge,
}

impl RecordQueue {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn push(&mut self, bytes: &[u8], ends_record: bool) {
        debug_assert!(!bytes.is_empty(), "a record has no empty part");
        self.bytes += bytes.len();
        match self.chunks.back_mut() {
            Some(last) if last.bytes.len() + bytes.len() <= CHUNK => {
                if last.bytes.capacity() < last.bytes.len() + bytes.len() {
                    last.bytes.reserve_exact(CHUNK - last.bytes.len());
                    last.charge.set(last.bytes.capacity());
                }
                last.bytes.extend_from_slice(bytes);
                last.ends_record = ends_record;
            }
            last => {
                // It will get no more, and `bytes` should tell what the queue costs.
                if let Some(last) = last {
                    last.shrink();
                }
                let charge = Charge::new(Purpose::Migration, bytes.len());
                self.chunks.push_back(RecordChunk { bytes: bytes.to_vec(), ends_record, charge });
            }
        }
    }

    pub fn pop(&mut self) -> Option<RecordChunk> {
        self.chunks.pop_front().inspect(|chunk| self.bytes -= chunk.bytes.len())
    }

    /// Takes over records of another slot, whose order among these does not matter. A record that
    /// has not ended stays last, whichever queue has it.
    pub fn absorb(&mut self, mut other: Self) {
        self.bytes += other.bytes;
        let Some(last) = other.chunks.back_mut() else { return };
        last.shrink();
        if last.ends_record {
            other.chunks.into_iter().rev().for_each(|chunk| self.chunks.push_front(chunk));
        } else {
            debug_assert!(self.chunks.back().is_none_or(|chunk| chunk.ends_record));
            self.chunks.append(&mut other.chunks);
        }
    }
}

impl RecordChunk {
    fn shrink(&mut self) {
        self.bytes.shrink_to_fit();
        self.charge.set(self.bytes.capacity());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn absorbed_records_never_split_one_that_has_not_ended() {
        for own_is_open in [true, false] {
            let (mut own, mut other) = (RecordQueue::default(), RecordQueue::default());
            own.push(b"own", !own_is_open);
            other.push(b"other", own_is_open);
            own.absorb(other);
            own.push(b" ends", true);
            let sent: Vec<_> = std::iter::from_fn(|| own.pop()).flat_map(|it| it.bytes).collect();
            assert_eq!(sent, if own_is_open { b"otherown ends" } else { b"ownother ends" });
            assert_eq!(own.bytes(), 0);
        }
    }
}
