//! The options that a replica sets before it asks for a sync.

use slotwise_types::NodeId;

/// What a client has said of itself with `REPLCONF`, before it asks for a sync.
#[derive(Clone, Debug, Default)]
pub struct ReplicaOptions {
    pub ip: Option<String>,
    pub port: u16,
    /// It can take a snapshot that ends in a mark, and whose length is not known beforehand.
    pub takes_marked_end: bool,
    /// It can take a new replication ID without a full sync.
    pub takes_new_id: bool,
    pub wants_snapshot_only: bool,
    pub wants_no_keys: bool,
    pub wants_no_functions: bool,
    pub is_slotwise: bool,
    pub id: Option<NodeId>,
}
