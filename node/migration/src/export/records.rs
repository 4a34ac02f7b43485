//! The log as records. A large one comes in parts, so that it is never copied whole.

use slotwise_log::LogReader;
use slotwise_memory::{Charge, Purpose};
use slotwise_resp::{Args, Limits, RequestParser, parse_integer};
use slotwise_types::Offset;

use crate::Failure;

const READ: usize = 64 * 1024;
/// Enough of a large record's words to find its first key.
const LEADING_WORDS: usize = 8;

/// What takes the records.
pub trait Sink {
    fn whole(&mut self, start: Offset, args: Args, bytes: &[u8]) -> Result<(), Failure>;
    /// Announces a record that comes in parts. False has more of it read first.
    fn begin(&mut self, start: Offset, leading: Args) -> bool;
    fn part(&mut self, bytes: &[u8], is_last: bool);
}

pub struct Records {
    reader: LogReader,
    /// Read from the log, and not yet handed on.
    window: Vec<u8>,
    parser: RequestParser,
    /// What is left of the record that is being handed on in parts.
    rest: Option<Rest>,
    charge: Charge,
}

struct Rest {
    words: usize,
    /// Of the word that has begun, with its line ending.
    bytes: usize,
}

impl Records {
    pub fn new(reader: LogReader) -> Self {
        let charge = Charge::new(Purpose::Migration, 0);
        Self { reader, window: Vec::new(), parser: RequestParser::default(), rest: None, charge }
    }

    pub fn position(&self) -> Offset {
        self.reader.position()
    }

    /// What is unread, apart from a large word that has begun: no pause would shorten that.
    pub fn lag(&self) -> usize {
        (self.reader.lag() as usize).saturating_sub(self.rest.as_ref().map_or(0, |rest| rest.bytes))
    }

    /// Reads a little of the log, and hands on all of it that can be.
    pub fn read(&mut self, sink: &mut impl Sink) -> Result<(), Failure> {
        let lost = |reason| Failure::new(format_args!("the log of changes was lost: {reason}"));
        self.reader.read(&mut self.window, READ).map_err(lost)?;
        let mut consumed = 0;
        while let Some(length) = self.hand_on(consumed, sink)? {
            consumed += length;
        }
        self.window.drain(..consumed);
        if self.window.len() <= READ {
            self.window.shrink_to(4 * READ);
        }
        self.charge.set(self.window.capacity() + self.parser.memory_usage());
        Ok(())
    }

    /// How many bytes it has used, or `None` if it needs more.
    fn hand_on(&mut self, from: usize, sink: &mut impl Sink) -> Result<Option<usize>, Failure> {
        let input = &self.window[from..];
        if let Some(rest) = &mut self.rest {
            let length = rest.advance(input);
            if length == 0 {
                return Ok(None);
            }
            sink.part(&input[..length], rest.is_over());
            self.rest.take_if(|rest| rest.is_over());
            return Ok(Some(length));
        }
        let start = self.reader.position() - input.len() as u64;
        let limits = Limits { max_bulk_len: slotwise_store::Entry::MAX_KEY_LEN, ..Limits::TRUSTED };
        if let Some(length) = self.parser.parse(input, limits).map_err(Failure::new)? {
            self.parser.with_args(input, |args| sink.whole(start, args, &input[..length]))?;
            return Ok(Some(length));
        }
        if input.len() >= READ
            && let Some((words, length)) = header(input)
            && sink.begin(start, &leading_words(&input[length..]))
        {
            sink.part(&input[..length], false);
            (self.parser, self.rest) = (RequestParser::default(), Some(Rest { words, bytes: 0 }));
            return Ok(Some(length));
        }
        Ok(None)
    }
}

impl Rest {
    fn is_over(&self) -> bool {
        self.words == 0 && self.bytes == 0
    }

    /// Passes over the part of `input` that is the record's, and says how long that is.
    fn advance(&mut self, input: &[u8]) -> usize {
        let mut passed = 0;
        loop {
            let within_word = self.bytes.min(input.len() - passed);
            (passed, self.bytes) = (passed + within_word, self.bytes - within_word);
            let Some((bytes, length)) = header(&input[passed..]).filter(|_| self.words > 0) else {
                return passed;
            };
            (self.words, self.bytes) = (self.words - 1, length + bytes + 2);
        }
    }
}

/// The number in a complete `*3` or `$5` line, and the line's length.
fn header(input: &[u8]) -> Option<(usize, usize)> {
    let end = memchr::memchr(b'\n', input)?;
    let digits = input.get(1..end.checked_sub(1)?)?;
    Some((parse_integer(digits)?.try_into().ok()?, end + 1))
}

fn leading_words(mut input: &[u8]) -> Vec<&[u8]> {
    let next = || {
        let (bytes, length) = header(input)?;
        let word = input.get(length..length + bytes)?;
        input = input.get(length + bytes + 2..)?;
        Some(word)
    };
    std::iter::from_fn(next).take(LEADING_WORDS).collect()
}

#[cfg(test)]
mod tests {
    use slotwise_log::Log;

    use super::*;

    /// Each record's start, second word and bytes.
    #[derive(Default)]
    struct Collected {
        records: Vec<(Offset, Vec<u8>, Vec<u8>)>,
        open: bool,
    }

    impl Sink for Collected {
        fn whole(&mut self, start: Offset, args: Args, bytes: &[u8]) -> Result<(), Failure> {
            assert!(!self.open);
            self.records.push((start, args[1].to_vec(), bytes.to_vec()));
            Ok(())
        }

        fn begin(&mut self, start: Offset, leading: Args) -> bool {
            self.records.extend(leading.get(1).map(|key| (start, key.to_vec(), Vec::new())));
            self.open = leading.len() > 1;
            self.open
        }

        fn part(&mut self, bytes: &[u8], is_last: bool) {
            assert!(self.open);
            self.records.last_mut().unwrap().2.extend_from_slice(bytes);
            self.open = !is_last;
        }
    }

    #[test]
    fn records_of_any_shape_come_out_as_they_went_in_through_a_small_window() {
        let log: &Log = Box::leak(Box::default());
        let (mut records, mut rng) = (Records::new(log.follow()), fastrand::Rng::with_seed(1));
        let mut written = Vec::new();
        for number in 0..60 {
            let shapes = [(1, 5), (1, READ - 30), (2, 9 * READ), (40_000, 3), (30_000, 0)];
            let (count, length) = rng.choice(shapes).unwrap();
            let key = vec![b'k'; if number == 30 { READ + 9 } else { number }];
            let (word, mut bytes) = (vec![b'\n'; length], Vec::new());
            let args = [vec![&b"RPUSH"[..], &key], vec![&word; count]].concat();
            slotwise_resp::encode_request(&mut bytes, &args);
            written.push((log.end(), key, bytes.clone()));
            log.append([slotwise_log::Part::Bytes(&bytes)]);
        }
        let mut collected = Collected::default();
        while records.position() < log.end() {
            records.read(&mut collected).unwrap();
            assert!(records.window.capacity() <= 4 * READ);
        }
        assert!(collected.records == written && !collected.open);
    }
}
