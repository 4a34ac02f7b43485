//! The bytes that a peer has sent, on their way to being requests.
//!
//! A large word can be read into a buffer of its own, which a key and the log then share. So a
//! large value is in memory once.

use bytes::BufMut;
use bytes::buf::Limit;
use slotwise_memory::{Charge, LARGE_STRING, Purpose};
use slotwise_resp::{Limits, ProtocolError, RequestParser};

use crate::execution::{LargeWord, Request};

/// A longer word's buffer grows as it is filled, so that a mere announcement allocates little.
const FIRST_ALLOCATION: usize = 4 << 20;
/// How much of a skipped word is read at a time.
const SCRATCH: usize = 16 * 1024;

#[derive(Default)]
pub struct Input {
    bytes: Vec<u8>,
    /// The start of the first request that has not been run.
    consumed: usize,
    parser: RequestParser,
    /// That request's length in `bytes`, once it is whole.
    whole: Option<usize>,
    large: Vec<LargeWord>,
    arriving: Option<Box<PartialWord>>,
    is_skipped: bool,
}

struct PartialWord {
    index: usize,
    at: usize,
    missing: usize,
    bytes: Vec<u8>,
}

impl Input {
    pub fn new(bytes: Vec<u8>) -> Self {
        Self { bytes, ..Self::default() }
    }

    /// Without the large words.
    #[inline]
    pub fn unread(&self) -> &[u8] {
        &self.bytes[self.consumed..]
    }

    /// With them.
    pub fn held(&self) -> usize {
        let arrived = self.arriving.as_ref().map_or(0, |word| word.bytes.len());
        self.unread().len()
            + arrived
            + self.large.iter().map(|word| word.bytes.len()).sum::<usize>()
    }

    /// Without the large words that are whole, which count as retained until a key has them.
    #[inline]
    pub fn capacity(&self) -> usize {
        let arriving = self.arriving.as_ref().map_or(0, |word| word.bytes.capacity());
        self.bytes.capacity() + arriving + self.parser.memory_usage()
    }

    /// What the parser holds beside the input.
    pub fn parser_bytes(&self) -> usize {
        self.parser.memory_usage()
    }

    /// The length of the next request in [`Self::unread`], if all of it is here.
    #[inline]
    pub fn parse(&mut self, limits: Limits) -> Result<Option<usize>, ProtocolError> {
        if self.whole.is_none() && self.arriving.is_none() {
            self.whole = self.parser.parse(&self.bytes[self.consumed..], limits)?;
        }
        Ok(self.whole)
    }

    /// Hands over the request that [`Self::parse`] has found.
    #[inline]
    pub fn with_request<R>(&self, take: impl FnOnce(Request) -> R) -> R {
        let (raw, large) = (&self.unread()[..self.whole.unwrap_or(0)], &self.large[..]);
        // The words are listed once more for the handler, and again if some are large.
        let listed = self.parser.memory_usage();
        let _charge = (listed >= LARGE_STRING).then(|| Charge::new(Purpose::Clients, 2 * listed));
        self.parser.with_args(raw, |args| {
            LargeWord::fill_in(args, large, |args| take(Request { args, raw, large }))
        })
    }

    /// Moves on to the next request.
    #[inline]
    pub fn consume(&mut self) {
        self.consumed += self.whole.take().unwrap_or(0);
        self.is_skipped = false;
        if !self.large.is_empty() {
            self.large = Vec::new();
        }
    }

    /// Drops bytes between two requests.
    pub fn pass_over(&mut self, len: usize) {
        self.consumed += len;
    }

    /// A copy of the unread bytes, with the whole large words back in their places.
    pub fn as_sent(&self) -> Vec<u8> {
        let (mut sent, mut from) = (Vec::new(), 0);
        for word in &self.large {
            sent.extend_from_slice(&self.unread()[std::mem::replace(&mut from, word.at)..word.at]);
            sent.extend_from_slice(&word.bytes);
        }
        sent.extend_from_slice(&self.unread()[from..]);
        sent
    }

    /// The first word of an unfinished request.
    pub fn command_name(&self) -> Option<&[u8]> {
        self.parser.words_so_far(self.unread()).next()
    }

    /// The length of a large word that has begun to arrive, and has no buffer yet.
    #[inline]
    pub fn announced(&self) -> Option<usize> {
        if self.whole.is_some() {
            return None;
        }
        self.parser
            .arriving_word(self.unread())
            .map(|body| body.len())
            .filter(|len| *len >= LARGE_STRING)
    }

    /// What is still to come of the word that has a buffer of its own.
    #[inline]
    pub fn missing(&self) -> usize {
        self.arriving.as_ref().map_or(0, |word| word.missing)
    }

    /// Gives the [announced](Self::announced) word its buffer.
    pub fn detach(&mut self) {
        let Some(body) = self.parser.arriving_word(self.unread()) else { return };
        let here = self.consumed + body.start..self.bytes.len().min(self.consumed + body.end);
        let mut bytes = Vec::new();
        if !self.is_skipped {
            bytes.reserve_exact(body.len().min(FIRST_ALLOCATION).max(here.len()));
            bytes.extend_from_slice(&self.bytes[here.clone()]);
        }
        let (index, missing) = (self.parser.detach_arriving_word(), body.len() - here.len());
        self.bytes.drain(here);
        self.arriving = Some(Box::new(PartialWord { index, at: body.start, missing, bytes }));
        self.filled(0);
    }

    /// Drops what has come of an unfinished request. Call it again as more comes.
    pub fn skip(&mut self) {
        self.is_skipped = true;
        self.large = Vec::new();
        self.consumed += self.parser.skip_words_so_far();
        if self.announced().is_some() {
            self.detach();
        }
    }

    /// Whether words of the current request were dropped.
    #[inline]
    pub fn is_skipped(&self) -> bool {
        self.is_skipped
    }

    /// The buffer of the small words, without the requests that have been run.
    fn buffer(&mut self) -> &mut Vec<u8> {
        if self.consumed >= self.unread().len() {
            self.bytes.drain(..std::mem::take(&mut self.consumed));
        }
        &mut self.bytes
    }

    /// Where the next bytes go. Call [`Self::filled`] afterwards. `wanted` is the room for small
    /// words, and `most` bounds a large one's.
    pub fn room(&mut self, wanted: usize, most: usize) -> Limit<&mut Vec<u8>> {
        if self.arriving.is_none() {
            self.buffer().reserve(wanted);
        }
        let Some(word) = &mut self.arriving else { return (&mut self.bytes).limit(wanted) };
        if self.is_skipped {
            word.bytes.clear();
            word.bytes.reserve_exact(SCRATCH);
        } else if word.bytes.len() == word.bytes.capacity() {
            word.bytes.reserve_exact(word.missing.min(word.bytes.len()));
        }
        let room = (word.bytes.capacity() - word.bytes.len()).min(word.missing).min(most);
        (&mut word.bytes).limit(room)
    }

    #[inline]
    pub fn filled(&mut self, len: usize) {
        let whole = self.arriving.take_if(|word| {
            word.missing -= len;
            word.missing == 0
        });
        if let Some(word) = whole.filter(|_| !self.is_skipped) {
            self.large.push(LargeWord { index: word.index, at: word.at, bytes: word.bytes.into() });
        }
    }

    /// Gives back the part of its buffer that is unused, if that is more than `kept`.
    #[inline]
    pub fn free_beyond(&mut self, kept: usize) {
        // A buffer doubles as it grows, so one that is being filled is left alone.
        if self.bytes.capacity() > kept.max(3 * self.unread().len()) {
            self.bytes = self.unread().to_vec();
            self.consumed = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use slotwise_resp::encode_request;

    use super::*;

    /// `None` for a request that was skipped. The second part is each request's raw bytes.
    type ReceivedRequest = (Vec<Option<Vec<Vec<u8>>>>, Vec<u8>);

    fn receive(mut stream: &[u8], read: usize, skips: bool) -> ReceivedRequest {
        let (mut input, mut requests, mut whole) = (Input::default(), Vec::new(), Vec::new());
        loop {
            while input.parse(Limits::TRUSTED).unwrap().is_some() {
                let words = input.with_request(|Request { args, raw, large }| {
                    let mut from = 0;
                    for word in large.iter().filter(|_| !skips) {
                        whole.extend_from_slice(
                            &raw[std::mem::replace(&mut from, word.at)..word.at],
                        );
                        whole.extend_from_slice(&word.bytes);
                    }
                    whole.extend_from_slice(&raw[from..]);
                    args.iter().map(|word| word.to_vec()).collect()
                });
                requests.push((!input.is_skipped()).then_some(words));
                input.consume();
            }
            match input.announced() {
                _ if input.is_skipped() => input.skip(),
                Some(_) if skips => input.skip(),
                Some(_) => input.detach(),
                None => {}
            }
            input.free_beyond(0);
            if stream.is_empty() {
                return (requests, whole);
            }
            let mut room = input.room(read, read);
            let (next, rest) = stream.split_at(room.remaining_mut().min(stream.len()));
            room.put_slice(next);
            input.filled(next.len());
            stream = rest;
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(60))]

        #[test]
        fn large_words_arrive_whole_or_their_request_alone_is_skipped(
            lengths in prop::collection::vec(
                prop::collection::vec(prop::sample::select(vec![0, 5, LARGE_STRING, 2 * LARGE_STRING + 1]), 1..4), 1..5),
            read in prop::sample::select(vec![7, 1000, LARGE_STRING - 1, LARGE_STRING + 13]),
        ) {
            let word = |len: &usize| (0..*len).map(|n| (n % 251) as u8).collect();
            let requests: Vec<Vec<Vec<u8>>> = lengths.iter().map(|all| all.iter().map(word).collect()).collect();
            let mut stream = Vec::new();
            requests.iter().for_each(|request| encode_request(&mut stream, request));
            let expected = requests.iter().cloned().map(Some).collect();
            prop_assert!(receive(&stream, read, false) == (expected, stream.clone()));

            let is_small = |request: &Vec<Vec<u8>>| request.iter().all(|word| word.len() < LARGE_STRING);
            let small: Vec<_> = requests.into_iter().map(|request| is_small(&request).then_some(request)).collect();
            prop_assert!(receive(&stream, read.min(1000), true).0 == small);
        }
    }
}
