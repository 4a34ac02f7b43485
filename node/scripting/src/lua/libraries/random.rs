//! `math.random` on the `rand48` generator, so that a seed gives the numbers that it does in Redis.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use mlua::{Lua, Result, Table};
use slotwise_runtime::collections::RandomState;

use crate::lua::arguments::define;

struct Rand48(AtomicU64);

impl Rand48 {
    fn seed(&self, seed: u32) {
        self.0.store(u64::from(seed) << 16 | 0x330e, Relaxed);
    }

    fn fraction(&self) -> f64 {
        let state = self.0.load(Relaxed).wrapping_mul(0x5_deec_e66d).wrapping_add(11) % (1 << 48);
        self.0.store(state, Relaxed);
        ((state >> 17) % i32::MAX as u64) as f64 / f64::from(i32::MAX)
    }
}

pub(super) fn install(lua: &Lua, math: &Table) -> Result<()> {
    let generator = Arc::new(Rand48(RandomState::default().hash_one(()).into()));
    let seeded = generator.clone();
    define(lua, math, "randomseed", move |arguments| {
        arguments.integer(1).map(|seed| seeded.seed(seed as u32))
    })?;
    define(lua, math, "random", move |arguments| {
        let fraction = generator.fraction();
        let (low, high) = match arguments.count() {
            0 => return Ok(fraction),
            1 => (1.0, arguments.number(1)?.trunc()),
            2 => (arguments.number(1)?.trunc(), arguments.number(2)?.trunc()),
            _ => return Err(arguments.error("wrong number of arguments")),
        };
        if low > high {
            return Err(arguments.bad(arguments.count(), "interval is empty"));
        }
        Ok((fraction * (high - low + 1.0)).floor() + low)
    })
}
