//! The bus's messages: everything that Redis 7.2's frames carry, and Slotwise's additions.

use std::net::IpAddr;

use crate::{BusVersion, Epoch, InvalidPayload, Millis, NodeId, NodeStatus, Rpc, ShardId, SlotSet};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Message {
    pub header: Header,
    pub body: Body,
    /// Present only on frames from one Slotwise node to another.
    pub status: Option<Box<NodeStatus>>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Header {
    pub sender: NodeId,
    /// The IP is present only if the sender announces one.
    pub address: Address,
    pub flags: NodeFlags,
    pub master: Option<NodeId>,
    pub current_epoch: Epoch,
    /// A replica sends its master's config epoch and slots.
    pub config_epoch: Epoch,
    pub slots: SlotSet,
    pub offset: u64,
    pub cluster_ok: bool,
    pub message_flags: MessageFlags,
    /// The latest version that the sender understands. It travels in bytes that Redis ignores.
    pub bus_version: BusVersion,
    /// The version in which this frame's status and RPC are written.
    pub payload_version: BusVersion,
}

impl Header {
    pub fn is_slotwise(&self) -> bool {
        self.bus_version > BusVersion::REDIS
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Address {
    pub ip: Option<IpAddr>,
    /// The client port: TLS under `tls-cluster`, otherwise plain.
    pub port: u16,
    /// The client port of the other kind, or 0.
    pub secondary_port: u16,
    pub bus_port: u16,
}

bitflags::bitflags! {
    /// The values are the wire's.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct NodeFlags: u16 {
        const MASTER = 1;
        const REPLICA = 1 << 1;
        const PFAIL = 1 << 2;
        const FAIL = 1 << 3;
        const MYSELF = 1 << 4;
        const HANDSHAKE = 1 << 5;
        const NO_ADDRESS = 1 << 6;
        const MEET = 1 << 7;
        /// A master that has had replicas. If it loses them all, a replica of another master may
        /// migrate to it.
        const MIGRATE_TO = 1 << 8;
        const NO_FAILOVER = 1 << 9;
    }

    /// The values are the wire's.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct MessageFlags: u8 {
        /// The master has paused writes for a manual failover, and its offset is final.
        const PAUSED = 1;
        /// Asks for a vote although the master has not failed.
        const FORCE_ACK = 1 << 1;
        /// The sender understands heartbeat extensions.
        const EXTENSIONS = 1 << 2;
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Body {
    Ping(Heartbeat),
    Pong(Heartbeat),
    Meet(Heartbeat),
    Fail(NodeId),
    Publish {
        channel: Vec<u8>,
        payload: Vec<u8>,
    },
    PublishShard {
        channel: Vec<u8>,
        payload: Vec<u8>,
    },
    FailoverAuthRequest,
    FailoverAuthAck,
    Update {
        node: NodeId,
        config_epoch: Epoch,
        slots: SlotSet,
    },
    ManualFailoverStart,
    /// Sent only to Slotwise nodes.
    Rpc(Box<Rpc>),
    /// Never sent. Stands for a frame whose status or RPC could not be read.
    Unreadable(InvalidPayload),
    /// A module's message, or a type that this node does not know.
    Other(u16),
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Heartbeat {
    pub gossip: Vec<Gossip>,
    pub hostname: Option<String>,
    pub human_name: Option<String>,
    pub forgotten: Vec<Forgotten>,
    pub shard: Option<ShardId>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Gossip {
    pub node: NodeId,
    pub address: Address,
    pub flags: NodeFlags,
    /// The wire keeps whole seconds of both times. 0 means never.
    pub ping_sent: Millis,
    pub pong_received: Millis,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Forgotten {
    pub node: NodeId,
    pub seconds_left: u64,
}

/// Whether a host or node name can stand in a line of `nodes.conf` without changing how it splits.
pub fn is_safe_name(name: &str) -> bool {
    let safe = |byte: u8| byte.is_ascii_graphic() && !b",=\"'\\".contains(&byte);
    (1..=256).contains(&name.len()) && name.bytes().all(safe)
}
