//! The values that every layer of the node, and the operator, speak of.

pub mod glob;
mod ids;
mod offset;
mod slot;
mod slot_set;

pub use ids::{InvalidId, NodeId, ShardId, TransferId};
pub use offset::{Offset, RequiredOffsets};
pub use slot::Slot;
pub use slot_set::{InvalidSlots, SlotSet};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The release whose behaviour the node has. Clients switch features on by this number.
pub const REDIS_VERSION: &str = "7.2.4";
