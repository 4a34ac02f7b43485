//! `MONITOR`'s feed of commands.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotwise_resp::Args;
use slotwise_runtime::sync::{RwLock, order};

use crate::clients::{ClientHandle, ClientId};
use crate::reserve::Reserver;
use crate::spec::CommandSpec;

/// The bytes of a command that are shown when there is no memory for all of it.
const SHORTENED: usize = 4096;

#[derive(Default)]
pub struct Monitors {
    any: AtomicBool,
    clients: RwLock<Vec<Arc<ClientHandle>>, order::ClientSet>,
}

impl Monitors {
    pub fn add(&self, handle: Arc<ClientHandle>) {
        let mut clients = self.clients.write();
        clients.push(handle);
        self.any.store(true, Relaxed);
    }

    pub fn remove(&self, id: ClientId) {
        let mut clients = self.clients.write();
        clients.retain(|handle| handle.id != id);
        self.any.store(!clients.is_empty(), Relaxed);
    }

    #[inline]
    pub(crate) fn any(&self) -> bool {
        self.any.load(Relaxed)
    }

    /// `source` is the client's address, or `lua`.
    #[cold]
    pub(crate) fn show(
        &self,
        source: &str,
        command: &CommandSpec,
        args: Args,
        time: Duration,
        reserver: Reserver,
    ) {
        let clients = self.clients.read();
        // Escaping makes up to four bytes of one, and each monitor gets a copy.
        let most = args.iter().map(|arg| 4 * arg.len()).sum::<usize>() * (clients.len() + 2);
        let reserved = reserver.reserve(most);
        let longest = if reserved.is_ok() { usize::MAX } else { SHORTENED };
        let line = describe(source, command, args, time, longest);
        clients.iter().for_each(|handle| handle.send(|out| out.simple(&line)));
    }
}

fn describe(
    source: &str,
    command: &CommandSpec,
    args: Args,
    time: Duration,
    longest: usize,
) -> Vec<u8> {
    let mut line =
        format!("{}.{:06} [0 {source}]", time.as_secs(), time.subsec_micros()).into_bytes();
    for arg in command.redacted(args) {
        line.extend_from_slice(b" \"");
        for &byte in arg {
            if line.len() >= longest {
                line.extend_from_slice(b"\" \"(cut short)\"");
                return line;
            }
            match byte {
                b'\'' => line.push(byte),
                0x07 => line.extend_from_slice(b"\\a"),
                0x08 => line.extend_from_slice(b"\\b"),
                _ => line.extend(byte.escape_ascii()),
            }
        }
        line.push(b'"');
    }
    line
}
