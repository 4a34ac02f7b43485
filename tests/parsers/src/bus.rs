//! The bus's frames, as far as the state machine, where a panic would end the process.

use std::net::Ipv4Addr;

use slotwise_cluster::wire::{self, Frame};
use slotwise_cluster::{
    Body, Cluster, ClusterConfig, Durability, Epoch, Header, Input, LinkId, Message, Millis,
    NetworkAction, NodeId, SlotSet,
};

use crate::nodes_conf::{START, assert_can_restart, start};
use crate::{Parser, assert_one_line};

pub const BUS: Parser = Parser { check, samples };

/// Each kind of RPC, in each bus version.
const GOLDEN_FRAMES: [&[u8]; 2] = [
    include_bytes!("../../../node/cluster/src/payload/golden/v1.frames"),
    include_bytes!("../../../node/cluster/src/payload/golden/v2.frames"),
];

const MASTER: u8 = 1;
const OTHER_MASTER: u8 = 2;
const REPLICA: u8 = 4;
const PAUSE: Millis = 700;

fn id(number: u8) -> NodeId {
    NodeId([number; 20])
}

/// One node of a cluster of three masters and a replica.
fn member(myself: u8) -> Cluster {
    let line = |(number, slots): (u8, &str)| {
        let mine = if number == myself { "myself," } else { "" };
        let role =
            if number == REPLICA { format!("slave {}", id(MASTER)) } else { "master -".into() };
        let address = format!("127.0.0.{number}:6379@16379");
        format!("{} {address} {mine}{role} 0 0 {number} connected {slots}\n", id(number))
    };
    let nodes = [(MASTER, "0-99"), (OTHER_MASTER, "100-199"), (3, "200-16383"), (REPLICA, "")];
    let text = nodes.map(line).concat() + "vars currentEpoch 4 lastVoteEpoch 0\n";
    let config = ClusterConfig {
        hostname: Some(format!("host-{myself}")),
        node_timeout: 2_000,
        durability: Durability::Replicated,
        ..ClusterConfig::default()
    };
    start(text.as_bytes(), config).unwrap()
}

/// Lets time pass and every dial succeed, and returns what the node sends.
fn turn(node: &mut Cluster, now: Millis) -> Vec<Message> {
    node.handle(Input::Tick, now);
    let mut sent = Vec::new();
    for action in node.take_output().network {
        match action {
            NetworkAction::Connect(link, _) => node.handle(Input::Connected(link), now),
            NetworkAction::Send(_, message) => sent.push(*message),
            NetworkAction::Close(_) | NetworkAction::ResolveSeeds => {}
        }
    }
    sent
}

/// From each kind of member, a ping and then a message of each type.
fn samples() -> Vec<Vec<u8>> {
    let mut samples = Vec::new();
    for mut sender in [MASTER, OTHER_MASTER, REPLICA].map(member) {
        let ping = (0..3).flat_map(|n| turn(&mut sender, START + n * PAUSE)).next().unwrap();
        let Body::Ping(heartbeat) = &ping.body else { panic!("a link starts with a ping") };
        let redis = [
            Body::Pong(heartbeat.clone()),
            Body::Meet(heartbeat.clone()),
            Body::Fail(id(MASTER)),
            Body::FailoverAuthRequest,
            Body::FailoverAuthAck,
            Body::ManualFailoverStart,
            Body::Update { node: id(3), config_epoch: Epoch(9), slots: SlotSet::all() },
            Body::Publish { channel: b"news".into(), payload: b"hello".into() },
        ];
        let mut messages = redis.map(|body| Message { body, ..ping.clone() }).to_vec();
        for golden in GOLDEN_FRAMES.into_iter().flat_map(|frames| read_messages(frames).0) {
            let payload_version = golden.header.payload_version;
            let header = Header { payload_version, ..ping.header.clone() };
            messages.push(Message { header, ..golden });
        }
        for next in messages {
            samples.push([wire::encode(&ping), wire::encode(&next)].concat());
        }
    }
    samples
}

fn deliver(node: &mut Cluster, message: &Message, now: Millis) {
    let (sender, links) = (message.header.sender, node.links());
    let is_answer = matches!(message.body, Body::Pong(_));
    let open = links
        .iter()
        .find(|open| open.node == sender && matches!(open.link, LinkId::Outbound(_)) == is_answer);
    let link = open.map_or(LinkId::Inbound(now), |open| open.link);
    if open.is_none() {
        let ip = Ipv4Addr::LOCALHOST.into();
        node.handle(Input::Accepted { link, peer_ip: ip, local_ip: ip }, now);
    }
    node.handle(Input::Received(link, message.clone().into()), now);
}

/// Also returns what follows the last frame that is accepted.
fn read_messages(mut input: &[u8]) -> (Vec<Message>, &[u8]) {
    let mut messages = Vec::new();
    while let Ok(Some(len)) = wire::frame_len(input, 1 << 20).map_err(assert_one_line)
        && let Some((frame, rest)) = input.split_at_checked(len)
        && let Ok(frame) = wire::decode(frame).map_err(assert_one_line)
    {
        input = rest;
        if let Frame::Control(message) = frame {
            messages.push(message);
        }
    }
    (messages, input)
}

fn check(input: &[u8]) -> bool {
    let (messages, rest) = read_messages(input);
    let mut is_accepted = rest.is_empty();
    for message in &messages {
        if let Body::Unreadable(reason) = &message.body {
            assert_one_line(reason);
            is_accepted = false;
            continue;
        }
        let encoded = wire::encode(message);
        let Ok(Frame::Control(again)) = wire::decode(&encoded) else { panic!("{message:?}") };
        assert_eq!(wire::encode(&again), encoded);
    }
    for receiver in [MASTER, REPLICA].into_iter().filter(|_| !messages.is_empty()) {
        let (mut node, mut now) = (member(receiver), START);
        for message in &messages {
            turn(&mut node, now);
            deliver(&mut node, message, now);
            now += PAUSE;
        }
        turn(&mut node, now);
        drop(node.view());
        assert_can_restart(&node);
    }
    is_accepted
}
