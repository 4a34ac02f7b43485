//! Asking for room under `memory-limit` before a command allocates much in one step.

use super::{Context, Error};
use crate::client::Origin;
use crate::memory::{self, Reservation};

/// Less than this fits in the space that the watermarks keep for the commands under way.
const LARGE_ALLOCATION: usize = 256 * 1024;

/// Borrows nothing, so that it can be asked while a value is borrowed from the `Db`.
#[derive(Clone, Copy)]
pub struct Room {
    may_refuse: bool,
}

impl Room {
    /// A copy must apply whatever its master or its AOF did.
    #[inline]
    pub(super) fn for_origin(origin: Origin) -> Self {
        Self { may_refuse: origin == Origin::Socket }
    }

    /// Call it before anything is changed, and keep the reservation until the bytes are written.
    #[inline]
    pub fn reserve(self, bytes: usize) -> Result<Reservation, Error> {
        if bytes < LARGE_ALLOCATION { Ok(Reservation::default()) } else { self.ask(bytes) }
    }

    #[cold]
    fn ask(self, bytes: usize) -> Result<Reservation, Error> {
        match memory::reserve(bytes) {
            Some(reservation) => Ok(reservation),
            None if self.may_refuse => Err(Error::no_room(bytes)),
            None => Ok(Reservation::default()),
        }
    }
}

impl Error {
    pub fn no_room(bytes: usize) -> Self {
        Self::coded(format!(
            "OOM command not allowed: it needs about {bytes} bytes, and 'memory-limit' leaves {}.",
            memory::available()
        ))
    }
}

impl Context<'_> {
    #[inline]
    pub fn room(&self) -> Room {
        Room::for_origin(self.client.origin)
    }

    /// As [`Room::reserve`].
    #[inline]
    pub fn reserve(&self, bytes: usize) -> Result<Reservation, Error> {
        self.room().reserve(bytes)
    }
}
