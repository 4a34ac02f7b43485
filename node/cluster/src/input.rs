//! What the driver tells the core.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::{DataEpoch, LinkId, Message, NodeId, PauseId};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Input {
    /// The time in [`Output::wake_at`](crate::Output::wake_at) has come. Early is harmless.
    Tick,
    Accepted {
        link: LinkId,
        peer_ip: IpAddr,
        local_ip: IpAddr,
    },
    Connected(LinkId),
    /// The connection was actively refused: the host is there and the process is not.
    Refused(LinkId),
    /// The link broke, or could not be made for any other reason.
    Closed(LinkId),
    Received(LinkId, Box<Message>),
    /// Bus addresses at which known peers may now live.
    Seeds(Vec<SocketAddr>),
    Data(DataStatus),
    /// No write is running or will start, and the log ends at `offset`.
    WritesPaused {
        pause: PauseId,
        offset: u64,
    },
    /// The process is shutting down: hand over, and stand for no election.
    Stopping,
}

/// The state of this node's data and replication links.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct DataStatus {
    pub holding: Holding,
    /// The master whose stream this node is applying, after a finished sync.
    pub streaming_from: Option<NodeId>,
    /// The replicas that are past their sync on a link to this master.
    pub replicas: Vec<ReplicaProgress>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ReplicaProgress {
    pub node: NodeId,
    pub confirmed_offset: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Holding {
    /// Files are still being read, so nothing can be said.
    #[default]
    Loading,
    /// No files were found, a sync is unfinished, or the stream could not be applied.
    Nothing,
    Copy {
        position: Position,
        /// Nothing that this node acknowledged or confirmed is missing. False after a crash that
        /// may have cost the files' tail, until the node leads or has caught up with a master.
        intact: bool,
    },
}

/// How far a copy has got. Later is better.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub epoch: DataEpoch,
    pub offset: u64,
}

impl Holding {
    pub fn position(self) -> Option<Position> {
        match self {
            Self::Copy { position, .. } => Some(position),
            Self::Loading | Self::Nothing => None,
        }
    }

    pub fn is_intact(self) -> bool {
        matches!(self, Self::Copy { intact: true, .. })
    }
}
