//! Sending replies, and large strings that go out without being copied.

use std::fmt;
use std::io::IoSlice;

use super::{Reply, write_header};

pub(super) struct Attachment {
    /// Its place in the reply's own bytes: after a header, and before a line end.
    pub at: usize,
    string: Box<dyn AsRef<[u8]> + Send + Sync>,
    sent: usize,
}

impl Attachment {
    pub fn unsent(&self) -> &[u8] {
        &(*self.string).as_ref()[self.sent..]
    }
}

impl fmt::Debug for Attachment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes at {}", self.unsent().len(), self.at)
    }
}

impl Reply {
    /// One that is read through [`Self::pieces`], and so can share strings.
    pub fn for_socket(protocol: super::Protocol) -> Self {
        Self { takes_attachments: true, ..Self::new(protocol) }
    }

    /// A bulk string that is kept as it is until it has been sent.
    pub fn bulk_shared(&mut self, string: impl AsRef<[u8]> + Send + Sync + 'static) {
        let len = string.as_ref().len();
        if !self.takes_attachments || len == 0 || !self.has_room(0) {
            return self.bulk(string);
        }
        write_header(&mut self.bytes, b'$', len);
        let at = self.bytes.len();
        self.attachments.push_back(Attachment { at, string: Box::new(string), sent: 0 });
        self.attached += len;
        self.raw(b"\r\n");
    }

    /// Adds replies of which nothing has been sent.
    pub fn append(&mut self, mut other: Self) {
        debug_assert!(other.sent == 0 && (self.takes_attachments || other.attached == 0));
        let shift = self.bytes.len();
        if shift == 0 && other.bytes.len() > self.bytes.capacity() {
            self.bytes = other.bytes;
        } else {
            self.raw(&other.bytes);
        }
        other.attachments.iter_mut().for_each(|attachment| attachment.at += shift);
        self.attachments.append(&mut other.attachments);
        self.attached += other.attached;
    }

    /// The first `len` unsent bytes, if they are in one piece.
    #[inline]
    pub fn contiguous(&self, len: usize) -> Option<&[u8]> {
        self.attachments.is_empty().then(|| &self.bytes[self.sent..][..len])
    }

    /// Fills `out` with at most `len` unsent bytes, and returns the part of it that was used.
    pub fn pieces<'a, 'o>(&'a self, len: usize, out: &'o mut [IoSlice<'a>]) -> &'o [IoSlice<'a>] {
        let mut from = self.sent;
        let last = self.attachments.back().map_or(from, |last| last.at);
        let pieces = self.attachments.iter().flat_map(|attachment| {
            let before = &self.bytes[std::mem::replace(&mut from, attachment.at)..attachment.at];
            [before, attachment.unsent()]
        });
        let pieces = pieces.chain([&self.bytes[last..]]).filter(|piece| !piece.is_empty());
        let (mut left, mut used) = (len, 0);
        for (place, piece) in out.iter_mut().zip(pieces) {
            if left == 0 {
                break;
            }
            *place = IoSlice::new(&piece[..piece.len().min(left)]);
            (left, used) = (left - place.len(), used + 1);
        }
        &out[..used]
    }

    /// Drops the first `len` unsent bytes. Marks no longer hold.
    #[inline]
    pub fn advance(&mut self, mut len: usize) {
        while let Some(first) = self.attachments.front_mut()
            && len > first.at - self.sent
        {
            len -= first.at - std::mem::replace(&mut self.sent, first.at);
            let part = len.min(first.unsent().len());
            (first.sent, self.attached, len) =
                (first.sent + part, self.attached - part, len - part);
            self.attachments.pop_front_if(|first| first.unsent().is_empty());
        }
        self.sent += len;
        // Moving the rest costs no more than sending what is dropped did.
        if self.sent >= self.bytes.len() - self.sent {
            let sent = std::mem::take(&mut self.sent);
            self.bytes.drain(..sent);
            self.attachments.iter_mut().for_each(|attachment| attachment.at -= sent);
        }
    }

    /// Gives back its buffer if that is empty and larger than `kept`.
    #[inline]
    pub fn free_beyond(&mut self, kept: usize) {
        if self.bytes.is_empty() && self.bytes.capacity() > kept {
            (self.bytes, self.attachments) = Default::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::Protocol;

    fn write(out: &mut Reply, step: u8) {
        let string = vec![b'a' + step % 26; usize::from(step / 8)];
        let mark = out.mark();
        match step % 4 {
            0 => out.integer(step),
            1 => out.bulk_shared(string),
            2 => {
                out.bulk_shared(string);
                out.array_at(mark, 1);
            }
            _ => {
                out.bulk_shared(string);
                out.rewind(mark);
            }
        }
    }

    fn send(out: &mut Reply, most: usize, sent: &mut Vec<u8>) {
        let before = sent.len();
        for piece in out.pieces(most.min(out.len()), &mut [IoSlice::new(&[]); 3]) {
            sent.extend_from_slice(piece);
        }
        out.advance(sent.len() - before);
    }

    proptest! {
        #[test]
        fn shared_strings_are_sent_as_copied_ones_are(steps: Vec<(u8, bool, u8)>) {
            let (mut copied, mut shared) = (Reply::default(), Reply::for_socket(Protocol::Resp2));
            let mut sent = Vec::new();
            for (step, is_mail, most) in steps {
                write(&mut copied, step);
                if is_mail {
                    let mut mail = Reply::for_socket(Protocol::Resp2);
                    write(&mut mail, step);
                    shared.append(mail);
                } else {
                    write(&mut shared, step);
                }
                send(&mut shared, usize::from(most % 24), &mut sent);
                prop_assert_eq!(sent.len() + shared.len(), copied.len());
            }
            while !shared.is_empty() {
                send(&mut shared, usize::MAX, &mut sent);
            }
            prop_assert_eq!(sent, copied.as_bytes());
        }
    }
}
