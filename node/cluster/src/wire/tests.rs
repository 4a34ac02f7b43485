use std::net::IpAddr;

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::*;

use crate::{
    Address, BusVersion, Epoch, Forgotten, Gossip, Header, Heartbeat, Message, MessageFlags,
    NodeFlags, NodeId, Rpc, ShardId, Slot,
};

/// `PROPTEST_RNG_SEED` and `PROPTEST_CASES` explore further.
pub(crate) fn seeded() -> ProptestConfig {
    let default = ProptestConfig::default();
    let rng_seed = match default.rng_seed {
        RngSeed::Random => RngSeed::Fixed(7),
        chosen => chosen,
    };
    ProptestConfig { rng_seed, failure_persistence: None, ..default }
}

pub(crate) fn node_id() -> impl Strategy<Value = NodeId> {
    any::<[u8; 20]>().prop_map(NodeId)
}

pub(crate) fn shard_id() -> impl Strategy<Value = ShardId> {
    any::<[u8; 20]>().prop_map(ShardId)
}

pub(crate) fn slot() -> impl Strategy<Value = Slot> {
    any::<u16>().prop_map(Slot::from_hash)
}

pub(crate) fn slots() -> impl Strategy<Value = SlotSet> {
    vec((slot(), slot()), 0..4).prop_map(|ranges| {
        ranges.into_iter().fold(SlotSet::new(), |all, (a, b)| all.union(&SlotSet::range(a, b)))
    })
}

pub(crate) fn name() -> impl Strategy<Value = Option<String>> {
    option::of(vec(b'a'..=b'z', 1..20).prop_map(|name| String::from_utf8(name).unwrap()))
}

pub(crate) fn address() -> impl Strategy<Value = Address> {
    any::<(Option<IpAddr>, [u16; 3])>().prop_map(|(ip, [port, secondary_port, bus_port])| Address {
        ip,
        port,
        secondary_port,
        bus_port,
    })
}

prop_compose! {
    fn header()(
        sender in node_id(), address in address(), master in option::of(node_id()),
        slots in slots(), numbers: [u64; 3], flags: (u16, u8), cluster_ok: bool, version in 0..4u8,
    ) -> Header {
        Header {
            sender, address, master, slots, cluster_ok,
            bus_version: BusVersion(version),
            payload_version: BusVersion(version).min(BusVersion::LATEST),
            flags: NodeFlags::from_bits_truncate(flags.0),
            message_flags: MessageFlags::from_bits_truncate(flags.1) | MessageFlags::EXTENSIONS,
            current_epoch: Epoch(numbers[0]),
            config_epoch: Epoch(numbers[1]),
            offset: numbers[2],
        }
    }
}

prop_compose! {
    fn gossip()(node in node_id(), address in address(), flags: u16, seconds: [u32; 2]) -> Gossip {
        let [ping_sent, pong_received] = seconds.map(|time| u64::from(time) * 1000);
        let flags = NodeFlags::from_bits_truncate(flags);
        Gossip { node, address, flags, ping_sent, pong_received }
    }
}

prop_compose! {
    fn heartbeat()(
        gossip in vec(gossip(), 0..4), hostname in name(), human_name in name(),
        forgotten in vec((node_id(), any::<u64>()), 0..3), shard in option::of(shard_id()),
    ) -> Heartbeat {
        let forgotten =
            forgotten.into_iter().map(|(node, seconds_left)| Forgotten { node, seconds_left });
        Heartbeat { gossip, hostname, human_name, forgotten: forgotten.collect(), shard }
    }
}

fn message() -> impl Strategy<Value = Message> {
    let update = |(node, epoch, slots)| Body::Update { node, config_epoch: Epoch(epoch), slots };
    let body = prop_oneof![
        heartbeat().prop_map(Body::Ping),
        heartbeat().prop_map(Body::Pong),
        heartbeat().prop_map(Body::Meet),
        node_id().prop_map(Body::Fail),
        (node_id(), any::<u64>(), slots()).prop_map(update),
        Just(Body::FailoverAuthRequest),
        Just(Body::FailoverAuthAck),
        Just(Body::ManualFailoverStart),
        Just(Body::Other(FrameType::MODULE.0)),
    ];
    (header(), body).prop_map(|(header, body)| Message { header, body, status: None })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_message_survives_the_wire(message in message()) {
        let frame = encode(&message);
        prop_assert_eq!(frame_len(&frame, 0), Ok(Some(frame.len())));
        prop_assert_eq!(decode(&frame), Ok(Frame::Control(message)));
    }

    #[test]
    fn a_publication_survives_under_either_header(
        header in option::of(header()), sharded: bool, channel: Vec<u8>, payload: Vec<u8>,
    ) {
        let (channel, payload) = (channel.as_slice(), payload.as_slice());
        let (channel_len, payload_len) = (channel.len(), payload.len());
        let mut frame = Vec::new();
        PublishHead { header: header.as_ref(), sharded, channel_len, payload_len }
            .append_to(&mut frame);
        frame.extend([channel, payload].concat());
        prop_assert_eq!(frame_len(&frame, channel_len + payload_len), Ok(Some(frame.len())));
        prop_assert_eq!(decode(&frame), Ok(Frame::Publication { header, sharded, channel, payload }));
    }

    #[test]
    fn a_frame_with_a_known_body_is_refused_when_cut_short(message in message(), keep: Index) {
        prop_assume!(!matches!(message.body, Body::Other(_)));
        let mut frame = encode(&message);
        frame.truncate(8 + keep.index(frame.len() - 8));
        let len = frame.len() as u32;
        frame[4..8].copy_from_slice(&len.to_be_bytes());
        prop_assert_eq!(decode(&frame), Err(WireError::Length));
    }

    #[test]
    fn a_damaged_frame_is_refused_or_means_something_stable(
        message in message(), damage in vec(any::<(Index, u8)>(), 1..6),
    ) {
        let mut frame = encode(&message);
        // The slot bitmap is most of a frame, and any bits are valid there.
        let indexes: Vec<_> = (0..80).chain(80 + BITMAP_LEN..frame.len()).collect();
        for (index, byte) in damage {
            frame[*index.get(&indexes)] = byte;
        }
        if let Ok(Frame::Control(decoded)) = decode(&frame)
            && !matches!(decoded.body, Body::Unreadable(_))
        {
            let again = encode(&decoded);
            prop_assert_eq!(decode(&again), Ok(Frame::Control(decoded)));
        }
    }
}

fn ping(heartbeat: Heartbeat) -> Message {
    let header = Header {
        sender: NodeId([0xab; 20]),
        address: Address { ip: "10.0.0.1".parse().ok(), port: 1, secondary_port: 2, bus_port: 3 },
        flags: NodeFlags::MASTER | NodeFlags::MYSELF,
        master: None,
        current_epoch: Epoch(4),
        config_epoch: Epoch(5),
        slots: Slot::from_hash(9).into(),
        offset: 6,
        cluster_ok: false,
        message_flags: MessageFlags::PAUSED,
        bus_version: BusVersion::V2,
        payload_version: BusVersion::V1,
    };
    Message { header, body: Body::Ping(heartbeat), status: None }
}

#[test]
fn fields_lie_at_the_offsets_that_redis_reads() {
    let frame = encode(&ping(Heartbeat { hostname: Some("h".into()), ..Heartbeat::default() }));
    assert_eq!(frame[..16], *b"RCmb\0\0\x08\xe0\0\x01\0\x01\0\0\0\0");
    assert_eq!([frame[23], frame[31], frame[39]], [4, 5, 6]);
    assert_eq!(frame[40..80], *"ab".repeat(20).as_bytes());
    assert_eq!(frame[80..82], [0, 2]);
    assert_eq!(frame[2128..2168], [0; 40]);
    assert_eq!(frame[2168..2177], *b"10.0.0.1\0");
    assert_eq!(frame[2214..2216], [0, 1]);
    assert_eq!(frame[2236..2246], *b"\x02\0\0\0\0\0SWn1");
    assert_eq!(frame[2246..2256], [0, 2, 0, 3, 0, 17, 1, 5, 0, 0]);
    assert_eq!(frame[2256..], *b"\0\0\0\x10\0\0\0\0h\0\0\0\0\0\0\0");
}

#[test]
fn an_unknown_extension_and_a_name_that_would_break_a_line_are_skipped() {
    let shard = Some(ShardId([1; 20]));
    let (hostname, human_name) = (Some("unknown".into()), Some("two\nlines".into()));
    let mut frame = encode(&ping(Heartbeat { hostname, human_name, shard, ..Default::default() }));
    frame[HEADER_LEN + 5] = 99;
    let Ok(Frame::Control(message)) = decode(&frame) else { panic!("the frame is valid") };
    assert_eq!(message.body, Body::Ping(Heartbeat { shard, ..Heartbeat::default() }));
}

#[test]
fn an_rpc_is_not_looked_for_in_a_frame_from_redis() {
    let mut message = ping(Heartbeat::default());
    message.body = Body::Rpc(Box::new(Rpc::RequestVote { epoch: Epoch(3), forced: true }));
    message.header.bus_version = BusVersion::REDIS;
    message.header.payload_version = BusVersion::REDIS;
    let frame = encode(&message);
    message.body = Body::Other(FrameType::SLOTWISE.0);
    assert_eq!(decode(&frame), Ok(Frame::Control(message)));
}

#[test]
fn a_length_is_judged_before_the_frame_arrives() {
    let claiming = |len: u32, kind: FrameType| {
        let prefix =
            [b"RCmb", &len.to_be_bytes()[..], &[0, 1, 0, 0], &kind.0.to_be_bytes(), &[0, 0]];
        frame_len(&prefix.concat(), 100 << 20)
    };
    assert!(matches!(claiming(17 << 20, FrameType::PING), Err(WireError::TooLong { .. })));
    assert_eq!(claiming(17 << 20, FrameType::PUBLISH), Ok(Some(17 << 20)));
    assert!(matches!(claiming(u32::MAX, FrameType::PUBLISH), Err(WireError::TooLong { .. })));
    assert_eq!(claiming(100, FrameType::PING), Err(WireError::Length));
    assert_eq!(frame_len(b"RCm", 0), Ok(None));
    assert_eq!(frame_len(b"*1", 0), Err(WireError::Signature));
}
