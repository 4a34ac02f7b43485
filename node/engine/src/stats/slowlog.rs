//! The slow log.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use slotwise_config::Config;
use slotwise_resp::Args;
use slotwise_runtime::sync::Mutex;
use slotwise_store::UnixMillis;

use crate::clients::ClientHandle;
use crate::spec::CommandSpec;

const MAX_ARGS: usize = 32;
const MAX_ARG_LEN: usize = 128;

pub struct SlowlogEntry {
    pub id: u64,
    pub unix_seconds: u64,
    pub took: Duration,
    pub args: Vec<Vec<u8>>,
    pub peer: String,
    pub client_name: String,
}

#[derive(Default)]
pub struct Slowlog(Mutex<SlowlogEntries>);

#[derive(Default)]
struct SlowlogEntries {
    next_id: u64,
    newest_first: VecDeque<Arc<SlowlogEntry>>,
}

impl Slowlog {
    pub fn count(&self) -> usize {
        self.0.lock().newest_first.len()
    }

    pub fn newest(&self, count: usize) -> Vec<Arc<SlowlogEntry>> {
        self.0.lock().newest_first.iter().take(count).cloned().collect()
    }

    pub fn clear(&self) {
        self.0.lock().newest_first.clear();
    }

    #[cold]
    pub(crate) fn record(
        &self,
        config: &Config,
        handle: &ClientHandle,
        (command, args): (&CommandSpec, Args),
        now: UnixMillis,
        took: Duration,
    ) {
        let kept = if args.len() > MAX_ARGS { MAX_ARGS - 1 } else { args.len() };
        let mut shown: Vec<_> = command.redacted(args).take(kept).map(shorten).collect();
        if kept < args.len() {
            shown.push(format!("... ({} more arguments)", args.len() - kept).into_bytes());
        }
        let (peer, client_name) =
            (handle.endpoints.peer_text.clone(), handle.profile().name.clone());
        let mut records = self.0.lock();
        let (id, unix_seconds) = (records.next_id, now / 1000);
        records.next_id += 1;
        records.newest_first.push_front(Arc::new(SlowlogEntry {
            id,
            unix_seconds,
            took,
            args: shown,
            peer,
            client_name,
        }));
        records.newest_first.truncate(config.slowlog_max_len);
    }
}

fn shorten(arg: &[u8]) -> Vec<u8> {
    match arg.split_at_checked(MAX_ARG_LEN) {
        Some((start, rest @ [_, ..])) => {
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => arg.to_vec(),
    }
}
