//! Memory that live data shares with snapshots, the log and replies, and how it is counted.
//!
//! A pointer to a shared block is an owner, held by live data, or a loan. A block that has lost its
//! last owner is *retained*: it counts in [`retained_bytes`] until its last loan is dropped, and
//! the pointers inside it become loans in turn. So a copied directory retains only itself, and a
//! deleted value retains all of its parts.

mod counted;
mod footprint;
mod member;
mod retained;
mod shared;

pub(crate) use footprint::Footprint;
pub(crate) use member::Member;
pub use retained::retained_bytes;
pub(crate) use retained::{Retained, release, retain};
pub(crate) use shared::Shared;
