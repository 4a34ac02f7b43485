//! Frames to messages. No input panics, and no length field alone causes an allocation.

use std::net::IpAddr;

use super::{
    BITMAP_LEN, FrameType, HEADER_LEN, ID_LEN, IP_LEN, LIGHT_HEADER_LEN, MAX_CONTROL_FRAME_LEN,
    SIGNATURE, SLOTWISE_MARK, SPARE_LEN, VERSION, extension,
};
use crate::message::is_safe_name;
use crate::{
    Address, Body, BusVersion, Epoch, Forgotten, Gossip, Header, Heartbeat, InvalidId,
    InvalidPayload, Message, MessageFlags, Millis, NodeFlags, NodeId, ShardId, SlotSet, payload,
};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Frame<'a> {
    /// Anything but a publication.
    Control(Message),
    Publication {
        /// `None` under the light header: the sender is that of the link's last full header.
        header: Option<Header>,
        sharded: bool,
        channel: &'a [u8],
        payload: &'a [u8],
    },
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    #[error("it is not a cluster bus frame")]
    Signature,
    #[error("its protocol version is {0}, not {VERSION}")]
    Version(u16),
    #[error("its length of {len} bytes is over the limit of {limit}")]
    TooLong { len: usize, limit: usize },
    #[error("its length does not match its contents")]
    Length,
    #[error("it holds a malformed node ID")]
    Id(#[from] InvalidId),
}

/// The length of the frame that `received` begins with, once enough of it has arrived to tell.
/// A publication may carry `max_content_len` bytes of channel and payload.
pub fn frame_len(received: &[u8], max_content_len: usize) -> Result<Option<usize>, WireError> {
    if received.iter().zip(SIGNATURE).any(|(byte, expected)| byte != expected) {
        return Err(WireError::Signature);
    }
    if received.len() < LIGHT_HEADER_LEN {
        return Ok(None);
    }
    let prefix = FrameReader(received).prefix()?;
    let header_len = if prefix.light { LIGHT_HEADER_LEN } else { HEADER_LEN };
    let limit = if prefix.kind.is_publication() {
        max_content_len.saturating_add(header_len + 8)
    } else {
        MAX_CONTROL_FRAME_LEN
    };
    match prefix.len {
        len if len < header_len => Err(WireError::Length),
        len if len > limit => Err(WireError::TooLong { len, limit }),
        len => Ok(Some(len)),
    }
}

/// Decodes exactly one frame.
pub fn decode(frame: &[u8]) -> Result<Frame<'_>, WireError> {
    let mut reader = FrameReader(frame);
    let prefix = reader.prefix()?;
    if prefix.len != frame.len() {
        return Err(WireError::Length);
    }
    if prefix.light {
        return reader.publication(None, prefix.kind);
    }
    let (header, extensions, trailer_len) = reader.header(prefix.port)?;
    let body_len = reader.0.len().checked_sub(trailer_len).ok_or(WireError::Length)?;
    let (mut body, trailer) = (FrameReader(reader.take(body_len)?), reader.0);
    if prefix.kind.is_publication() {
        return body.publication(Some(header), prefix.kind);
    }
    let mut status = (!trailer.is_empty()).then_some(trailer);
    let decoded = match prefix.kind {
        FrameType::PING => Body::Ping(body.heartbeat(prefix.count, extensions, &mut status)?),
        FrameType::PONG => Body::Pong(body.heartbeat(prefix.count, extensions, &mut status)?),
        FrameType::MEET => Body::Meet(body.heartbeat(prefix.count, extensions, &mut status)?),
        FrameType::FAIL => Body::Fail(body.id()?),
        FrameType::AUTH_REQUEST => Body::FailoverAuthRequest,
        FrameType::AUTH_ACK => Body::FailoverAuthAck,
        FrameType::MANUAL_FAILOVER_START => Body::ManualFailoverStart,
        FrameType::UPDATE => Body::Update {
            config_epoch: Epoch(body.u64()?),
            node: body.id()?,
            slots: body.slots()?,
        },
        FrameType::SLOTWISE if header.is_slotwise() => {
            match payload::decode_rpc(body.rest(), header.payload_version) {
                Ok(_) if status.is_none() => Body::Unreadable(InvalidPayload::Field("status")),
                Ok(rpc) => Body::Rpc(Box::new(rpc)),
                Err(reason) => Body::Unreadable(reason),
            }
        }
        FrameType(other) => {
            body.rest();
            Body::Other(other)
        }
    };
    body.end()?;
    let status = status.filter(|_| header.is_slotwise());
    let status = status.map(|bytes| payload::decode_status(bytes, header.payload_version));
    // The frame's bounds are sound, so the link survives a payload that cannot be read.
    Ok(Frame::Control(match status.transpose() {
        Ok(status) => Message { header, body: decoded, status: status.map(Box::new) },
        Err(reason) => Message { header, body: Body::Unreadable(reason), status: None },
    }))
}

struct Prefix {
    len: usize,
    port: u16,
    kind: FrameType,
    light: bool,
    count: u16,
}

struct FrameReader<'a>(&'a [u8]);

impl<'a> FrameReader<'a> {
    fn prefix(&mut self) -> Result<Prefix, WireError> {
        if self.array()? != SIGNATURE {
            return Err(WireError::Signature);
        }
        let len = self.len()?;
        let version = self.u16()?;
        if version != VERSION {
            return Err(WireError::Version(version));
        }
        let (port, number, count) = (self.u16()?, self.u16()?, self.u16()?);
        let unflagged = FrameType(number & !FrameType::LIGHT);
        let light = number & FrameType::LIGHT != 0 && unflagged.is_publication();
        Ok(Prefix {
            len,
            port,
            kind: if light { unflagged } else { FrameType(number) },
            light,
            count,
        })
    }

    /// Also returns the number of extensions and the length of the trailer.
    fn header(&mut self, port: u16) -> Result<(Header, u16, usize), WireError> {
        let (current_epoch, config_epoch) = (Epoch(self.u64()?), Epoch(self.u64()?));
        let (offset, sender, slots) = (self.u64()?, self.id()?, self.slots()?);
        let master = self.array::<ID_LEN>()?;
        let master = (master != &[0; ID_LEN]).then(|| NodeId::from_hex(master)).transpose()?;
        let (ip, extensions) = (self.ip()?, self.u16()?);
        self.take(SPARE_LEN)?;
        let version_bytes = *self.array::<2>()?;
        let (trailer_len, is_slotwise) = (self.len()?, self.array()? == SLOTWISE_MARK);
        // Release 0.1.0 sets the mark, and leaves the versions zero.
        let version = |byte: u8| {
            if is_slotwise { BusVersion(byte).max(BusVersion::V1) } else { BusVersion::REDIS }
        };
        let [bus_version, payload_version] = version_bytes.map(version);
        let address = Address { ip, port, secondary_port: self.u16()?, bus_port: self.u16()? };
        let flags = NodeFlags::from_bits_truncate(self.u16()?);
        let &[state, message_flags, _, _] = self.array()?;
        let message_flags = MessageFlags::from_bits_truncate(message_flags);
        let header = Header {
            sender,
            address,
            flags,
            master,
            current_epoch,
            config_epoch,
            slots,
            offset,
            cluster_ok: state == 0,
            message_flags,
            bus_version,
            payload_version,
        };
        let extensions =
            if message_flags.contains(MessageFlags::EXTENSIONS) { extensions } else { 0 };
        Ok((header, extensions, if is_slotwise { trailer_len } else { 0 }))
    }

    fn publication(
        mut self,
        header: Option<Header>,
        kind: FrameType,
    ) -> Result<Frame<'a>, WireError> {
        let (channel_len, payload_len) = (self.len()?, self.len()?);
        let (channel, payload) = (self.take(channel_len)?, self.take(payload_len)?);
        self.end()?;
        Ok(Frame::Publication {
            header,
            sharded: kind == FrameType::PUBLISH_SHARD,
            channel,
            payload,
        })
    }

    fn heartbeat(
        &mut self,
        gossip: u16,
        extensions: u16,
        status: &mut Option<&'a [u8]>,
    ) -> Result<Heartbeat, WireError> {
        let mut heartbeat = Heartbeat::default();
        for _ in 0..gossip {
            heartbeat.gossip.push(self.gossip()?);
        }
        for _ in 0..extensions {
            let (len, kind, _unused) = (self.len()?, self.u16()?, self.u16()?);
            let data_len = len.checked_sub(extension::HEADER_LEN).ok_or(WireError::Length)?;
            let mut data = FrameReader(self.take(data_len)?);
            match kind {
                extension::HOSTNAME => heartbeat.hostname = name(data.rest()),
                extension::HUMAN_NAME => heartbeat.human_name = name(data.rest()),
                extension::FORGOTTEN => {
                    let (node, seconds_left) = (data.id()?, data.u64()?);
                    heartbeat.forgotten.push(Forgotten { node, seconds_left });
                }
                extension::SHARD => heartbeat.shard = Some(ShardId::from_hex(data.take(ID_LEN)?)?),
                extension::STATUS => *status = Some(data.rest()),
                _ => {}
            }
        }
        Ok(heartbeat)
    }

    fn gossip(&mut self) -> Result<Gossip, WireError> {
        let node = self.id()?;
        let (ping_sent, pong_received) = (self.seconds()?, self.seconds()?);
        let (ip, port, bus_port) = (self.ip()?, self.u16()?, self.u16()?);
        let flags = NodeFlags::from_bits_truncate(self.u16()?);
        let (secondary_port, _unused) = (self.u16()?, self.u16()?);
        let address = Address { ip, port, secondary_port, bus_port };
        Ok(Gossip { node, address, flags, ping_sent, pong_received })
    }

    fn id(&mut self) -> Result<NodeId, WireError> {
        Ok(NodeId::from_hex(self.take(ID_LEN)?)?)
    }

    /// Redis allows a host name in this field. Such a peer is known by its link's source address.
    fn ip(&mut self) -> Result<Option<IpAddr>, WireError> {
        Ok(text(self.take(IP_LEN)?).and_then(|text| text.parse().ok()))
    }

    fn slots(&mut self) -> Result<SlotSet, WireError> {
        self.array::<BITMAP_LEN>().map(SlotSet::from_bitmap)
    }

    fn seconds(&mut self) -> Result<Millis, WireError> {
        Ok(Millis::from(u32::from_be_bytes(*self.array()?)) * 1000)
    }

    fn len(&mut self) -> Result<usize, WireError> {
        Ok(u32::from_be_bytes(*self.array()?) as usize)
    }

    fn u16(&mut self) -> Result<u16, WireError> {
        Ok(u16::from_be_bytes(*self.array()?))
    }

    fn u64(&mut self) -> Result<u64, WireError> {
        Ok(u64::from_be_bytes(*self.array()?))
    }

    fn array<const N: usize>(&mut self) -> Result<&'a [u8; N], WireError> {
        let (array, rest) = self.0.split_first_chunk().ok_or(WireError::Length)?;
        self.0 = rest;
        Ok(array)
    }

    fn take(&mut self, len: usize) -> Result<&'a [u8], WireError> {
        self.0.split_off(..len).ok_or(WireError::Length)
    }

    fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.0)
    }

    fn end(&self) -> Result<(), WireError> {
        if self.0.is_empty() { Ok(()) } else { Err(WireError::Length) }
    }
}

fn text(padded: &[u8]) -> Option<&str> {
    str::from_utf8(padded.split(|&byte| byte == 0).next()?).ok()
}

/// Names end up in `nodes.conf`, logs and replies, so one that could break a line is dropped.
fn name(padded: &[u8]) -> Option<String> {
    text(padded).filter(|name| is_safe_name(name)).map(str::to_owned)
}
