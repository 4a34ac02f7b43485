//! The values that every layer of the node, and the operator, speak of.

pub mod glob;
mod ids;
mod slot;
mod slot_set;

pub use ids::{InvalidId, NodeId, ShardId, TransferId};
pub use slot::Slot;
pub use slot_set::{InvalidSlots, SlotSet};

/// A place in the replication stream: the number of bytes before it.
pub type Offset = u64;

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The release whose behaviour the node has. Clients switch features on by this number.
pub const REDIS_VERSION: &str = "7.2.4";
