//! The bus's frames, as Redis and Valkey lay them out. Integers are big-endian.
//!
//! A frame is a 2,256-byte header and a body. A Slotwise node marks its frames, and announces its
//! bus version, in header bytes that Redis leaves unused. Between Slotwise nodes there is one more
//! frame type, for RPCs, and each frame carries the sender's status.
//!
//! The status is a trailer, except in a heartbeat, where it is an extension. Redis drops a frame
//! with a trailer but skips an extension, so a peer that has been replaced by Redis still answers.

mod decode;
mod encode;

pub use decode::{Frame, WireError, decode, frame_len};
pub use encode::{PublishHead, encode};

use crate::{Body, SlotSet};

const SIGNATURE: &[u8; 4] = b"RCmb";
const VERSION: u16 = 1;
const SLOTWISE_MARK: &[u8; 4] = b"SWn1";

pub const HEADER_LEN: usize = 2256;
const LIGHT_HEADER_LEN: usize = 16;
const ID_LEN: usize = 40;
const IP_LEN: usize = 46;
const BITMAP_LEN: usize = SlotSet::BITMAP_BYTES;
/// Redis leaves 30 header bytes unused. After this many zeros, Slotwise puts a byte each for the bus
/// version and the payload version, four for the trailer's length, and four for its mark.
const SPARE_LEN: usize = 20;

/// The most that any frame but a publication may hold: gossip about 65,535 nodes takes 6.5 MiB.
pub const MAX_CONTROL_FRAME_LEN: usize = 16 << 20;

/// A frame's type number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct FrameType(pub u16);

impl FrameType {
    pub const PING: Self = Self(0);
    pub const PONG: Self = Self(1);
    pub const MEET: Self = Self(2);
    pub const FAIL: Self = Self(3);
    pub const PUBLISH: Self = Self(4);
    pub const AUTH_REQUEST: Self = Self(5);
    pub const AUTH_ACK: Self = Self(6);
    pub const UPDATE: Self = Self(7);
    pub const MANUAL_FAILOVER_START: Self = Self(8);
    pub const MODULE: Self = Self(9);
    pub const PUBLISH_SHARD: Self = Self(10);
    /// Far from the numbers that Redis and Valkey count up through.
    pub const SLOTWISE: Self = Self(0x5357);

    /// Valkey's flag for a publication with a 16-byte header, which Slotwise nodes use too.
    const LIGHT: u16 = 0x8000;

    pub fn of(body: &Body) -> Self {
        match body {
            Body::Ping(_) => Self::PING,
            Body::Pong(_) => Self::PONG,
            Body::Meet(_) => Self::MEET,
            Body::Fail(_) => Self::FAIL,
            Body::Publish { .. } => Self::PUBLISH,
            Body::PublishShard { .. } => Self::PUBLISH_SHARD,
            Body::FailoverAuthRequest => Self::AUTH_REQUEST,
            Body::FailoverAuthAck => Self::AUTH_ACK,
            Body::Update { .. } => Self::UPDATE,
            Body::ManualFailoverStart => Self::MANUAL_FAILOVER_START,
            Body::Rpc(_) | Body::Unreadable(_) => Self::SLOTWISE,
            Body::Other(number) => Self(*number),
        }
    }

    fn is_publication(self) -> bool {
        matches!(self, Self::PUBLISH | Self::PUBLISH_SHARD)
    }
}

mod extension {
    pub const HEADER_LEN: usize = 8;
    pub const ALIGNMENT: usize = 8;

    pub const HOSTNAME: u16 = 0;
    pub const HUMAN_NAME: u16 = 1;
    pub const FORGOTTEN: u16 = 2;
    pub const SHARD: u16 = 3;
    pub const STATUS: u16 = super::FrameType::SLOTWISE.0;
}

#[cfg(test)]
pub(crate) mod tests;
