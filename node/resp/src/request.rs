//! Requests: arrays of bulk strings, or inline lines.

use std::ops::Range;

use crate::{parse_integer, split_words};

/// A request's words, the command's name first.
pub type Args<'a> = &'a [&'a [u8]];

/// The longest inline request, and the longest line that may announce a length.
const MAX_LINE: usize = 64 * 1024;
/// Requests of up to this many words are handed over without allocating.
const WORDS_ON_STACK: usize = 16;
/// Room for more words than this is given back after the request that needed it.
const KEPT_WORDS: usize = 1024;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub max_bulk_len: usize,
    /// Before it has authenticated, a client may send only what `AUTH` or `HELLO` could need.
    pub authenticated: bool,
}

impl Limits {
    /// For the node's own files and its master.
    pub const TRUSTED: Self = Self { max_bulk_len: usize::MAX / 2, authenticated: true };
    pub const MAX_WORDS: usize = i32::MAX as usize;
    pub const MAX_WORDS_UNAUTHENTICATED: usize = 10;
    pub const MAX_BULK_LEN_UNAUTHENTICATED: usize = 16 * 1024;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("Protocol error: too big inline request")]
    InlineTooLong,
    #[error("Protocol error: unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("Protocol error: too big mbulk count string")]
    CountLineTooLong,
    #[error("Protocol error: too big bulk count string")]
    LengthLineTooLong,
    #[error("Protocol error: invalid multibulk length")]
    BadCount,
    #[error("Protocol error: invalid bulk length")]
    BadLength,
    #[error("Protocol error: unauthenticated multibulk length")]
    UnauthenticatedCount,
    #[error("Protocol error: unauthenticated bulk length")]
    UnauthenticatedLength,
    #[error("Protocol error: expected '$', got '{}'", .0.escape_debug())]
    NotBulk(char),
    #[error("Protocol error: invalid CRLF in request")]
    BadTerminator,
}

/// Parses one request at a time, and resumes where it stopped when a request arrives in pieces.
#[derive(Debug, Default)]
pub struct RequestParser {
    words: Vec<Range<usize>>,
    /// Words of the current request that have not arrived yet.
    missing: usize,
    parsed: usize,
    /// The body of the next word is not in the input.
    is_detached: bool,
    inline: Option<OwnedArgs>,
}

impl RequestParser {
    /// The length of the request at the start of `input`, once all of it is there. Until then,
    /// each call must bring the same bytes and more. A request may have no words: skip it.
    pub fn parse(&mut self, input: &[u8], limits: Limits) -> Result<Option<usize>, ProtocolError> {
        if self.missing == 0 {
            self.words.clear();
            self.words.shrink_to(KEPT_WORDS);
            self.inline = None;
            match input.first() {
                None => return Ok(None),
                Some(b'*') => {}
                Some(_) => return self.parse_inline(input),
            }
            let Some((count, next)) = header(input, 0, ProtocolError::CountLineTooLong)? else {
                return Ok(None);
            };
            self.missing = match usize::try_from(count.ok_or(ProtocolError::BadCount)?) {
                Ok(count) if count > Limits::MAX_WORDS => return Err(ProtocolError::BadCount),
                Ok(count) if count > Limits::MAX_WORDS_UNAUTHENTICATED && !limits.authenticated => {
                    return Err(ProtocolError::UnauthenticatedCount);
                }
                count => count.unwrap_or(0),
            };
            self.parsed = next;
        }
        if self.is_detached && !self.parse_detached(input)? {
            return Ok(None);
        }
        while self.missing > 0 {
            let Some(word) = bulk(input, self.parsed, limits)? else { return Ok(None) };
            self.parsed = word.end + 2;
            self.words.push(word);
            self.missing -= 1;
        }
        Ok(Some(self.parsed))
    }

    #[cold]
    fn parse_detached(&mut self, input: &[u8]) -> Result<bool, ProtocolError> {
        let Some(Range { start, .. }) = self.announced_body(input) else { return Ok(false) };
        match input.get(start..start + 2) {
            None => return Ok(false),
            Some(b"\r\n") => {}
            Some(_) => return Err(ProtocolError::BadTerminator),
        }
        self.words.push(start..start);
        (self.parsed, self.missing, self.is_detached) = (start + 2, self.missing - 1, false);
        Ok(true)
    }

    fn announced_body(&self, input: &[u8]) -> Option<Range<usize>> {
        let (len, start) = header(input, self.parsed, ProtocolError::LengthLineTooLong).ok()??;
        Some(start..start + usize::try_from(len?).ok()?)
    }

    /// After `parse` has asked for more of `input`: where the body of the word that it waits for
    /// will be, if its length has arrived.
    pub fn arriving_word(&self, input: &[u8]) -> Option<Range<usize>> {
        (self.missing > 0 && !self.is_detached).then(|| self.announced_body(input))?
    }

    /// The caller takes the body of the arriving word out of the input, and keeps it elsewhere. The
    /// word then reads as empty. Returns its index.
    pub fn detach_arriving_word(&mut self) -> usize {
        self.is_detached = true;
        self.words.len()
    }

    /// The words of an unfinished request that have arrived.
    pub fn words_so_far<'a>(&self, input: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
        self.words.iter().filter(|_| self.missing > 0).map(|word| &input[word.clone()])
    }

    /// Forgets those words, for a request that will not be run. The caller drops as many bytes from
    /// the start of the input as this returns.
    pub fn skip_words_so_far(&mut self) -> usize {
        self.words = Vec::new();
        if self.missing > 0 { std::mem::take(&mut self.parsed) } else { 0 }
    }

    fn parse_inline(&mut self, input: &[u8]) -> Result<Option<usize>, ProtocolError> {
        let Some(end) = line_end(input, b'\n', ProtocolError::InlineTooLong)? else {
            return Ok(None);
        };
        let words = split_words(&input[..end]).ok_or(ProtocolError::UnbalancedQuotes)?;
        self.inline = Some(OwnedArgs::new(&words));
        Ok(Some(end + 1))
    }

    /// Hands over the words of the request that `parse` has just completed from this `input`.
    #[inline]
    pub fn with_args<R>(&self, input: &[u8], use_args: impl FnOnce(Args) -> R) -> R {
        match &self.inline {
            Some(inline) => inline.with_args(use_args),
            None => with_words(input, &self.words, use_args),
        }
    }

    /// Bytes held for the request being parsed, beside the input itself.
    pub fn memory_usage(&self) -> usize {
        self.words.capacity() * size_of::<Range<usize>>()
    }
}

#[inline]
fn with_words<R>(bytes: &[u8], words: &[Range<usize>], use_args: impl FnOnce(Args) -> R) -> R {
    let slices = words.iter().map(|word| &bytes[word.clone()]);
    let mut on_stack = [&[][..]; WORDS_ON_STACK];
    let on_heap: Vec<_>;
    use_args(if words.len() <= WORDS_ON_STACK {
        on_stack.iter_mut().zip(slices).for_each(|(place, word)| *place = word);
        &on_stack[..words.len()]
    } else {
        on_heap = slices.collect();
        &on_heap
    })
}

fn line_end(
    input: &[u8],
    end: u8,
    too_long: ProtocolError,
) -> Result<Option<usize>, ProtocolError> {
    match memchr::memchr(end, &input[..input.len().min(MAX_LINE + 1)]) {
        None if input.len() > MAX_LINE => Err(too_long),
        found => Ok(found),
    }
}

/// The number on the line at `start`, after its one-byte marker, and where the next line starts.
#[inline]
fn header(
    input: &[u8],
    start: usize,
    too_long: ProtocolError,
) -> Result<Option<(Option<i64>, usize)>, ProtocolError> {
    let line = &input[start..];
    match *line {
        [_, ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            return Ok(Some((Some(i64::from(ones - b'0')), start + 4)));
        }
        [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            return Ok(Some((Some(i64::from((tens - b'0') * 10 + ones - b'0')), start + 5)));
        }
        _ => {}
    }
    let Some(end) = line_end(line, b'\r', too_long)? else { return Ok(None) };
    match line.get(end + 1) {
        None => Ok(None),
        Some(b'\n') => Ok(Some((line.get(1..end).and_then(parse_integer), start + end + 2))),
        Some(_) => Err(ProtocolError::BadTerminator),
    }
}

#[inline]
fn bulk(input: &[u8], start: usize, limits: Limits) -> Result<Option<Range<usize>>, ProtocolError> {
    if let Some(&marker) = input.get(start).filter(|marker| **marker != b'$') {
        return Err(ProtocolError::NotBulk(char::from(marker)));
    }
    let Some((len, body)) = header(input, start, ProtocolError::LengthLineTooLong)? else {
        return Ok(None);
    };
    let len = len.and_then(|len| usize::try_from(len).ok());
    let len = len.filter(|len| *len <= limits.max_bulk_len).ok_or(ProtocolError::BadLength)?;
    if len > Limits::MAX_BULK_LEN_UNAUTHENTICATED && !limits.authenticated {
        return Err(ProtocolError::UnauthenticatedLength);
    }
    match input[body..].get(len..len + 2) {
        None => Ok(None),
        Some(b"\r\n") => Ok(Some(body..body + len)),
        Some(_) => Err(ProtocolError::BadTerminator),
    }
}

/// A look at a request ahead of its turn.
pub struct Preview<'a> {
    pub len: usize,
    /// The word after the command's name, or for a script the word after the count of keys.
    pub likely_key: Option<&'a [u8]>,
}

/// `None` unless `input` starts with a whole, short, well-formed array.
pub fn preview(input: &[u8]) -> Option<Preview<'_>> {
    let (count, mut len) = header(input, 0, ProtocolError::CountLineTooLong).ok()??;
    let count = count.filter(|count| input[0] == b'*' && *count <= WORDS_ON_STACK as i64)?;
    let (mut likely_key, mut key_index) = (None, 1);
    for index in 0..count {
        let word = bulk(input, len, Limits::TRUSTED).ok()??;
        len = word.end + 2;
        if index == key_index {
            likely_key = Some(&input[word]);
        } else if index == 0 && runs_a_script(&input[word]) {
            key_index = 3;
        }
    }
    Some(Preview { len, likely_key })
}

fn runs_a_script(name: &[u8]) -> bool {
    name.first_chunk::<4>()
        .is_some_and(|start| matches!(&start.map(|byte| byte | 0x20), b"eval" | b"fcal"))
}

/// A request that outlives the buffer it arrived in.
#[derive(Clone, Debug, Default)]
pub struct OwnedArgs {
    bytes: Vec<u8>,
    words: Vec<Range<usize>>,
}

impl OwnedArgs {
    pub fn new(args: &[impl AsRef<[u8]>]) -> Self {
        let mut bytes = Vec::with_capacity(args.iter().map(|word| word.as_ref().len()).sum());
        let words = args.iter().map(|word| {
            let start = bytes.len();
            bytes.extend_from_slice(word.as_ref());
            start..bytes.len()
        });
        Self { words: words.collect(), bytes }
    }

    pub fn with_args<R>(&self, use_args: impl FnOnce(Args) -> R) -> R {
        with_words(&self.bytes, &self.words, use_args)
    }

    pub fn memory_usage(&self) -> usize {
        self.bytes.len() + size_of_val(&self.words[..])
    }
}

pub fn encode_request(out: &mut Vec<u8>, args: &[impl AsRef<[u8]>]) {
    crate::reply::write_header(out, b'*', args.len());
    for word in args {
        crate::reply::write_bulk(out, word.as_ref());
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn parse_in_pieces(input: &[u8], piece: usize) -> Result<Vec<Vec<Vec<u8>>>, ProtocolError> {
        let (mut parser, mut requests) = (RequestParser::default(), Vec::new());
        let (mut start, mut end) = (0, 0);
        while end < input.len() {
            end = input.len().min(end + piece);
            while let Some(len) = parser.parse(&input[start..end], Limits::TRUSTED)? {
                let own = |args: Args| args.iter().map(|word| word.to_vec()).collect();
                requests.push(parser.with_args(&input[start..end], own));
                start += len;
            }
        }
        Ok(requests)
    }

    #[test]
    fn inline_and_array_requests_mix() {
        let requests = parse_in_pieces(b"get 'a b'\r\n*-1\r\n*1\r\n$4\r\nping\r\n", 3).unwrap();
        assert_eq!(requests, [vec![&b"get"[..], b"a b"], vec![], vec![b"ping"]]);
    }

    #[test]
    fn bad_requests_are_named() {
        let limits = Limits { max_bulk_len: 100_000, authenticated: false };
        for (input, error) in [
            (&b"*x\r\n"[..], ProtocolError::BadCount),
            (b"*11\r\n", ProtocolError::UnauthenticatedCount),
            (b"*1\r\n$100001\r\n", ProtocolError::BadLength),
            (b"*1\r\n$16385\r\n", ProtocolError::UnauthenticatedLength),
            (b"*1\r\n:1\r\n", ProtocolError::NotBulk(':')),
            (b"*1\r\n$1\r\nabc", ProtocolError::BadTerminator),
            (&[b'a'; MAX_LINE + 1], ProtocolError::InlineTooLong),
        ] {
            assert_eq!(RequestParser::default().parse(input, limits), Err(error));
        }
    }

    #[test]
    fn a_line_break_for_a_marker_is_refused_alike_in_any_pieces_and_named_on_one_line() {
        for piece in [1, 100] {
            let error = parse_in_pieces(b"*3\r\n\r3\r\n", piece).unwrap_err();
            assert_eq!(error.to_string(), r"Protocol error: expected '$', got '\r'");
        }
    }

    #[test]
    fn a_claimed_count_allocates_nothing() {
        let mut parser = RequestParser::default();
        assert_eq!(parser.parse(b"*2000000000\r\n$2000000000\r\n", Limits::TRUSTED), Ok(None));
        assert_eq!(parser.words.capacity(), 0);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn requests_survive_any_split(
            requests in prop::collection::vec(
                prop::collection::vec(prop::collection::vec(any::<u8>(), 0..120), 1..20), 1..4),
            piece in 1..64usize,
        ) {
            let mut input = Vec::new();
            requests.iter().for_each(|request| encode_request(&mut input, request));
            prop_assert_eq!(parse_in_pieces(&input, piece).unwrap(), requests);
        }

        #[test]
        fn garbage_reads_the_same_however_it_arrives(input in "([*$][-0-9]{0,3}|\r\n|\r|[a\"' ]){0,20}") {
            let input = input.as_bytes();
            prop_assert_eq!(parse_in_pieces(input, 1), parse_in_pieces(input, 1000));
            if let Some(ahead) = preview(input) {
                let parsed = RequestParser::default().parse(input, Limits::TRUSTED);
                prop_assert_eq!(parsed, Ok(Some(ahead.len)));
            }
        }
    }
}
