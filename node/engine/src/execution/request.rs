//! A request as it arrived.

use slotwise_resp::{Args, OwnedArgs};
use slotwise_store::Loan;

use super::Effects;
use crate::spec::{CommandTable, Flags};

#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub args: Args<'a>,
    /// Its bytes, without the bodies of the `large` words.
    pub raw: &'a [u8],
    pub large: &'a [LargeWord],
}

impl Request<'_> {
    /// How many of its bytes the data would get a copy of.
    pub fn copied_if_stored(&self, table: &CommandTable) -> usize {
        let copies_no_large_word = Flags::ADOPTS_VALUES | Flags::NOT_REPLAYED;
        let flags = || table.find(self.args).map_or(Flags::empty(), |command| command.flags);
        if self.large.is_empty() || flags().intersects(copies_no_large_word) {
            return self.raw.len();
        }
        self.wire_len()
    }

    /// Its length as it was sent.
    pub fn wire_len(&self) -> usize {
        self.raw.len() + self.large.iter().map(|word| word.bytes.len()).sum::<usize>()
    }
}

impl<'a> From<Args<'a>> for Request<'a> {
    /// For a request whose bytes nobody needs.
    fn from(args: Args<'a>) -> Self {
        Self { args, raw: &[], large: &[] }
    }
}

/// A word that has a buffer of its own, which a key and the log can share.
#[derive(Debug)]
pub struct LargeWord {
    /// Its place among the words.
    pub index: usize,
    /// Its place in the request's raw bytes.
    pub at: usize,
    pub bytes: Loan,
}

impl LargeWord {
    /// Puts the large words in their places among `args`.
    #[inline]
    pub fn fill_in<R>(args: Args, large: &[Self], use_args: impl FnOnce(Args) -> R) -> R {
        let mut filled;
        use_args(if large.is_empty() {
            args
        } else {
            filled = args.to_vec();
            large.iter().for_each(|word| filled[word.index] = &word.bytes);
            &filled
        })
    }
}

/// The words of a queued command.
pub struct QueuedArgs {
    small: OwnedArgs,
    pub(super) large: Vec<LargeWord>,
}

impl QueuedArgs {
    /// It shares the words that `effects` knows as large, and copies the rest.
    pub(super) fn new(args: Args, effects: &Effects) -> Self {
        let large = args.iter().enumerate().filter_map(|(index, word)| {
            Some(LargeWord { index, at: 0, bytes: effects.loan_of(word)?.clone() })
        });
        let large: Vec<_> = large.collect();
        if large.is_empty() {
            return Self { small: OwnedArgs::new(args), large };
        }
        let mut small = args.to_vec();
        large.iter().for_each(|word| small[word.index] = &[]);
        Self { small: OwnedArgs::new(&small), large }
    }

    pub fn with_args<R>(&self, use_args: impl FnOnce(Args) -> R) -> R {
        self.small.with_args(|args| LargeWord::fill_in(args, &self.large, use_args))
    }

    pub(super) fn copied_bytes(&self) -> usize {
        self.small.memory_usage()
    }

    pub(super) fn shared_bytes(&self) -> usize {
        self.large.iter().map(|word| word.bytes.len()).sum()
    }
}
