//! Reading the commands of one file.

use std::io::{self, BufRead};

use slotwise_resp::{Args, Limits, RequestParser};

use super::annotation::{Annotation, Position};
use crate::engine::parse::Keyword;

const LONGEST_ANNOTATION: usize = 1024;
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
pub enum Ending {
    Whole,
    /// The file stops inside a command or a transaction, none of which took effect.
    Torn {
        sound_length: u64,
    },
}

/// `start` is where in the file `source` is. `apply` must hold a transaction back until its `EXEC`.
pub fn replay(
    mut source: impl BufRead,
    start: u64,
    position: &mut Position,
    apply: impl FnMut(Args) -> Result<(), String>,
) -> Result<Ending, ReplayError> {
    let parser = RequestParser::default();
    let mut replay = Replay { parser, position, apply, at: start, transaction: None };
    let mut input = Vec::new();
    loop {
        let arrived = source.fill_buf()?;
        if arrived.is_empty() {
            break;
        }
        input.extend_from_slice(arrived);
        let length = arrived.len();
        source.consume(length);

        let mut used = 0;
        loop {
            match replay.step(&input[used..]) {
                Ok(Some(length)) => used += length,
                Ok(None) => break,
                // After a power cut, a file may have its new size and zeros for its last blocks.
                Err(ReplayError::Damaged { .. }) if ends_in_zeros(&input[used..], &mut source)? => {
                    return Ok(replay.torn());
                }
                Err(error) => return Err(error),
            }
        }
        input.drain(..used);
        if used > KEPT_CAPACITY {
            input.shrink_to(KEPT_CAPACITY);
        }
    }
    Ok(if input.is_empty() && replay.transaction.is_none() { Ending::Whole } else { replay.torn() })
}

/// Whether `unparsed` is the sound beginning of one command at most, with only zeros after it.
fn ends_in_zeros(unparsed: &[u8], rest: &mut impl BufRead) -> io::Result<bool> {
    let written = &unparsed[..unparsed.iter().rposition(|&byte| byte != 0).map_or(0, |at| at + 1)];
    let is_beginning = match written.first() {
        None => true,
        Some(b'#') => written.len() < LONGEST_ANNOTATION,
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
    parser: RequestParser,
    position: &'a mut Position,
    apply: F,
    at: u64,
    transaction: Option<Transaction>,
}

struct Transaction {
    began_at: u64,
    bytes: u64,
}

impl<F: FnMut(Args) -> Result<(), String>> Replay<'_, F> {
    fn torn(&self) -> Ending {
        Ending::Torn {
            sound_length: self.transaction.as_ref().map_or(self.at, |open| open.began_at),
        }
    }

    fn damaged(&self, fault: impl ToString) -> ReplayError {
        ReplayError::Damaged { at: self.at, fault: fault.to_string() }
    }

    /// The length of the item at the start of `input`, if all of it is there.
    fn step(&mut self, input: &[u8]) -> Result<Option<usize>, ReplayError> {
        let length = match input.first() {
            None => None,
            Some(b'#') => self.annotation(input)?,
            Some(b'*') => self.command(input)?,
            Some(_) => return Err(self.damaged("a command should begin here")),
        };
        self.at += length.unwrap_or(0) as u64;
        Ok(length)
    }

    fn annotation(&mut self, input: &[u8]) -> Result<Option<usize>, ReplayError> {
        match memchr::memchr(b'\n', &input[..input.len().min(LONGEST_ANNOTATION)]) {
            Some(end) => {
                Annotation::parse(&input[..end]).into_iter().for_each(|it| self.position.note(it));
                Ok(Some(end + 1))
            }
            None if input.len() < LONGEST_ANNOTATION => Ok(None),
            None => Err(self.damaged("an annotation does not end")),
        }
    }

    fn command(&mut self, input: &[u8]) -> Result<Option<usize>, ReplayError> {
        let parsed = self.parser.parse(input, Limits::TRUSTED);
        let Some(length) = parsed.map_err(|error| self.damaged(error))? else { return Ok(None) };
        let at = self.at;
        let ends_transaction = self.parser.with_args(input, |args| {
            let Some(name) = args.first() else {
                return Err(ReplayError::Damaged { at, fault: "a command has no words".into() });
            };
            // The log also carries these to replicas. They change no data.
            if !["replconf", "publish", "spublish"].iter().any(|word| name.is(word)) {
                (self.apply)(args).map_err(|reason| {
                    let name = name[..name.len().min(64)].escape_ascii().to_string();
                    ReplayError::Refused { at, name, reason }
                })?;
            }
            if name.is("multi") {
                self.transaction = Some(Transaction { began_at: at, bytes: 0 });
            }
            Ok(name.is("exec"))
        })?;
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

    use super::*;
    use crate::persistence::Lineage;

    const FIRST_OFFSET: u64 = 1000;

    fn lineage() -> Lineage {
        Lineage { id: "a".repeat(40), epoch: 7, previous: Some(("b".repeat(40), 900)) }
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
        Annotation::Lineage(Some((offset, lineage()))).write(&mut bytes);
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

    fn run(bytes: &[u8], capacity: usize) -> (Result<Ending, ReplayError>, Position) {
        let mut position = Position::default();
        let source = BufReader::with_capacity(capacity, bytes);
        (replay(source, 0, &mut position, |_| Ok(())), position)
    }

    #[test]
    fn a_file_cut_anywhere_keeps_its_whole_records_and_their_offset() {
        let (bytes, ends) = file();
        for cut in 0..=bytes.len() {
            let &(sound_length, offset) = ends.iter().rfind(|(end, _)| *end <= cut as u64).unwrap();
            let (ending, position) = run(&bytes[..cut], 1 + cut % 9);
            let is_whole = sound_length == cut as u64;
            let expected = if is_whole { Ending::Whole } else { Ending::Torn { sound_length } };
            assert_eq!((ending.unwrap(), position.offset), (expected, offset), "cut at {cut}");

            let zeroed = [&bytes[..cut], &[0; 4096]].concat();
            assert_eq!(
                run(&zeroed, 512).0.unwrap(),
                Ending::Torn { sound_length },
                "zeros at {cut}"
            );
        }
        assert_eq!(run(&bytes, 64).1.lineage, Some(lineage()));
    }

    #[test]
    fn zeros_before_more_commands_are_damage() {
        let bytes = [encoded(&["DEL a"]), vec![0; 100], encoded(&["DEL b"])].concat();
        assert!(matches!(run(&bytes, 16).0, Err(ReplayError::Damaged { at: 20, .. })));
    }

    #[test]
    fn commands_that_redis_appended_end_the_lineage() {
        let bytes = [file().0, encoded(&["SELECT 0", "SET a 2"])].concat();
        let (ending, position) = run(&bytes, 64);
        assert_eq!((ending.unwrap(), position.lineage), (Ending::Whole, None));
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
                Ok(Ending::Torn { sound_length: kept }) | Err(ReplayError::Damaged { at: kept, .. }) => {
                    prop_assert!(kept >= untouched);
                }
                outcome => prop_assert_eq!(outcome.unwrap(), Ending::Whole),
            }
        }
    }
}
