//! The values that every layer of the node, and the operator, speak of.

mod ids;
mod slot;
mod slot_set;

pub use ids::{InvalidId, NodeId, ShardId, TransferId};
pub use slot::Slot;
pub use slot_set::{InvalidSlots, SlotSet};

/// A place in the replication stream: the number of bytes before it.
pub type Offset = u64;
