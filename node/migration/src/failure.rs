//! Why a migration ended without moving its slots.

use slotwise_membership::CommandError;
use slotwise_net::PeerError;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Link(#[from] PeerError),
    #[error(transparent)]
    Cluster(#[from] CommandError),
    #[error("{0}")]
    Cancelled(&'static str),
    #[error("{0}")]
    Other(String),
}

impl Failure {
    pub fn new(reason: impl ToString) -> Self {
        Self::Other(reason.to_string())
    }
}
