//! Requests from clients, and replies from other servers.

use slotwise_resp::{
    Args, Frame, FrameError, Limits, ProtocolError, RequestParser, encode_request, preview,
};

use crate::Parser;

pub const RESP_REQUEST: Parser = Parser {
    check: check_requests,
    samples: || {
        vec![
            b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$12\r\nhello\r\nworld\r\n*0\r\n*1\r\n$0\r\n\r\n".into(),
            b"set \"a\\x41\\n\" 'it\\'s'\r\n\nPING\n".into(),
        ]
    },
};

pub const RESP_REPLY: Parser = Parser {
    check: check_reply,
    samples: || {
        vec![
            b"*5\r\n+OK\r\n-ERR no\r\n:-12\r\n$2\r\nab\r\n$-1\r\n".into(),
            b"%2\r\n#t\r\n~2\r\n_\r\n,1.5e3\r\n(123\r\n>2\r\n=5\r\ntxt:x\r\n!1\r\nE\r\n".into(),
        ]
    },
};

type Words = Vec<Vec<u8>>;

fn read(input: &[u8], piece: usize, limits: Limits) -> (Vec<Words>, Option<ProtocolError>) {
    let (mut parser, mut requests) = (RequestParser::default(), Vec::new());
    let (mut start, mut end) = (0, 0);
    loop {
        match parser.parse(&input[start..end], limits) {
            Ok(Some(len)) => {
                let own = |args: Args| args.iter().map(|word| word.to_vec()).collect();
                requests.push(parser.with_args(&input[start..end], own));
                start += len;
            }
            Ok(None) if end < input.len() => end = input.len().min(end + piece),
            outcome => return (requests, outcome.err()),
        }
    }
}

fn check_requests(input: &[u8]) -> bool {
    let stranger = Limits { authenticated: false, ..Limits::TRUSTED };
    for limits in [stranger, Limits::TRUSTED] {
        assert_eq!(read(input, 3, limits), read(input, input.len(), limits));
    }
    let (requests, error) = read(input, input.len(), Limits::TRUSTED);
    if let Some(ahead) = preview(input) {
        let word = |index: usize| requests[0].get(index).map(Vec::as_slice);
        let name = word(0).unwrap_or_default().to_ascii_lowercase();
        let is_script = name.starts_with(b"eval") || name.starts_with(b"fcal");
        assert_eq!(ahead.likely_key, word(if is_script { 3 } else { 1 }));
    }
    let mut encoded = Vec::new();
    requests.iter().for_each(|words| encode_request(&mut encoded, words));
    assert_eq!(read(&encoded, encoded.len(), Limits::TRUSTED), (requests, None));
    error.is_none()
}

fn check_reply(input: &[u8]) -> bool {
    let Ok((_, len)) = Frame::parse(input) else { return false };
    assert_eq!(Frame::parse(&input[..len]).map(|(_, len)| len), Ok(len));
    for cut in [len / 2, len - 1] {
        assert_eq!(Frame::parse(&input[..cut]), Err(FrameError::Incomplete));
    }
    true
}
