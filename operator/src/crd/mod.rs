//! The `RedisCluster` resource. The doc comments here are its manual: they become the
//! schema's descriptions, `kubectl explain` and docs/rediscluster.md.

mod definition;
mod features;
mod quantity;
#[cfg(test)]
mod reference;
#[cfg(test)]
pub mod released;
mod spec;
mod status;
mod validation;

pub use definition::{definition, definition_yaml};
pub use features::*;
pub use quantity::{InvalidQuantity, Quantity};
pub use spec::*;
pub use status::*;
pub use validation::{InvalidField, validate, validate_change};

/// The longest cluster name. Kubernetes labels each pod `NAME-shard-N-HASH`, in 63 characters.
pub const MAX_NAME_LENGTH: usize = 42;
/// Shard numbers have at most three digits, which `MAX_NAME_LENGTH` counts on.
pub const MAX_MASTERS: u32 = 500;
pub const MAX_REPLICAS_PER_MASTER: u32 = 9;
/// How long Kubernetes lets a node hand over and sync its files before it kills it.
pub const TERMINATION_GRACE_SECONDS: u32 = 60;
