//! Reading the commands of one file.

use std::io::{self, BufRead};

use bytes::BufMut;
use slotwise_engine::{Input, Request};
use slotwise_log::codec::{self, Decoded};
use slotwise_resp::{Limits, RequestParser};

use super::annotation::{Annotation, ReplayPosition};

const MAX_ANNOTATION_LEN: usize = 1024;
/// A buffer that grew past this, for one large command, is given back.
const KEPT_CAPACITY: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum ReplayError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("damaged at byte {at}: {fault}")]
    Damaged { at: u64, fault: String },
    #[error("the command {name} at byte {at} cannot be applied: {reason}")]
    Refused { at: u64, name: String, reason: String },
}

#[derive(Debug, PartialEq, Eq)]
pub enum ReplayEnd {
    Whole,
    /// The file stops inside a command or a transaction, none of which took effect.
    Torn {
        valid_length: u64,
    },
}

/// `start` is where in the file `source` is. `apply` must hold a transaction back until its `EXEC`.
pub fn replay(
    mut source: impl BufRead,
    start: u64,
    position: &mut ReplayPosition,
    apply: impl FnMut(Request) -> Result<(), String>,
) -> Result<ReplayEnd, ReplayError> {
    let mut replay = Replay { position, apply, at: start, transaction: None };
    let mut input = Input::default();
    loop {
        let arrived = source.fill_buf()?;
        if arrived.is_empty() {
            break;
        }
        let mut room = input.room(arrived.len(), arrived.len());
        let length = room.remaining_mut();
        room.put_slice(&arrived[..length]);
        input.filled(length);
        source.consume(length);

        loop {
            match replay.step(&mut input) {
                Ok(true) => {}
                Ok(false) if input.announced().is_some() => input.detach(),
                Ok(false) => break,
                // After a power cut, a file may have its new size and zeros for its last blocks.
                Err(ReplayError::Damaged { .. })
                    if ends_in_zeros(&input.as_sent(), &mut source)? =>
                {
                    return Ok(replay.torn());
                }
                Err(error) => return Err(error),
            }
        }
        input.free_beyond(KEPT_CAPACITY);
    }
    let is_whole = input.unread().is_empty() && replay.transaction.is_none();
    Ok(if is_whole { ReplayEnd::Whole } else { replay.torn() })
}

/// Whether `unparsed` is the valid beginning of one command at most, with only zeros after it.
fn ends_in_zeros(unparsed: &[u8], rest: &mut impl BufRead) -> io::Result<bool> {
    let written = &unparsed[..unparsed.iter().rposition(|&byte| byte != 0).map_or(0, |at| at + 1)];
    let is_beginning = match written.first() {
        None => true,
        Some(b'#') => written.len() < MAX_ANNOTATION_LEN,
        Some(b'*') => matches!(RequestParser::default().parse(written, Limits::TRUSTED), Ok(None)),
        Some(_) => false,
    };
    if !is_beginning {
        return Ok(false);
    }
    loop {
        let arrived = rest.fill_buf()?;
        if arrived.is_empty() || arrived.iter().any(|&byte| byte != 0) {
            return Ok(arrived.is_empty());
        }
        let length = arrived.len();
        rest.consume(length);
    }
}

struct Replay<'a, F> {
    position: &'a mut ReplayPosition,
    apply: F,
    at: u64,
    transaction: Option<Transaction>,
}

struct Transaction {
    began_at: u64,
    bytes: u64,
}

impl<F: FnMut(Request) -> Result<(), String>> Replay<'_, F> {
    fn torn(&self) -> ReplayEnd {
        ReplayEnd::Torn {
            valid_length: self.transaction.as_ref().map_or(self.at, |open| open.began_at),
        }
    }

    fn damaged(&self, fault: impl ToString) -> ReplayError {
        ReplayError::Damaged { at: self.at, fault: fault.to_string() }
    }

    /// Takes the item at the start of `input`, and says whether all of it was there.
    fn step(&mut self, input: &mut Input) -> Result<bool, ReplayError> {
        let length = match input.unread().first() {
            None => None,
            Some(b'#') => {
                self.annotation(input.unread())?.inspect(|length| input.pass_over(*length))
            }
            Some(b'*') => self.command(input)?,
            Some(_) => return Err(self.damaged("a command should begin here")),
        };
        self.at += length.unwrap_or(0) as u64;
        Ok(length.is_some())
    }

    fn annotation(&mut self, input: &[u8]) -> Result<Option<usize>, ReplayError> {
        match memchr::memchr(b'\n', &input[..input.len().min(MAX_ANNOTATION_LEN)]) {
            Some(end) => {
                Annotation::parse(&input[..end]).into_iter().for_each(|it| self.position.note(it));
                Ok(Some(end + 1))
            }
            None if input.len() < MAX_ANNOTATION_LEN => Ok(None),
            None => Err(self.damaged("an annotation does not end")),
        }
    }

    fn command(&mut self, input: &mut Input) -> Result<Option<usize>, ReplayError> {
        if input.parse(Limits::TRUSTED).map_err(|error| self.damaged(error))?.is_none() {
            return Ok(None);
        }
        let at = self.at;
        let (length, ends_transaction) = input.with_request(|request| {
            let args = request.args;
            let Some(name) = args.first() else {
                return Err(ReplayError::Damaged { at, fault: "a command has no words".into() });
            };
            (self.apply)(request).map_err(|reason| {
                let name = name[..name.len().min(64)].escape_ascii().to_string();
                ReplayError::Refused { at, name, reason }
            })?;
            let decoded = codec::decode(args);
            if decoded == Decoded::BeginTransaction {
                self.transaction = Some(Transaction { began_at: at, bytes: 0 });
            }
            Ok((request.wire_len(), decoded == Decoded::EndTransaction))
        })?;
        input.consume();
        match &mut self.transaction {
            Some(open) if !ends_transaction => open.bytes += length as u64,
            open => self.position.advance(open.take().map_or(0, |it| it.bytes) + length as u64),
        }
        Ok(Some(length))
    }
}

#[cfg(test)]
mod tests {
    use std::io::BufReader;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use slotwise_resp::encode_request;
    use slotwise_shard::History;

    use super::*;

    const FIRST_OFFSET: u64 = 1000;

    fn history() -> History {
        History {
            id: "a".repeat(40),
            epoch: slotwise_shard::DataEpoch(7),
            previous: Some(("b".repeat(40), 900)),
        }
    }

    fn encoded(lines: &[&str]) -> Vec<u8> {
        let mut bytes = Vec::new();
        lines
            .iter()
            .for_each(|line| encode_request(&mut bytes, &line.split(' ').collect::<Vec<_>>()));
        bytes
    }

    /// A file, and each length at which it could rightly end, with the offset there.
    fn file() -> (Vec<u8>, Vec<(u64, u64)>) {
        let (mut bytes, mut offset) = (Vec::new(), FIRST_OFFSET);
        let mut ends = vec![(0, 0)];
        Annotation::History(Some((offset, history()))).write(&mut bytes);
        ends.push((bytes.len() as u64, offset));
        for record in
            [&["SET a #1"][..], &["PING"], &["MULTI", "INCR n", "DEL a", "EXEC"], &["DEL n"]]
        {
            let record = encoded(record);
            Annotation::BatchUntil(offset + record.len() as u64).write(&mut bytes);
            ends.push((bytes.len() as u64, offset));
            bytes.extend(&record);
            offset += record.len() as u64;
            ends.push((bytes.len() as u64, offset));
        }
        (bytes, ends)
    }

    fn run(bytes: &[u8], capacity: usize) -> (Result<ReplayEnd, ReplayError>, ReplayPosition) {
        let mut position = ReplayPosition::default();
        let source = BufReader::with_capacity(capacity, bytes);
        (replay(source, 0, &mut position, |_| Ok(())), position)
    }

    #[test]
    fn a_file_cut_anywhere_keeps_its_whole_records_and_their_offset() {
        let (bytes, ends) = file();
        for cut in 0..=bytes.len() {
            let &(valid_length, offset) = ends.iter().rfind(|(end, _)| *end <= cut as u64).unwrap();
            let (ending, position) = run(&bytes[..cut], 1 + cut % 9);
            let is_whole = valid_length == cut as u64;
            let expected =
                if is_whole { ReplayEnd::Whole } else { ReplayEnd::Torn { valid_length } };
            assert_eq!((ending.unwrap(), position.offset), (expected, offset), "cut at {cut}");

            let zeroed = [&bytes[..cut], &[0; 4096]].concat();
            assert_eq!(
                run(&zeroed, 512).0.unwrap(),
                ReplayEnd::Torn { valid_length },
                "zeros at {cut}"
            );
        }
        assert_eq!(run(&bytes, 64).1.history, Some(history()));
    }

    #[test]
    fn a_large_value_is_torn_or_damaged_as_a_small_one_is() {
        let (first, set) = (encoded(&["DEL a"]), format!("SET k {} KEEPTTL", "x".repeat(200_000)));
        let bytes = [first.clone(), encoded(&[&set, "DEL b"])].concat();
        assert_eq!(run(&bytes, 4096).0.unwrap(), ReplayEnd::Whole);
        let value_end = bytes.iter().rposition(|byte| *byte == b'x').unwrap() + 1;
        for (cut, zeros) in [100, 150_000, value_end, value_end + 5]
            .into_iter()
            .flat_map(|cut| [(cut, 0), (cut, 300_000)])
        {
            let torn = [&bytes[..cut], &vec![0; zeros]].concat();
            assert_eq!(
                run(&torn, 4096).0.unwrap(),
                ReplayEnd::Torn { valid_length: first.len() as u64 },
                "{cut} {zeros}"
            );
        }
        let mut damaged = bytes;
        damaged[value_end] = b'?';
        assert!(matches!(run(&damaged, 4096).0, Err(ReplayError::Damaged { .. })));
    }

    #[test]
    fn zeros_before_more_commands_are_damage() {
        let bytes = [encoded(&["DEL a"]), vec![0; 100], encoded(&["DEL b"])].concat();
        assert!(matches!(run(&bytes, 16).0, Err(ReplayError::Damaged { at: 20, .. })));
    }

    #[test]
    fn commands_that_redis_appended_end_the_history() {
        let bytes = [file().0, encoded(&["SELECT 0", "SET a 2"])].concat();
        let (ending, position) = run(&bytes, 64);
        assert_eq!((ending.unwrap(), position.history), (ReplayEnd::Whole, None));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn damage_never_costs_the_records_before_it(at: prop::sample::Index, byte: u8) {
            let (mut bytes, ends) = file();
            let at = at.index(bytes.len());
            bytes[at] = byte;
            let &(untouched, _) = ends.iter().rfind(|(end, _)| *end <= at as u64).unwrap();
            match run(&bytes, 32).0 {
                Ok(ReplayEnd::Torn { valid_length: kept }) | Err(ReplayError::Damaged { at: kept, .. }) => {
                    prop_assert!(kept >= untouched);
                }
                outcome => prop_assert_eq!(outcome.unwrap(), ReplayEnd::Whole),
            }
        }
    }
}
