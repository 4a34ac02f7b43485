//! What clients receive without asking: published messages, invalidations and `MONITOR`'s feed.

mod monitor;
mod pubsub;
mod tracking;

pub use monitor::Monitors;
pub use pubsub::{PubSub, Subscriptions, Topic};
pub use tracking::{Caching, CachingMode, Tracker, Tracking};
