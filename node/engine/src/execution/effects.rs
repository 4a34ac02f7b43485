//! What one command, transaction or script will add to the log.

use std::io::Write;

use slotwise_log::codec::{self, EXEC, MULTI};
use slotwise_log::{Log, Part, RecordHeader, RecordType};
use slotwise_memory::{Charge, LARGE_STRING, Purpose};
use slotwise_resp::encode_request;
use slotwise_store::Loan;
use slotwise_types::{Offset, SlotSet};

use super::LargeWord;

/// A buffer that grew past this is not kept for the client's next write.
const KEPT_CAPACITY: usize = 4096;
const KEPT_HEADERS: usize = 16;

#[derive(Debug, Default)]
pub struct Effects {
    bytes: Vec<u8>,
    /// How many records `bytes` holds, unless they are the master's.
    records: usize,
    /// One for each of those, but only while the log is indexed.
    headers: Vec<RecordHeader>,
    large: Option<Box<Large>>,
}

/// What only large effects need.
#[derive(Debug)]
struct Large {
    /// The large words of the running request, which need not be copied.
    words: Vec<Loan>,
    /// Those that are part of the effects, each with its place in `bytes`.
    spliced: Vec<(usize, Loan)>,
    charge: Charge,
}

impl Default for Large {
    fn default() -> Self {
        Self { words: Vec::new(), spliced: Vec::new(), charge: Charge::new(Purpose::Log, 0) }
    }
}

impl Effects {
    /// Until [`Self::forget_words`], these are shared wherever they turn up as an argument.
    #[inline]
    pub(super) fn share_words(&mut self, words: &[LargeWord]) {
        if words.is_empty() {
            return;
        }
        let known = &mut self.large.get_or_insert_default().words;
        *known = words.iter().map(|word| word.bytes.clone()).collect();
        known.sort_unstable_by_key(|word| word.as_ptr());
    }

    #[inline]
    pub(super) fn forget_words(&mut self) {
        if let Some(large) = &mut self.large {
            large.words = Vec::new();
            self.large.take_if(|_| self.bytes.is_empty());
        }
    }

    /// The request's large word that `bytes` is.
    #[inline]
    pub(super) fn loan_of(&self, bytes: &[u8]) -> Option<&Loan> {
        let words = &self.large.as_ref()?.words;
        let index = words.binary_search_by_key(&bytes.as_ptr(), |word| word.as_ptr()).ok()?;
        Some(&words[index]).filter(|word| word.len() == bytes.len())
    }

    /// Adds a command. It needs a `record_type` if the log is indexed.
    #[inline]
    pub(super) fn push(&mut self, args: &[impl AsRef<[u8]>], record_type: Option<RecordType>) {
        if self.large.is_none() {
            encode_request(&mut self.bytes, args);
        } else {
            self.push_shared(args);
        }
        self.records += 1;
        if let Some(record_type) = record_type {
            let words = args.iter().map(|word| word.as_ref().len());
            let len = header_len(args.len()) + words.map(|n| header_len(n) + n + 2).sum::<usize>();
            self.headers.push(RecordHeader { record_type, len });
        }
        self.charge();
    }

    pub(super) fn push_staged_slots(&mut self, slots: &SlotSet) {
        let before = self.bytes.len();
        codec::encode_staged_slots(&mut self.bytes, slots);
        let len = self.bytes.len() - before;
        self.headers.push(RecordHeader { record_type: RecordType::StagedSlots, len });
        self.records += 1;
        self.charge();
    }

    #[cold]
    fn push_shared(&mut self, args: &[impl AsRef<[u8]>]) {
        // Writing to a vector cannot fail.
        let _ = write!(self.bytes, "*{}\r\n", args.len());
        for word in args.iter().map(AsRef::as_ref) {
            let _ = write!(self.bytes, "${}\r\n", word.len());
            match self.loan_of(word).cloned() {
                Some(loan) => self.splice(self.bytes.len(), loan),
                None => self.bytes.extend_from_slice(word),
            }
            self.bytes.extend_from_slice(b"\r\n");
        }
    }

    fn splice(&mut self, at: usize, loan: Loan) {
        self.large.get_or_insert_default().spliced.push((at, loan));
    }

    /// The master's own bytes, which bring their own `MULTI` and `EXEC`.
    #[inline]
    pub(super) fn push_raw(&mut self, bytes: &[u8], large: &[LargeWord]) {
        debug_assert_eq!(self.records, 0, "a replica logs only its master's bytes");
        for word in large {
            self.splice(self.bytes.len() + word.at, word.bytes.clone());
        }
        self.bytes.extend_from_slice(bytes);
        self.charge();
    }

    #[inline]
    fn charge(&mut self) {
        if self.bytes.len() >= LARGE_STRING {
            let headers = self.headers.capacity() * size_of::<RecordHeader>();
            self.large.get_or_insert_default().charge.set(self.bytes.capacity() + headers);
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Several commands go as one transaction, so that no replica or AOF ever applies a part of them.
    pub(super) fn commit(&mut self, log: &Log) -> Offset {
        debug_assert!(self.headers.len() <= self.records);
        let end = match (self.large.take(), self.records) {
            (None, 0) => log.append([Part::Bytes(&self.bytes)], replicated(self.bytes.len())),
            (None, 1) => log.append([Part::Bytes(&self.bytes)], self.headers.iter().copied()),
            (None, _) => {
                log.append([MULTI, &self.bytes, EXEC].map(Part::Bytes), self.transaction_headers())
            }
            (Some(large), _) => self.commit_large(log, &large),
        };
        self.clear();
        end
    }

    /// The log gets the buffer itself, in the ranges between the spliced words.
    #[cold]
    fn commit_large(&mut self, log: &Log, large: &Large) -> Offset {
        self.bytes.shrink_to_fit();
        let own = Loan::from(std::mem::take(&mut self.bytes));
        let (open, close) = if self.records > 1 { (MULTI, EXEC) } else { Default::default() };
        let (mut parts, mut from) = (vec![Part::Bytes(open)], 0);
        for (at, word) in &large.spliced {
            parts.extend([Part::Shared(&own, from..*at), Part::Shared(word, 0..word.len())]);
            from = *at;
        }
        parts.extend([Part::Shared(&own, from..own.len()), Part::Bytes(close)]);
        let spliced: usize = large.spliced.iter().map(|(_, word)| word.len()).sum();
        match self.records {
            0 => log.append(parts, replicated(own.len() + spliced)),
            1 => log.append(parts, self.headers.iter().copied()),
            _ => log.append(parts, self.transaction_headers()),
        }
    }

    fn transaction_headers(&self) -> impl Iterator<Item = RecordHeader> {
        let boundary = |bytes: &[u8]| RecordHeader {
            record_type: RecordType::TransactionBoundary,
            len: bytes.len(),
        };
        [boundary(MULTI)].into_iter().chain(self.headers.iter().copied()).chain([boundary(EXEC)])
    }

    pub(super) fn clear(&mut self) {
        (self.records, self.large) = (0, None);
        self.bytes.clear();
        self.headers.clear();
        if self.bytes.capacity() > KEPT_CAPACITY {
            self.bytes = Vec::new();
        }
        if self.headers.capacity() > KEPT_HEADERS {
            self.headers = Vec::new();
        }
    }
}

#[inline]
fn replicated(len: usize) -> [RecordHeader; 1] {
    [RecordHeader { record_type: RecordType::Replicated, len }]
}

/// The length of RESP's `*n` or `$n` line.
fn header_len(n: usize) -> usize {
    let digits = n.checked_ilog10().unwrap_or(0) as usize + 1;
    1 + digits + 2
}
