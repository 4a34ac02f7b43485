//! `ACL LOG`: the latest refusals, with repeats folded together.

use std::collections::VecDeque;

use slotwise_store::UnixMillis;

use crate::clients::Nesting;

const FOLD_WITHIN_MILLIS: UnixMillis = 60_000;
const ENTRIES_SEARCHED: usize = 10;
/// Anyone who can connect can add an entry, so its text is cut.
const MAX_TEXT_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
}

impl Reason {
    pub fn name(self) -> &'static str {
        match self {
            Self::Auth => "auth",
            Self::Command => "command",
            Self::Key => "key",
            Self::Channel => "channel",
        }
    }
}

#[derive(Clone, PartialEq)]
pub struct Refusal {
    pub reason: Reason,
    pub context: &'static str,
    pub object: Vec<u8>,
    pub user: Vec<u8>,
}

impl Refusal {
    pub(crate) fn new(reason: Reason, nesting: Nesting, object: &[u8], user: &[u8]) -> Self {
        let cut = |text: &[u8]| text[..text.len().min(MAX_TEXT_BYTES)].to_vec();
        let context = match nesting {
            Nesting::Transaction => "multi",
            Nesting::Script => "lua",
            _ => "toplevel",
        };
        Self { reason, context, object: cut(object), user: cut(user) }
    }
}

#[derive(Clone)]
pub struct AclLogEntry {
    pub id: u64,
    pub refusal: Refusal,
    pub count: u64,
    pub client: String,
    pub created: UnixMillis,
    pub updated: UnixMillis,
}

#[derive(Default)]
pub struct RefusalLog {
    /// Newest first.
    pub entries: VecDeque<AclLogEntry>,
    /// By [`Reason`], since the statistics were last reset.
    pub totals: [u64; 4],
    next_id: u64,
}

impl RefusalLog {
    pub(crate) fn record(
        &mut self,
        refusal: Refusal,
        client: String,
        now: UnixMillis,
        limit: usize,
    ) {
        self.totals[refusal.reason as usize] += 1;
        let repeats = |entry: &AclLogEntry| {
            entry.refusal == refusal && now.abs_diff(entry.updated) <= FOLD_WITHIN_MILLIS
        };
        let repeated = self.entries.iter().take(ENTRIES_SEARCHED).position(repeats);
        let entry = match repeated.and_then(|position| self.entries.remove(position)) {
            Some(entry) => AclLogEntry { count: entry.count + 1, client, updated: now, ..entry },
            None => {
                let id = self.next_id;
                self.next_id += 1;
                AclLogEntry { id, refusal, count: 1, client, created: now, updated: now }
            }
        };
        self.entries.push_front(entry);
        self.entries.truncate(limit);
    }
}
