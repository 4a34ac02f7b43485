//! What clients receive without asking: published messages, invalidations and `MONITOR`'s feed.

mod listing;
mod monitor;
mod pubsub;
mod tracking;

pub use listing::{describe_client, redirect_id};
pub use monitor::Monitors;
pub use pubsub::{PubSub, Subscriptions, Topic};
pub use tracking::{Caching, CachingMode, Tracker, Tracking};
