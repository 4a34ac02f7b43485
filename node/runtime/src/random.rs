//! Randomness. `fastrand`'s generator for the thread may be used too: a simulation seeds it.

use std::io;

use ring::rand::{SecureRandom, SystemRandom};

/// From the system's secure source.
pub fn bytes<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    #[cfg(feature = "simulation")]
    if crate::sim::is_active() {
        fastrand::fill(&mut bytes);
        return Ok(bytes);
    }
    SystemRandom::new()
        .fill(&mut bytes)
        .map_err(|_| io::Error::other("the system gives no random bytes"))?;
    Ok(bytes)
}

/// `select!` takes it modulo the number of its branches.
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub fn first_branch() -> u32 {
    fastrand::u32(..1 << 16)
}
