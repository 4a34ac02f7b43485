//! Messages to frames.

use std::fmt::Display;
use std::io::Write;
use std::net::IpAddr;

use super::{
    FrameType, HEADER_LEN, ID_LEN, IP_LEN, LIGHT_HEADER_LEN, SIGNATURE, SLOTWISE_MARK, SPARE_LEN,
    VERSION, extension,
};
use crate::{Body, BusVersion, Gossip, Header, Heartbeat, Message, MessageFlags, Millis, payload};

const MAX_COUNT: usize = u16::MAX as usize;

/// What the header says about the rest of its frame.
#[derive(Default)]
struct Extent {
    body_len: usize,
    trailer_len: usize,
    gossip: u16,
    extensions: u16,
}

pub fn encode(message: &Message) -> Vec<u8> {
    let mut body = Vec::new();
    let mut extent = Extent::default();
    let version = message.header.payload_version;
    let mut status = message.status.as_ref().map(|status| payload::encode_status(status, version));
    match &message.body {
        Body::Ping(heartbeat) | Body::Pong(heartbeat) | Body::Meet(heartbeat) => {
            extent = put_heartbeat(&mut body, heartbeat, status.take());
        }
        Body::Fail(node) => put_id(&mut body, node),
        Body::Publish { channel, payload } | Body::PublishShard { channel, payload } => {
            put_lengths(&mut body, channel.len(), payload.len());
            body.extend_from_slice(channel);
            body.extend_from_slice(payload);
        }
        Body::Update { node, config_epoch, slots } => {
            body.extend(config_epoch.0.to_be_bytes());
            put_id(&mut body, node);
            body.extend_from_slice(&slots.to_bitmap());
        }
        Body::Rpc(rpc) => body = payload::encode_rpc(rpc, version),
        Body::FailoverAuthRequest
        | Body::FailoverAuthAck
        | Body::ManualFailoverStart
        | Body::Unreadable(_)
        | Body::Other(_) => {}
    }
    let trailer = status.unwrap_or_default();
    (extent.body_len, extent.trailer_len) = (body.len(), trailer.len());

    let mut frame = Vec::with_capacity(HEADER_LEN + body.len() + trailer.len());
    put_header(&mut frame, &message.header, FrameType::of(&message.body), &extent);
    frame.extend_from_slice(&body);
    frame.extend_from_slice(&trailer);
    frame
}

/// All of a publication's frame that comes before the channel and the payload, which the caller
/// sends from where they are.
pub struct PublishHead<'a> {
    /// `None` for the light header, which only Slotwise peers are sent.
    pub header: Option<&'a Header>,
    pub sharded: bool,
    pub channel_len: usize,
    pub payload_len: usize,
}

impl PublishHead<'_> {
    /// The most that a channel and a payload can come to: a frame's length has 32 bits.
    pub const MAX_CONTENT_LEN: usize = u32::MAX as usize - HEADER_LEN - 8;

    pub fn append_to(&self, out: &mut Vec<u8>) {
        let kind = if self.sharded { FrameType::PUBLISH_SHARD } else { FrameType::PUBLISH };
        let body_len = 8 + self.channel_len + self.payload_len;
        match self.header {
            Some(header) => {
                put_header(out, header, kind, &Extent { body_len, ..Extent::default() })
            }
            None => put_prefix(out, LIGHT_HEADER_LEN + body_len, 0, kind.0 | FrameType::LIGHT, 0),
        }
        put_lengths(out, self.channel_len, self.payload_len);
    }
}

fn put_prefix(out: &mut Vec<u8>, frame_len: usize, port: u16, kind: u16, count: u16) {
    out.extend_from_slice(SIGNATURE);
    out.extend((frame_len as u32).to_be_bytes());
    for field in [VERSION, port, kind, count] {
        out.extend(field.to_be_bytes());
    }
}

fn put_header(out: &mut Vec<u8>, header: &Header, kind: FrameType, extent: &Extent) {
    let frame_len = HEADER_LEN + extent.body_len + extent.trailer_len;
    put_prefix(out, frame_len, header.address.port, kind.0, extent.gossip);
    for field in [header.current_epoch.0, header.config_epoch.0, header.offset] {
        out.extend(field.to_be_bytes());
    }
    put_id(out, header.sender);
    out.extend_from_slice(&header.slots.to_bitmap());
    put_padded(out, header.master, ID_LEN);
    put_ip(out, header.address.ip);
    out.extend(extent.extensions.to_be_bytes());
    out.extend_from_slice(&[0; SPARE_LEN]);
    // Release 0.1.0 leaves these bytes zero, so that is how version 1 is written.
    let version_byte = |version: BusVersion| if version <= BusVersion::V1 { 0 } else { version.0 };
    out.extend([header.bus_version, header.payload_version].map(version_byte));
    out.extend((extent.trailer_len as u32).to_be_bytes());
    out.extend_from_slice(if header.is_slotwise() { SLOTWISE_MARK } else { &[0; 4] });
    for field in [header.address.secondary_port, header.address.bus_port, header.flags.bits()] {
        out.extend(field.to_be_bytes());
    }
    let mut flags = header.message_flags;
    // Without the flag Redis would not count the extensions, and drop the frame for its length.
    if extent.extensions > 0 {
        flags |= MessageFlags::EXTENSIONS;
    }
    out.extend([u8::from(!header.cluster_ok), flags.bits(), 0, 0]);
}

fn put_heartbeat(out: &mut Vec<u8>, heartbeat: &Heartbeat, status: Option<Vec<u8>>) -> Extent {
    let mut extent = Extent::default();
    for gossip in heartbeat.gossip.iter().take(MAX_COUNT) {
        put_gossip(out, gossip);
        extent.gossip += 1;
    }
    let text = |text: &String| [text.as_bytes(), b"\0"].concat();
    let single = [
        heartbeat.hostname.as_ref().map(|name| (extension::HOSTNAME, text(name))),
        heartbeat.human_name.as_ref().map(|name| (extension::HUMAN_NAME, text(name))),
        heartbeat.shard.map(|shard| (extension::SHARD, shard.to_string().into_bytes())),
        status.map(|status| (extension::STATUS, status)),
    ];
    let forgotten = heartbeat.forgotten.iter().map(|forgotten| {
        let mut data = forgotten.node.to_string().into_bytes();
        data.extend(forgotten.seconds_left.to_be_bytes());
        (extension::FORGOTTEN, data)
    });
    for (kind, mut data) in single.into_iter().flatten().chain(forgotten).take(MAX_COUNT) {
        data.resize(data.len().next_multiple_of(extension::ALIGNMENT), 0);
        out.extend(((extension::HEADER_LEN + data.len()) as u32).to_be_bytes());
        out.extend(kind.to_be_bytes());
        out.extend([0, 0]);
        out.extend_from_slice(&data);
        extent.extensions += 1;
    }
    extent
}

fn put_gossip(out: &mut Vec<u8>, gossip: &Gossip) {
    let seconds = |time: Millis| u32::try_from(time / 1000).unwrap_or(u32::MAX);
    let address = gossip.address;
    put_id(out, gossip.node);
    out.extend(seconds(gossip.ping_sent).to_be_bytes());
    out.extend(seconds(gossip.pong_received).to_be_bytes());
    put_ip(out, address.ip);
    for field in [address.port, address.bus_port, gossip.flags.bits(), address.secondary_port, 0] {
        out.extend(field.to_be_bytes());
    }
}

fn put_lengths(out: &mut Vec<u8>, channel_len: usize, payload_len: usize) {
    out.extend((channel_len as u32).to_be_bytes());
    out.extend((payload_len as u32).to_be_bytes());
}

fn put_id(out: &mut Vec<u8>, id: impl Display) {
    put_padded(out, Some(id), ID_LEN);
}

fn put_ip(out: &mut Vec<u8>, ip: Option<IpAddr>) {
    put_padded(out, ip, IP_LEN);
}

fn put_padded(out: &mut Vec<u8>, text: Option<impl Display>, width: usize) {
    let end = out.len() + width;
    if let Some(text) = text {
        // Writing to a vector cannot fail.
        let _ = write!(out, "{text}");
    }
    out.resize(end, 0);
}
