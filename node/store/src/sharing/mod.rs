//! Memory that live data shares with snapshots, the log and replies, and who answers for it.
//!
//! A handle to a shared block is an owner, held by live data, or a loan. A block that has lost its
//! last owner is *retained*: it counts in [`retained_bytes`] until its last loan is dropped, and
//! the handles inside it become loans in turn. So a copied directory retains only itself, and a
//! deleted value retains all of its parts.

mod footprint;
mod handle;
mod member;
mod retained;
mod shared;

pub(crate) use footprint::{Footprint, LARGEST_IN_SLAB, block_size, deque_size, vec_size};
pub(crate) use member::Member;
pub use retained::retained_bytes;
pub(crate) use retained::{Retained, release, retain};
pub(crate) use shared::Shared;
