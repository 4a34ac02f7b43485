//! `golden/v1.frames` and `golden/nodes_conf_state.txt` are what the code of release 0.1.0 wrote for
//! the samples. No golden file ever changes: a new field gets a new sample and a new file.

use super::samples::{messages, record, state};
use super::*;
use crate::ledger::{Ledger, Record, Register};
use crate::wire::{self, Frame, HEADER_LEN};
use crate::{Body, Epoch, Message, ShardId, Slot};

const GOLDEN: [(BusVersion, &[u8]); 2] = [
    (BusVersion::V1, include_bytes!("golden/v1.frames")),
    (BusVersion::V2, include_bytes!("golden/v2.frames")),
];

fn decoded(frame: &[u8]) -> Message {
    match wire::decode(frame) {
        Ok(Frame::Control(message)) => message,
        other => panic!("{other:?}"),
    }
}

/// A version 2 frame that carries these bytes as its RPC and its status.
fn frame_with(rpc: &[u8], status: &[u8]) -> Vec<u8> {
    const TRAILER_LEN_AT: usize = 2238;
    let mut frame = wire::encode(&messages(BusVersion::V2).pop().unwrap());
    frame.truncate(HEADER_LEN);
    frame.extend([rpc, status].concat());
    let (len, trailer_len) = (frame.len() as u32, status.len() as u32);
    frame[4..8].copy_from_slice(&len.to_be_bytes());
    frame[TRAILER_LEN_AT..][..4].copy_from_slice(&trailer_len.to_be_bytes());
    frame
}

fn sample_status() -> NodeStatus {
    *messages(BusVersion::V2).pop().unwrap().status.unwrap()
}

/// For fewer than 128 bytes, whose length is one byte.
fn delimited(bytes: &[u8]) -> Vec<u8> {
    [&[bytes.len() as u8], bytes].concat()
}

#[test]
fn every_message_is_written_as_its_golden_bytes_and_read_from_them() {
    for (version, mut golden) in GOLDEN {
        for message in messages(version) {
            let len = wire::frame_len(golden, 0).unwrap().unwrap();
            let frame = golden.split_off(..len).unwrap();
            assert!(wire::encode(&message) == frame, "{message:?} has changed its bytes");
            assert_eq!(decoded(frame), message);
        }
        assert!(golden.is_empty());
    }
}

#[test]
fn the_state_in_nodes_conf_keeps_the_form_of_the_first_release() {
    let golden = include_str!("golden/nodes_conf_state.txt").trim_end();
    let golden = hex::decode(golden.strip_prefix("1:").unwrap()).unwrap();
    assert_eq!(encode_state(&state()), golden);
    assert_eq!(decode_state(&golden), Ok(state()));
}

#[test]
fn unknown_fields_are_skipped_at_every_depth() {
    // Tags 100 to 103: a varint, 64 bits, bytes and 32 bits.
    let unknown: &[u8] = b"\xa0\x06\x07\xa9\x0612345678\xb2\x06\x03new\xbd\x061234";
    let request_vote = [b"\x08\x09", unknown, b"\x10\x01"].concat();
    let rpc = delimited(&[b"\x0a", &delimited(&request_vote)[..], unknown].concat());
    let status = encode_status(&sample_status(), BusVersion::V2);
    let status = delimited(&[unknown, &status[1..]].concat());

    let message = decoded(&frame_with(&rpc, &status));
    let expected = Rpc::RequestVote { epoch: Epoch(9), forced: true };
    assert_eq!(message.body, Body::Rpc(Box::new(expected)));
    assert_eq!(message.status, Some(Box::new(sample_status())));
}

#[test]
fn an_rpc_that_cannot_be_read_says_why_and_keeps_the_link() {
    let status = encode_status(&sample_status(), BusVersion::V2);
    let offer_reply = |outcome| [b"\x3a\x18\x0a\x14", &[7; 20][..], &[0x10, outcome]].concat();
    for (rpc, reason) in [
        (b"\x42\x02\x08\x01".to_vec(), InvalidPayload::UnknownKind),
        (b"\x12\x02\x08\x01".to_vec(), InvalidPayload::Field("answer")),
        (b"\x3a\x02\x10\x01".to_vec(), InvalidPayload::Field("ID")),
        (offer_reply(0), InvalidPayload::Field("outcome")),
        (offer_reply(3), InvalidPayload::Field("outcome")),
    ] {
        assert_eq!(decoded(&frame_with(&delimited(&rpc), &status)).body, Body::Unreadable(reason));
    }
    assert!(matches!(decode_rpc(&[7], BusVersion::V1), Err(InvalidPayload::Malformed(_))));
}

#[test]
fn an_rpc_is_not_acted_on_without_a_readable_status() {
    let rpc = encode_rpc(&Rpc::RequestFailover, BusVersion::V2);
    let body = |status| decoded(&frame_with(&rpc, status)).body;
    assert_eq!(body(b""), Body::Unreadable(InvalidPayload::Field("status")));
    assert!(matches!(body(b"\x05ab"), Body::Unreadable(InvalidPayload::Malformed(_))));
}

#[test]
fn a_later_version_may_be_announced_but_not_used() {
    let mut message = messages(BusVersion::V2).pop().unwrap();
    message.header.bus_version = BusVersion(9);
    assert_eq!(decoded(&wire::encode(&message)), message);

    message.header.payload_version = BusVersion(9);
    let reason = InvalidPayload::UnknownVersion(BusVersion(9));
    assert_eq!(decoded(&wire::encode(&message)).body, Body::Unreadable(reason));
}

/// Every heartbeat carries a status, and every vote a ledger. The manual quotes these lengths.
#[test]
fn tags_add_little_to_the_traffic_of_500_shards() {
    let register = |shard: u16| {
        let slots = SlotSet::range(Slot::from_hash(shard * 32), Slot::from_hash(shard * 32 + 31));
        let record = Record {
            slots,
            min_position: Default::default(),
            ceded: SlotSet::new(),
            returning: SlotSet::new(),
            offer: None,
            decisions: Default::default(),
            ..record()
        };
        let id = ShardId::random(&mut fastrand::Rng::with_seed(shard.into()));
        (id, Register { promised: Epoch(200), record: Some(record), ..Register::default() })
    };
    let ledger = Ledger { registers: (0..500).map(register).collect() };
    let store = Rpc::Store { stamp: record().stamp, ledger };
    let lengths = |version| {
        (encode_status(&sample_status(), version).len(), encode_rpc(&store, version).len())
    };
    assert_eq!([BusVersion::V1, BusVersion::V2].map(lengths), [(46, 50_499), (47, 55_007)]);
}
