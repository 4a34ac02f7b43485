//! The text of `nodes.conf`, whose lines are also those of `CLUSTER NODES`.
//!
//! ```text
//! ID IP:PORT@BUS[,HOSTNAME[,NAME=VALUE]…] FLAGS MASTER PING PONG EPOCH LINK [SLOTS…]
//! vars currentEpoch N lastVoteEpoch N [slotwise STATE]
//! ```

mod parse;
mod print;

pub use parse::{ParseError, Problem, parse};
pub use print::{NodeLine, print};

use crate::NodeFlags;
pub use crate::message::is_safe_name;

/// Begins the value of the `slotwise` variable, whose form is fixed: 0.1.0 refuses any other. More
/// state goes into a new variable, which 0.1.0, Redis and Valkey all skip.
const STATE_PREFIX: &str = "1:";

const FLAG_NAMES: [(NodeFlags, &str); 8] = [
    (NodeFlags::MYSELF, "myself"),
    (NodeFlags::MASTER, "master"),
    (NodeFlags::REPLICA, "slave"),
    (NodeFlags::PFAIL, "fail?"),
    (NodeFlags::FAIL, "fail"),
    (NodeFlags::HANDSHAKE, "handshake"),
    (NodeFlags::NO_ADDRESS, "noaddr"),
    (NodeFlags::NO_FAILOVER, "nofailover"),
];

/// Which kind of client port an [`Address`](crate::Address)'s `port` is: TLS under `tls-cluster`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PrimaryPort {
    Plain,
    Tls,
}

#[cfg(test)]
mod tests;
