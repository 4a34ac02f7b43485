//! What one command, transaction or script will add to the log.

use slotwise_resp::encode_request;

use crate::log::{Log, Offset};

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";
/// A buffer that grew past this is not kept for the client's next write.
const KEPT_CAPACITY: usize = 4096;

#[derive(Debug, Default)]
pub struct Effects {
    bytes: Vec<u8>,
    commands: usize,
}

impl Effects {
    pub(super) fn push(&mut self, args: &[impl AsRef<[u8]>]) {
        encode_request(&mut self.bytes, args);
        self.commands += 1;
    }

    /// The master's own bytes, which bring their own `MULTI` and `EXEC`.
    pub(super) fn push_raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Several commands go as one transaction, so that no copy ever holds a part of them.
    pub(super) fn commit(&mut self, log: &Log) -> Offset {
        let end = match self.commands {
            0 | 1 => log.append(&[&self.bytes]),
            _ => log.append(&[MULTI, &self.bytes, EXEC]),
        };
        self.clear();
        end
    }

    pub(super) fn clear(&mut self) {
        self.commands = 0;
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_CAPACITY);
    }
}
