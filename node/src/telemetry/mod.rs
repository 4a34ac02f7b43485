//! What the node says about itself.

pub mod http;
pub mod info;
pub mod logging;
pub mod metrics;
