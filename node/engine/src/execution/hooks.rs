//! What the engine asks of the layers above it.

use std::any::{Any, TypeId};

use slotwise_config::Config;

use super::{BoxFuture, Client, Db, PauseEnd, Requirements};
use crate::error::{Error, Outcome};
use crate::spec::Flags;

/// Who wants a request routed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    Client,
    /// A client that is blocked on keys already.
    Waiter,
    Script {
        has_written: bool,
    },
}

/// The defaults are the answers of a server with no files, replicas or cluster.
pub trait Hooks: Sync {
    /// The state of the layer that has this type.
    fn layer(&self, _: TypeId) -> Option<&'static dyn Any> {
        None
    }

    /// Why writes are refused, if the disk is the reason.
    fn write_refusal(&self, _: &Config) -> Option<Error> {
        None
    }

    /// True until writes are first taken.
    fn started_on_full_disk(&self) -> bool {
        false
    }

    /// Whether the request's slot is served here. It is asked under that slot's lock. `Some` has
    /// the request wait, and be routed again.
    fn route(
        &self,
        _: &Config,
        _: (&Client, Caller),
        _: &mut Db,
        _: &Requirements,
    ) -> Result<Option<PauseEnd>, Error> {
        Ok(None)
    }

    /// Refuses what the replicas, or the link to the master, are in no state to allow.
    fn check_replication(&self, _: &Config, _: Flags) -> Outcome {
        Ok(())
    }

    /// False for a cluster's node that has not taken up the role of master.
    fn may_remove_keys(&self) -> bool {
        true
    }

    /// Sends a message to the cluster's other nodes. A publisher that awaits the result is slowed
    /// to the pace of the bus.
    fn publish(
        &self,
        _: &Config,
        _sharded: bool,
        _channel: &[u8],
        _payload: &[u8],
    ) -> Option<BoxFuture<()>> {
        None
    }

    /// Asked under the node-wide lock, before a client empties the keyspace.
    fn before_flush(&self) -> Outcome {
        Ok(())
    }

    /// Memory is tight: free what is only kept for speed.
    fn release_idle_memory(&self) {}

    /// `CONFIG RESETSTAT`.
    fn reset_stats(&self) {}
}

pub(super) struct Standalone;

impl Hooks for Standalone {}
