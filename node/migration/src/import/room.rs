//! Finds memory for what arrives, or refuses it in time.

use std::time::Duration;

use slotwise_engine::Flags;
use slotwise_engine::upkeep;
use slotwise_memory as memory;
use slotwise_memory::{Pressure, Reservation};
use slotwise_resp::{Args, parse_integer};
use slotwise_runtime::task::off_worker;
use slotwise_runtime::thread;
use slotwise_runtime::time::{self, Instant};
use slotwise_store::ValueRef;
use slotwise_types::Slot;

use crate::{Failure, Migration};

/// How long eviction, purging and the node's other holders of memory get to make room.
const TIMEOUT: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(5);
/// A command that allocates more than this has its room made beforehand.
const LARGE: usize = 4 << 20;

fn over_maxmemory() -> Failure {
    Failure::new("the slots do not fit in the target's maxmemory")
}

fn over_limit() -> Failure {
    Failure::new("the slots do not fit in the target's memory-limit")
}

/// Evicts the node's own keys to make room. Imported keys are never evicted, since a later change
/// from the source would recreate only a part of the value.
pub fn evict(migration: &'static Migration) -> Result<(), Failure> {
    let config = migration.engine.config.snapshot();
    upkeep::make_room(migration.engine, &config);
    if migration.engine.evictor.is_out_of_memory(migration.engine, &config) {
        let is_set = migration.engine.governor.data_limit(&config) as u64 == config.maxmemory;
        return Err(if is_set { over_maxmemory() } else { over_limit() });
    }
    Ok(())
}

/// Before each read. Meanwhile the source slows its writers.
pub async fn wait_while_short() -> Result<(), Failure> {
    let deadline = Instant::now() + TIMEOUT;
    while memory::pressure() >= Pressure::Short {
        if time::timeout(RETRY, memory::below(Pressure::Short)).await.is_ok() {
            break;
        }
        if memory::measure() >= Pressure::Short && Instant::now() > deadline {
            return Err(over_limit());
        }
    }
    Ok(())
}

/// Before a command of `length` bytes. Keep the reservation until it has run.
pub fn for_command(
    migration: &'static Migration,
    args: Args,
    length: usize,
) -> Result<Reservation, Failure> {
    let data = length + string_growth(migration, args);
    if data <= memory::queue_size(LARGE) {
        return Ok(Reservation::default());
    }
    off_worker(|| {
        let (_placeholder, deadline) = (placeholder(migration, data)?, Instant::now() + TIMEOUT);
        loop {
            let before = memory::data();
            evict(migration)?;
            let is_late = Instant::now() > deadline;
            if memory::data() < before && !is_late {
                continue;
            }
            // The command is also copied into its effects, and from there into the log.
            match memory::reserve(data + 2 * length) {
                Some(reservation) => return Ok(reservation),
                None if is_late => return Err(over_limit()),
                None => thread::sleep(RETRY),
            }
        }
    })
}

/// Counts as data, so that eviction makes room and clients do not fill it again. It is not
/// resident, as nothing is written to it.
fn placeholder(migration: &Migration, bytes: usize) -> Result<Vec<u8>, Failure> {
    let (maxmemory, mut placeholder) = (migration.engine.config.load().maxmemory, Vec::new());
    if maxmemory > 0 && (bytes as u64 > maxmemory || placeholder.try_reserve_exact(bytes).is_err())
    {
        return Err(over_maxmemory());
    }
    Ok(std::hint::black_box(placeholder))
}

/// A large string begins with its last piece, for which the whole is allocated.
fn string_growth(migration: &'static Migration, args: Args) -> usize {
    let &[_, key, offset, _] = args else { return 0 };
    let command = migration.engine.table().find(args);
    if !command.is_ok_and(|command| command.flags.contains(Flags::PADS_STRING)) {
        return 0;
    }
    let offset = parse_integer(offset).and_then(|offset| usize::try_from(offset).ok());
    let slot = migration.engine.keyspace.lock(Slot::of_key(key));
    let length = match slot.table.get(key).map(|entry| entry.value()) {
        Some(ValueRef::String(bytes)) => bytes.len(),
        _ => 0,
    };
    // Beyond that length, the command itself is refused.
    offset.unwrap_or(0).min(u32::MAX as usize).saturating_sub(length)
}
