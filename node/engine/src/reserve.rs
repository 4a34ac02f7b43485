//! Reserving memory under `memory-limit` before a command allocates much in one step.

use slotwise_memory as memory;
use slotwise_memory::{Charge, MemoryNeed, Purpose, Reservation};
use slotwise_resp::Reply;

use crate::clients::Origin;
use crate::error::{Error, Outcome};

/// Less than this fits in the space that the watermarks keep for the commands under way.
const LARGE_ALLOCATION: usize = 256 * 1024;

/// Borrows nothing, so that it can be asked while a value is borrowed from the `Db`.
#[derive(Clone, Copy)]
pub struct Reserver {
    may_refuse: bool,
    /// Reserved for the command's arguments before it began.
    prepaid: usize,
}

impl Reserver {
    /// For what must be loaded or applied whatever it takes.
    pub const UNLIMITED: Self = Self { may_refuse: false, prepaid: 0 };
    pub const LIMITED: Self = Self { may_refuse: true, prepaid: 0 };

    /// A replica or a restarting node must apply whatever its master or its AOF did.
    #[inline]
    pub(crate) fn for_request(origin: Origin, prepaid: usize) -> Self {
        Self { may_refuse: origin == Origin::Socket, prepaid }
    }

    /// Call it before anything is changed, and keep the reservation until the bytes are written.
    #[inline]
    pub fn reserve(self, bytes: usize) -> Result<Reservation, Error> {
        if bytes < LARGE_ALLOCATION || bytes <= self.prepaid {
            Ok(Reservation::default())
        } else {
            self.ask(bytes)
        }
    }

    /// For a write that has made its reply, and has yet to change anything.
    #[inline]
    pub fn check_reply(self, out: &Reply) -> Outcome {
        match out.overflow() {
            Some(overflow) if self.may_refuse => Err(Error::no_room(overflow.bytes)),
            _ => Ok(()),
        }
    }

    #[inline]
    pub fn incremental(self) -> IncrementalReservation {
        IncrementalReservation {
            reserver: Self { prepaid: 0, ..self },
            used: 0,
            granted: LARGE_ALLOCATION,
            reservation: Reservation::default(),
            charge: Charge::new(Purpose::Clients, 0),
        }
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

/// Reserves memory a step at a time, for a result whose size shows only as it is built. Until this
/// is dropped the result is not data, so nothing is evicted for it.
pub struct IncrementalReservation {
    reserver: Reserver,
    used: usize,
    granted: usize,
    /// For the latest step. The earlier ones are resident by now.
    reservation: Reservation,
    charge: Charge,
}

impl IncrementalReservation {
    /// Refuses at once what is known not to fit, before building it slows other clients.
    pub fn expect(&self, bytes: usize) -> Outcome {
        self.reserver.reserve(bytes).map(drop)
    }

    /// Call it before the bytes are allocated.
    #[inline]
    pub fn add(&mut self, bytes: usize) -> Outcome {
        if bytes > self.granted - self.used {
            return self.step(bytes);
        }
        self.used += bytes;
        Ok(())
    }

    #[cold]
    fn step(&mut self, bytes: usize) -> Outcome {
        self.reservation = Reservation::default();
        let step = bytes.saturating_add(LARGE_ALLOCATION);
        // What it has built is freed, so a new attempt needs room for that and for much more.
        let whole = MemoryNeed::temporary(self.used.saturating_mul(2).saturating_add(step));
        self.reservation = self.reserver.reserve(step).map_err(|error| error.for_lack_of(whole))?;
        self.used = self.used.saturating_add(bytes);
        self.granted = self.used.saturating_add(LARGE_ALLOCATION);
        self.charge.set(self.used);
        Ok(())
    }

    pub fn collect<T>(&mut self, items: impl Iterator<Item = T>) -> Result<Vec<T>, Error> {
        items.map(|item| self.add(size_of::<T>()).map(|()| item)).collect()
    }
}

impl Error {
    pub fn no_room(bytes: usize) -> Self {
        Self::coded(format!(
            "OOM command not allowed: it needs about {bytes} bytes, and 'memory-limit' leaves {}.",
            memory::available()
        ))
        .for_lack_of(MemoryNeed::temporary(bytes))
    }
}
