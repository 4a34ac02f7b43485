//! What the driver tells the state machine.

use std::net::{IpAddr, SocketAddr};

use crate::{DataStatus, LinkId, Message, PauseId};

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
