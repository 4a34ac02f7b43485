use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex, join};

use super::handshake::SessionKeys;
use super::*;

const OLD: &str = "the old secret of this cluster";
const NEW: &str = "the new secret of this cluster";

fn secrets(lines: &[&str]) -> BusSecrets {
    BusSecrets::parse(lines.join("\n").as_bytes()).unwrap()
}

type Outcome = Result<SessionKeys, HandshakeError>;

async fn shake_hands(dialer: &[&str], acceptor: &[&str]) -> (Outcome, Outcome) {
    let (mut near, mut far) = duplex(1024);
    tokio::join!(async move { dial(&mut near, &secrets(dialer)).await }, async move {
        accept(&mut far, &secrets(acceptor)).await
    })
}

async fn sessions() -> (SessionKeys, SessionKeys) {
    let (dialer, acceptor) = shake_hands(&[OLD], &[OLD]).await;
    (dialer.unwrap(), acceptor.unwrap())
}

fn sealed(session: &mut SessionKeys, plain: &[u8]) -> Vec<u8> {
    let mut sealed = Vec::new();
    session.sealer.seal(plain, &mut sealed).unwrap();
    sealed
}

fn opened(session: &mut SessionKeys, sealed: &[u8]) -> io::Result<BytesMut> {
    let mut plain = BytesMut::new();
    session.opener.open(&mut BytesMut::from(sealed), &mut plain).map(|()| plain)
}

#[tokio::test]
async fn every_pair_of_neighbouring_rotation_steps_can_talk() {
    let steps: [&[&str]; 3] = [&[OLD], &[NEW, OLD], &[NEW]];
    for (a, b) in [(0, 0), (0, 1), (1, 0), (1, 1), (1, 2), (2, 1)] {
        let (dialer, acceptor) = shake_hands(steps[a], steps[b]).await;
        let (mut dialer, mut acceptor) = (dialer.unwrap(), acceptor.unwrap());
        assert_eq!(opened(&mut acceptor, &sealed(&mut dialer, b"ping")).unwrap(), "ping");
        assert_eq!(opened(&mut dialer, &sealed(&mut acceptor, b"pong")).unwrap(), "pong");
    }
}

#[tokio::test]
async fn different_secrets_fail_on_both_sides() {
    let (dialer, acceptor) = shake_hands(&[OLD], &[NEW]).await;
    assert!(dialer.is_err());
    assert!(matches!(acceptor, Err(HandshakeError::WrongSecret)));
}

#[tokio::test]
async fn neither_side_of_a_recorded_handshake_can_be_replayed() {
    let known = secrets(&[OLD]);
    let (mut dialer_end, mut from_dialer) = duplex(1024);
    let (mut acceptor_end, mut from_acceptor) = duplex(1024);
    let record = async {
        let (mut said, mut answered) = ([0; 40 + 33], [0; 32 + 32]);
        for (question, answer) in [(0..40, 0..32), (40..73, 32..64)] {
            from_dialer.read_exact(&mut said[question.clone()]).await.unwrap();
            from_acceptor.write_all(&said[question]).await.unwrap();
            from_acceptor.read_exact(&mut answered[answer.clone()]).await.unwrap();
            from_dialer.write_all(&answered[answer]).await.unwrap();
        }
        (said, answered)
    };
    let (dialer, acceptor, (said, answered)) =
        tokio::join!(dial(&mut dialer_end, &known), accept(&mut acceptor_end, &known), record);
    assert!(dialer.is_ok() && acceptor.is_ok());

    let replayed = accept(&mut join(said.as_slice(), Vec::new()), &known).await;
    assert!(matches!(replayed, Err(HandshakeError::WrongSecret)));
    let replayed = dial(&mut join(answered.as_slice(), Vec::new()), &known).await;
    assert!(matches!(replayed, Err(HandshakeError::WrongSecret)));
}

#[tokio::test]
async fn a_plain_bus_frame_gets_no_answer() {
    let mut answer = Vec::new();
    let frame = b"RCmb\0\0\x08\xd0".as_slice();
    let outcome = accept(&mut join(frame, &mut answer), &secrets(&[OLD])).await;
    assert!(matches!(outcome, Err(HandshakeError::NoSecret)));
    assert!(answer.is_empty());
}

#[tokio::test]
async fn a_long_stream_opens_whatever_pieces_it_arrives_in() {
    let (mut dialer, mut acceptor) = sessions().await;
    let message: Vec<u8> = (0..50_000u32).map(|n| n as u8).collect();
    let (mut pending, mut plain) = (BytesMut::new(), BytesMut::new());
    for piece in sealed(&mut dialer, &message).chunks(777) {
        pending.extend_from_slice(piece);
        acceptor.opener.open(&mut pending, &mut plain).unwrap();
    }
    assert_eq!(plain, message);
}

#[tokio::test]
async fn altered_repeated_and_reflected_records_do_not_open() {
    let (mut dialer, mut acceptor) = sessions().await;
    let record = sealed(&mut dialer, b"a vote");
    assert!(opened(&mut dialer, &record).is_err());
    assert!(opened(&mut acceptor, &record).is_ok());
    assert!(opened(&mut acceptor, &record).is_err());

    let (mut dialer, mut acceptor) = sessions().await;
    let mut record = sealed(&mut dialer, b"a vote");
    record[3] ^= 1;
    assert!(opened(&mut acceptor, &record).is_err());
}

#[test]
fn a_file_is_read_as_editors_save_it() {
    let saved = format!("\u{feff}{OLD}\r\n\r\n  {NEW}\r\n");
    assert!(BusSecrets::parse(saved.as_bytes()).unwrap() == secrets(&[OLD, NEW]));
}

#[test]
fn an_empty_file_and_a_short_secret_are_refused() {
    assert!(matches!(BusSecrets::parse(b"\n"), Err(Problem::Count(0))));
    assert!(matches!(BusSecrets::parse(b"hunter2"), Err(Problem::TooShort)));
}
