//! `--follow`: a snapshot of each master and then its writes, until the user cuts over.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use slotwise_resp::{Limits, RequestParser};

use super::keys::KeyCopier;
use super::translate::Translator;
use super::{ImportRun, deferred_expiry};
use crate::parallel;
use crate::server::{Connection, MasterState, RemoteServer, ShardNodes, SnapshotStream};
use crate::slots::Abridged;
use crate::snapshots::SnapshotRequest;

const TICK: Duration = Duration::from_secs(1);
const READ_TIMEOUT: Duration = Duration::from_millis(100);

struct Follow<'a> {
    import: &'a ImportRun,
    source: &'a RemoteServer,
    is_cluster: bool,
    still_copying: AtomicUsize,
    failed: AtomicBool,
}

pub fn import(import: &ImportRun, source: &RemoteServer) -> Result<()> {
    let slot_map = source.slot_map()?;
    let unserved = slot_map.unserved();
    ensure!(unserved.is_empty(), "no master of the source serves slots {}", Abridged(&unserved));
    let follow = Follow {
        import,
        source,
        is_cluster: slot_map.is_cluster,
        still_copying: AtomicUsize::new(slot_map.shards.len()),
        failed: AtomicBool::new(false),
    };
    let followed = parallel::run(slot_map.shards, usize::MAX, |shard| {
        follow
            .shard(&shard)
            .inspect_err(|_| follow.failed.store(true, Ordering::Relaxed))
            .with_context(|| format!("following {}", shard.master))
    });
    // Also after a failure, so that the copied keys still expire.
    import.progress.print("restoring expiry times");
    let restored =
        import.connect().and_then(|mut target| deferred_expiry::restore_all(&mut target));
    followed.context("the target is incomplete; empty it and import again")?;
    restored.context("the target is complete, but some of its keys will not expire")
}

impl Follow<'_> {
    fn shard(&self, shard: &ShardNodes) -> Result<()> {
        let Self { import, source, is_cluster, .. } = *self;
        let request = SnapshotRequest {
            master: &shard.master,
            replica: None,
            is_cluster,
            follow_writes: true,
        };
        let (mut snapshot, slots) = request.send(source, &shard.slots)?;
        ensure!(slots == shard.slots, "the source is being resharded");
        let task = import.progress.task(&shard.master);
        let length = KeyCopier::new(import, &slots, true)?.copy(&mut snapshot.input, task)?;
        snapshot.end(length)?;
        if self.still_copying.fetch_sub(1, Ordering::Relaxed) == 1 {
            import
                .progress
                .print("following writes; to cut over, stop the writers and press Ctrl-C");
        }
        self.writes(shard, snapshot)
    }

    fn writes(&self, shard: &ShardNodes, mut snapshot: SnapshotStream) -> Result<()> {
        let mut translator = Translator::new(self.import, &shard.slots)?;
        let mut master = self.source.connect(&shard.master)?;
        let mut task = self.import.progress.task(&shard.master);
        let (mut parser, mut input) = (RequestParser::default(), Vec::new());
        let mut applied = snapshot.offset;
        let mut final_offset = None;
        let mut next_tick = Instant::now();
        while !self.failed.load(Ordering::Relaxed) {
            if Instant::now() >= next_tick {
                next_tick = Instant::now() + TICK;
                snapshot.acknowledge(applied)?;
                let lag = self.written(&mut master, shard)?.saturating_sub(applied);
                task.status(format!("{lag} bytes behind"));
            }
            if final_offset.is_none() && self.import.cutting_over.load(Ordering::Relaxed) {
                final_offset = Some(self.written(&mut master, shard)?);
            }
            if final_offset.is_some_and(|offset| applied >= offset) && !translator.in_transaction {
                break;
            }

            snapshot.read_writes(&mut input, READ_TIMEOUT).context(
                "the source dropped the link (its client-output-buffer-limit may be too low)",
            )?;
            let mut parsed = 0;
            while let Some(length) = parser.parse(&input[parsed..], Limits::TRUSTED)? {
                parser.with_args(&input[parsed..], |words| translator.apply(words))?;
                parsed += length;
            }
            translator.flush()?;
            input.drain(..parsed);
            applied += parsed as u64;
        }
        Ok(())
    }

    /// The master's offset. A slot migration shows as deletions from one master and as writes to
    /// another, in no order, so a source whose slots have changed can no longer be followed.
    fn written(&self, master: &mut Connection, shard: &ShardNodes) -> Result<u64> {
        let offset = master.info("replication")?.number("master_repl_offset")?;
        let owned = MasterState::of(master, self.is_cluster)?.stable_slots;
        ensure!(owned == shard.slots, "the source is being resharded");
        Ok(offset)
    }
}
