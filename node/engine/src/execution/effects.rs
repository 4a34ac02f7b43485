//! What one command, transaction or script will add to the log.

use std::io::Write;

use slotwise_log::{Log, Part};
use slotwise_memory::{Charge, LARGE_STRING, Purpose};
use slotwise_resp::encode_request;
use slotwise_store::Loan;
use slotwise_types::Offset;

use super::LargeWord;

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";
/// A buffer that grew past this is not kept for the client's next write.
const KEPT_CAPACITY: usize = 4096;

#[derive(Debug, Default)]
pub struct Effects {
    bytes: Vec<u8>,
    commands: usize,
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

    #[inline]
    pub(super) fn push(&mut self, args: &[impl AsRef<[u8]>]) {
        if self.large.is_none() {
            encode_request(&mut self.bytes, args);
        } else {
            self.push_shared(args);
        }
        self.commands += 1;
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
        for word in large {
            self.splice(self.bytes.len() + word.at, word.bytes.clone());
        }
        self.bytes.extend_from_slice(bytes);
        self.charge();
    }

    #[inline]
    fn charge(&mut self) {
        if self.bytes.len() >= LARGE_STRING {
            self.large.get_or_insert_default().charge.set(self.bytes.capacity());
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Several commands go as one transaction, so that no copy ever holds a part of them.
    pub(super) fn commit(&mut self, log: &Log) -> Offset {
        let end = match (self.large.take(), self.commands) {
            (None, 0 | 1) => log.append([Part::Bytes(&self.bytes)]),
            (None, _) => log.append([MULTI, &self.bytes, EXEC].map(Part::Bytes)),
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
        let (open, close) = if self.commands > 1 { (MULTI, EXEC) } else { Default::default() };
        let (mut parts, mut from) = (vec![Part::Bytes(open)], 0);
        for (at, word) in &large.spliced {
            parts.extend([Part::Shared(&own, from..*at), Part::Shared(word, 0..word.len())]);
            from = *at;
        }
        parts.extend([Part::Shared(&own, from..own.len()), Part::Bytes(close)]);
        log.append(parts)
    }

    pub(super) fn clear(&mut self) {
        (self.commands, self.large) = (0, None);
        self.bytes.clear();
        if self.bytes.capacity() > KEPT_CAPACITY {
            self.bytes = Vec::new();
        }
    }
}
