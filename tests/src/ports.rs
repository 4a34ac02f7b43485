//! Ports that no other test, in this process or another, is given.

use std::fmt;
use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener};
use std::ops::Range;

/// These and their bus ports lie below the ephemeral range, so an outgoing connection cannot take
/// one while its node is being restarted.
const CANDIDATES: Range<u16> = 12_000..22_000;
const BUS_OFFSET: u16 = 10_000;

/// One or more consecutive ports, each with its bus port, reserved until dropped.
#[derive(Debug)]
pub struct Port {
    first: u16,
    _locks: Vec<File>,
}

impl Port {
    pub fn free() -> Self {
        Self::block(1)
    }

    /// Reserves `count` consecutive ports; `number` is the first.
    pub fn block(count: u16) -> Self {
        (0..2_000)
            .find_map(|_| {
                let first = fastrand::u16(CANDIDATES.start..CANDIDATES.end - count);
                let locks = (first..first + count).map(reserve).collect::<Option<_>>()?;
                Some(Self { first, _locks: locks })
            })
            .unwrap_or_else(|| panic!("no {count} consecutive free ports in {CANDIDATES:?}"))
    }

    pub fn number(&self) -> u16 {
        self.first
    }

    pub fn bus(&self) -> u16 {
        self.first + BUS_OFFSET
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.first.fmt(f)
    }
}

/// The system drops a file lock when its process dies, so a killed test leaks no port.
fn reserve(port: u16) -> Option<File> {
    let user = rustix::process::getuid().as_raw();
    let folder = std::env::temp_dir().join(format!("slotwise-test-ports-{user}"));
    fs::create_dir_all(&folder).expect("the temporary folder is writable");
    let lock = File::create(folder.join(port.to_string())).ok()?;
    lock.try_lock().ok()?;
    let unused = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
    (unused(port) && unused(port + BUS_OFFSET)).then_some(lock)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reserved_port_is_not_given_out_again() {
        let block = Port::block(3);
        assert!((0..3).all(|step| reserve(block.number() + step).is_none()));
    }
}
