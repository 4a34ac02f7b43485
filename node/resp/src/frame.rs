//! Reads replies: another server's, or a command's when a script called it.

use crate::parse_integer;

const MAX_DEPTH: usize = 128;

#[derive(Clone, Debug, PartialEq)]
pub enum Frame<'a> {
    Simple(&'a [u8]),
    Error(&'a [u8]),
    Integer(i64),
    Bulk(&'a [u8]),
    /// RESP2's `$-1` and `*-1`.
    Nil,
    /// RESP3's `_`.
    Null,
    Boolean(bool),
    Double(f64),
    BigNumber(&'a [u8]),
    Verbatim {
        format: &'a [u8],
        text: &'a [u8],
    },
    Array(Vec<Frame<'a>>),
    Set(Vec<Frame<'a>>),
    Push(Vec<Frame<'a>>),
    Map(Vec<(Frame<'a>, Frame<'a>)>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("the reply is cut short")]
    Incomplete,
    #[error("the reply is not valid RESP")]
    Malformed,
    #[error("the reply is nested more than {MAX_DEPTH} deep")]
    TooDeep,
}

impl<'a> Frame<'a> {
    /// The reply at the start of `input`, and its length in bytes.
    pub fn parse(input: &'a [u8]) -> Result<(Self, usize), FrameError> {
        let mut reader = FrameReader(input);
        let frame = reader.frame(0)?;
        Ok((frame, input.len() - reader.0.len()))
    }
}

struct FrameReader<'a>(&'a [u8]);

impl<'a> FrameReader<'a> {
    fn frame(&mut self, depth: usize) -> Result<Frame<'a>, FrameError> {
        if depth > MAX_DEPTH {
            return Err(FrameError::TooDeep);
        }
        let end = memchr::memchr(b'\r', self.0).ok_or(FrameError::Incomplete)?;
        let (marker, line) = self.terminated(end)?.split_first().ok_or(FrameError::Malformed)?;
        let integer = || parse_integer(line).ok_or(FrameError::Malformed);
        let len = || usize::try_from(integer()?).map_err(|_| FrameError::Malformed);
        Ok(match (marker, line) {
            (b'+', _) => Frame::Simple(line),
            (b'-', _) => Frame::Error(line),
            (b':', _) => Frame::Integer(integer()?),
            (b'$' | b'*', b"-1") => Frame::Nil,
            (b'_', b"") => Frame::Null,
            (b'#', b"t" | b"f") => Frame::Boolean(line == b"t"),
            (b',', _) => {
                let value = str::from_utf8(line).ok().and_then(|text| text.parse().ok());
                Frame::Double(value.ok_or(FrameError::Malformed)?)
            }
            (b'(', _) => Frame::BigNumber(line),
            (b'$', _) => Frame::Bulk(self.terminated(len()?)?),
            (b'!', _) => Frame::Error(self.terminated(len()?)?),
            (b'=', _) => match self.terminated(len()?)?.split_at_checked(3) {
                Some((format, [b':', text @ ..])) => Frame::Verbatim { format, text },
                _ => return Err(FrameError::Malformed),
            },
            (b'*', _) => Frame::Array(self.frames(len()?, depth)?),
            (b'~', _) => Frame::Set(self.frames(len()?, depth)?),
            (b'>', _) => Frame::Push(self.frames(len()?, depth)?),
            (b'%', _) => {
                let pair = |_| Ok((self.frame(depth + 1)?, self.frame(depth + 1)?));
                Frame::Map((0..len()?).map(pair).collect::<Result<_, _>>()?)
            }
            _ => return Err(FrameError::Malformed),
        })
    }

    fn frames(&mut self, len: usize, depth: usize) -> Result<Vec<Frame<'a>>, FrameError> {
        (0..len).map(|_| self.frame(depth + 1)).collect()
    }

    fn terminated(&mut self, len: usize) -> Result<&'a [u8], FrameError> {
        match self.0.split_at_checked(len) {
            Some((body, [b'\r', b'\n', rest @ ..])) => {
                self.0 = rest;
                Ok(body)
            }
            None | Some((_, [] | [b'\r'])) => Err(FrameError::Incomplete),
            Some(_) => Err(FrameError::Malformed),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_incomplete_until_its_last_byte() {
        let input = b"%1\r\n$2\r\nab\r\n*3\r\n:-1\r\n,inf\r\n=5\r\ntxt:x\r\n";
        for cut in 0..input.len() {
            assert_eq!(Frame::parse(&input[..cut]), Err(FrameError::Incomplete));
        }
        let verbatim = Frame::Verbatim { format: b"txt", text: b"x" };
        let items = Frame::Array(vec![Frame::Integer(-1), Frame::Double(f64::INFINITY), verbatim]);
        let map = Frame::Map(vec![(Frame::Bulk(b"ab"), items)]);
        assert_eq!(Frame::parse(input), Ok((map, input.len())));
    }

    #[test]
    fn depth_and_claimed_lengths_are_harmless() {
        assert_eq!(Frame::parse(&b"*1\r\n".repeat(100_000)), Err(FrameError::TooDeep));
        assert_eq!(Frame::parse(b"*9223372036854775807\r\n"), Err(FrameError::Incomplete));
    }
}
