//! Redis's RDB and DUMP formats.
//!
//! [`Reader`] takes versions 1 to 12 and Valkey's 80, and hands each value over element by
//! element, whatever its encoding. [`Writer`] writes version 10, which Redis 7.0 and later and
//! Valkey all read. [`Payload`] and [`PayloadWriter`] do the same for `DUMP` and `FUNCTION DUMP`.

mod error;
mod format;
mod lzf;
mod model;
mod packed;
mod payload;
mod read;
#[cfg(test)]
mod tests;
mod write;

pub use error::{Error, Unsupported};
pub use format::WRITTEN_VERSION;
pub use model::{
    Consumer, Element, Fields, Group, KeyMeta, Kind, PendingEntry, StreamId, StreamSummary,
};
pub use payload::{Payload, PayloadWriter};
pub use read::{Key, Reader, Record, ReserveHook, ValueReader};
pub use write::{ConsumerSource, GroupSource, ValueWriter, WriteOptions, Writer};
