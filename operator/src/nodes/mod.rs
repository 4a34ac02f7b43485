//! The Redis client for a cluster's nodes, on any platform: queries them, and carries out steps.

mod act;
mod connect;
mod observe;
mod replies;

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use parking_lot::Mutex;
use redis::FromRedisValue;
use slotwise_plan::{Member, MemberId};
use slotwise_types::NodeId;

pub use self::act::StepFailure;

/// How long a node has to answer. One that misses it is unknown for this round, which is safe.
const OBSERVE_TIMEOUT: Duration = Duration::from_secs(2);
/// A step may wait for the node's disk.
const STEP_TIMEOUT: Duration = Duration::from_secs(10);

/// How the operator authenticates.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct NodeAccess {
    pub login: Option<Login>,
    pub tls: Option<TlsFiles>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Login {
    pub username: String,
    pub password: String,
}

/// In PEM.
#[derive(Clone, PartialEq, Eq)]
pub struct TlsFiles {
    pub ca: Vec<u8>,
    pub cert: Vec<u8>,
    pub key: Vec<u8>,
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").field("username", &self.username).finish_non_exhaustive()
    }
}

impl fmt::Debug for TlsFiles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TlsFiles").finish_non_exhaustive()
    }
}

#[derive(Debug, thiserror::Error)]
pub enum NodeError {
    #[error("it has no address")]
    NoAddress,
    #[error("timed out")]
    TimedOut,
    #[error("it is loading its data")]
    Loading,
    #[error("its address now belongs to {0:?}")]
    WrongName(String),
    #[error("it is now node {0}")]
    WrongId(NodeId),
    #[error("{0}")]
    Unexpected(String),
    #[error("{0}")]
    Redis(redis::RedisError),
}

impl From<redis::RedisError> for NodeError {
    fn from(error: redis::RedisError) -> Self {
        match error.code() {
            Some("LOADING") => Self::Loading,
            _ if error.is_timeout() => Self::TimedOut,
            _ => Self::Redis(error),
        }
    }
}

/// The client for one cluster's nodes. It keeps a connection to each.
#[derive(Default)]
pub struct NodeClient {
    connections: Mutex<BTreeMap<MemberId, connect::CachedConnection>>,
    trackers: Mutex<BTreeMap<NodeId, observe::ChangeTracker>>,
}

impl NodeClient {
    /// Runs one command on a member.
    pub async fn query<T: FromRedisValue>(
        &self,
        access: &NodeAccess,
        member: &Member,
        command: &redis::Cmd,
    ) -> Result<T, NodeError> {
        let mut connection = self.connection(access, member).await?;
        let reply = command.query_async(&mut connection).await.map_err(NodeError::from);
        reply.inspect_err(|error| self.discard_if_broken(member.id, error))
    }
}
