//! Moving long strings between requests, keys and replies with as few copies as can be.

use slotwise_engine::prelude::*;
use slotwise_memory::Reservation;
use slotwise_store::{Entry, ValueRef};

/// From this length a reply shares the key's string.
const SHARED_IN_REPLY: usize = 16 * 1024;
/// Doubling a long string's buffer would waste as much memory as it uses.
const MOST_SPARE: usize = 1 << 20;

/// Replies with the entry's string, or with null if there is no entry.
#[inline]
pub fn reply_with(out: &mut Reply, entry: Option<&Entry>) -> Outcome {
    let Some(entry) = entry else {
        out.null();
        return Ok(());
    };
    let ValueRef::String(bytes) = entry.value() else { return Err(Error::WRONG_TYPE) };
    match (bytes.len() >= SHARED_IN_REPLY).then(|| entry.lend_string()).flatten() {
        Some(loan) => out.bulk_shared(loan),
        None => out.bulk(bytes),
    }
    Ok(())
}

/// Room to make the key's string `len` bytes long.
pub fn reserve_to_grow(cx: &mut Context, key: &[u8], len: usize) -> Result<Reservation, Error> {
    let growth = len.saturating_sub(cx.db.string_for_write(key)?.map_or(0, <[u8]>::len));
    cx.reserve(growth).map_err(|error| error.of_which_data(growth))
}

/// Pads the string with zeros to at least `len` bytes, and returns whether it grew.
pub fn pad(bytes: &mut Vec<u8>, len: usize) -> bool {
    if len <= bytes.len() {
        return false;
    }
    make_capacity(bytes, len);
    bytes.resize(len, 0);
    true
}

pub fn make_capacity(bytes: &mut Vec<u8>, len: usize) {
    if len > bytes.capacity() {
        bytes.reserve_exact(len - bytes.len() + bytes.len().min(MOST_SPARE));
    }
}
