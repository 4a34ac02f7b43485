//! Writes replies in the protocol version that the client chose.

mod growth;
mod output;

use std::collections::VecDeque;

use growth::Growth;
pub use growth::{Budget, Overflow};
use output::Attachment;

use crate::DoubleText;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

/// A place in a [`Reply`], for a header whose length is known only after its items are written.
#[derive(Clone, Copy, Debug)]
pub struct Mark(usize);

/// A buffer of encoded replies. RESP3 types fall back to their RESP2 forms by themselves.
#[derive(Debug, Default)]
pub struct Reply {
    bytes: Vec<u8>,
    /// How much of `bytes` has been sent.
    sent: usize,
    /// Large strings that are sent from where they are, in the order of their places in `bytes`.
    attachments: VecDeque<Attachment>,
    /// The unsent bytes of all attachments.
    attached: usize,
    takes_attachments: bool,
    growth: Growth,
    pub protocol: Protocol,
}

#[inline]
pub(crate) fn write_header(out: &mut Vec<u8>, marker: u8, len: usize) {
    if len < 10 {
        out.extend_from_slice(&[marker, b'0' + len as u8, b'\r', b'\n']);
    } else {
        write_line(out, marker, itoa::Buffer::new().format(len).as_bytes());
    }
}

#[inline]
pub(crate) fn write_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    out.reserve(bytes.len() + 16);
    write_header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

#[inline]
fn write_line(out: &mut Vec<u8>, marker: u8, line: &[u8]) {
    out.push(marker);
    out.extend_from_slice(line);
    out.extend_from_slice(b"\r\n");
}

impl Reply {
    pub fn new(protocol: Protocol) -> Self {
        Self { protocol, ..Self::default() }
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub fn simple(&mut self, text: impl AsRef<[u8]>) {
        if self.has_room(text.as_ref().len()) {
            self.single_line(b'+', text.as_ref());
        }
    }

    /// `text` starts with the error's code, such as `ERR`.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.single_line(b'-', text.as_ref());
    }

    /// Line breaks become spaces, so that a user's text cannot forge a further reply.
    fn single_line(&mut self, marker: u8, text: &[u8]) {
        self.bytes.push(marker);
        let flatten = |&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte };
        self.bytes.extend(text.iter().map(flatten));
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn integer(&mut self, value: impl itoa::Integer) {
        write_line(&mut self.bytes, b':', itoa::Buffer::new().format(value).as_bytes());
    }

    /// 1 or 0 in both protocols, which is how nearly every command says yes or no.
    pub fn flag(&mut self, value: bool) {
        self.integer(u8::from(value));
    }

    pub fn boolean(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.flag(value),
            Protocol::Resp3 => self.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        if self.has_room(bytes.as_ref().len()) {
            write_bulk(&mut self.bytes, bytes.as_ref());
        }
    }

    pub fn bulk_integer(&mut self, value: impl itoa::Integer) {
        self.bulk(itoa::Buffer::new().format(value));
    }

    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// An array of bulk strings.
    pub fn bulks(
        &mut self,
        items: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>,
    ) {
        let items = items.into_iter();
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    pub fn double(&mut self, value: f64) {
        self.line_or_bulk(b',', &DoubleText::new(value));
    }

    pub fn big_number(&mut self, digits: &[u8]) {
        self.line_or_bulk(b'(', digits);
    }

    fn line_or_bulk(&mut self, marker: u8, text: &[u8]) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(text),
            Protocol::Resp3 => self.single_line(marker, text),
        }
    }

    /// Text for a person to read, such as `INFO`'s.
    pub fn text(&mut self, text: impl AsRef<[u8]>) {
        self.verbatim(*b"txt", text.as_ref());
    }

    pub fn verbatim(&mut self, format: [u8; 3], text: &[u8]) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        if !self.has_room(text.len()) {
            return;
        }
        write_header(&mut self.bytes, b'=', text.len() + 4);
        self.raw(&format);
        write_line(&mut self.bytes, b':', text);
    }

    #[inline]
    pub fn null(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    pub fn null_array(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        write_header(&mut self.bytes, b'*', len);
    }

    pub fn map(&mut self, pairs: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(pairs * 2),
            Protocol::Resp3 => write_header(&mut self.bytes, b'%', pairs),
        }
    }

    pub fn set(&mut self, len: usize) {
        let marker = if self.is_resp3() { b'~' } else { b'*' };
        write_header(&mut self.bytes, marker, len);
    }

    pub fn push(&mut self, len: usize) {
        let marker = if self.is_resp3() { b'>' } else { b'*' };
        write_header(&mut self.bytes, marker, len);
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark(self.bytes.len())
    }

    /// Puts what `write` writes at `mark`. Marks taken after that one no longer hold.
    pub fn insert_at(&mut self, mark: Mark, write: impl FnOnce(&mut Self)) {
        let end = self.bytes.len();
        write(self);
        if self.overflow().is_some() {
            return;
        }
        let added = self.bytes.len() - end;
        self.bytes[mark.0..].rotate_right(added);
        let later = self.attachments.iter_mut().rev().take_while(|later| later.at > mark.0);
        later.for_each(|later| later.at += added);
    }

    pub fn array_at(&mut self, mark: Mark, len: usize) {
        self.insert_at(mark, |out| out.array(len));
    }

    pub fn rewind(&mut self, mark: Mark) {
        self.bytes.truncate(mark.0);
        while let Some(dropped) = self.attachments.pop_back_if(|last| last.at > mark.0) {
            self.attached -= dropped.unsent().len();
        }
        self.growth.rewind(mark.0);
    }

    /// Bytes that are already encoded.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// Everything, unless it was made [`Self::for_socket`].
    pub fn as_bytes(&self) -> &[u8] {
        debug_assert!(self.attachments.is_empty());
        &self.bytes[self.sent..]
    }

    /// The bytes that have not been sent.
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() - self.sent + self.attached
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Without the attachments, which it only shares.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    pub fn clear(&mut self) {
        self.rewind(Mark(0));
        self.sent = 0;
        self.close_budget();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(protocol: Protocol, write: impl FnOnce(&mut Reply)) -> String {
        let mut out = Reply::new(protocol);
        write(&mut out);
        String::from_utf8(out.bytes).unwrap()
    }

    #[test]
    fn resp3_types_fall_back_in_resp2() {
        let write = |out: &mut Reply| {
            out.map(1);
            out.double(1.5);
            out.null();
            out.text("hi");
        };
        assert_eq!(written(Protocol::Resp2, write), "*2\r\n$3\r\n1.5\r\n$-1\r\n$2\r\nhi\r\n");
        assert_eq!(written(Protocol::Resp3, write), "%1\r\n,1.5\r\n_\r\n=6\r\ntxt:hi\r\n");
    }

    #[test]
    fn a_header_can_follow_its_items() {
        let text = written(Protocol::Resp2, |out| {
            out.ok();
            let mark = out.mark();
            out.integer(7);
            out.array_at(mark, 1);
        });
        assert_eq!(text, "+OK\r\n*1\r\n:7\r\n");
    }

    #[test]
    fn text_cannot_break_out_of_an_error() {
        assert_eq!(written(Protocol::Resp2, |out| out.error("ERR a\r\n+OK")), "-ERR a  +OK\r\n");
    }
}
