//! Keeps the resident size under `memory-limit`, by the mildest means that will do.
//!
//! Writers, snapshots and links each watch the pressure and slow themselves. This thread does what
//! belongs to nobody: it gives pages back, defragments, drops clients, and says how much data fits.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use slotwise_config::Config;
use slotwise_memory as memory;
use slotwise_memory::cgroup::Cgroup;
use slotwise_memory::{Pressure, Purpose, Watermarks, jemalloc};
use slotwise_runtime::sync::AsyncMutex;
use slotwise_runtime::thread;
use slotwise_runtime::time::{self, Instant};

use super::defrag::{DefragStats, Defragmenter};
use super::{MEMORY_WAIT_TIMEOUT, TICK, clients, eviction};
use crate::execution::Engine;

/// Between two rounds under pressure, when there is nothing to move.
const SHORT_TICK: Duration = Duration::from_millis(2);
/// Time for the clients that were closed to free what they held.
const CLIENTS_TICK: Duration = Duration::from_millis(10);
/// What a worker's stack and allocator cache keep resident.
const WORKER_BYTES: usize = 128 * 1024;
/// If writers are held this long and nothing else can be freed, the ceiling on data is lowered.
const SQUEEZE_AFTER: Duration = Duration::from_secs(1);

pub struct Governor {
    /// What is resident with no data and nothing under way.
    baseline: AtomicUsize,
    /// The most data that the limit leaves room for.
    ceiling: AtomicUsize,
    is_stuck: AtomicBool,
    throttled_micros: AtomicU64,
    /// Data on its way in, for which eviction makes room beforehand.
    pub(super) incoming: AtomicUsize,
    pub(super) evicting_for_need: AsyncMutex<()>,
    pub(super) receiving: AsyncMutex<()>,
    pub defrag: DefragStats,
}

impl Default for Governor {
    fn default() -> Self {
        Self {
            baseline: 0.into(),
            ceiling: usize::MAX.into(),
            is_stuck: false.into(),
            throttled_micros: 0.into(),
            incoming: 0.into(),
            evicting_for_need: Default::default(),
            receiving: Default::default(),
            defrag: DefragStats::default(),
        }
    }
}

impl Governor {
    pub(super) fn baseline(&self) -> usize {
        self.baseline.load(Relaxed)
    }

    #[inline]
    pub(super) fn ceiling(&self) -> usize {
        self.ceiling.load(Relaxed)
    }

    /// The lower of `maxmemory` and what `memory-limit` leaves; `usize::MAX` with neither.
    #[inline]
    pub fn data_limit(&self, config: &Config) -> usize {
        match config.maxmemory {
            0 => self.ceiling(),
            maxmemory => self.ceiling().min(maxmemory.try_into().unwrap_or(usize::MAX)),
        }
    }

    /// Memory has been short for so long that writers get errors rather than wait on.
    #[inline]
    pub fn is_stuck(&self) -> bool {
        self.is_stuck.load(Relaxed)
    }

    /// Ends when the pressure is below `level`, or the governor is stuck.
    pub async fn relief(&self, level: Pressure) {
        while time::timeout(TICK, memory::below(level)).await.is_err() && !self.is_stuck() {}
    }

    /// For how long clients' writes have been held.
    pub fn throttled(&self) -> Duration {
        Duration::from_micros(self.throttled_micros.load(Relaxed))
    }

    pub fn reset_stats(&self) {
        self.throttled_micros.store(0, Relaxed);
        self.defrag.reset();
    }
}

pub fn start(engine: &'static Engine) -> std::io::Result<()> {
    let mut run = GovernorLoop {
        engine,
        cgroup: Cgroup::of_this_process(),
        defragmenter: Defragmenter::default(),
        reviewed: Instant::now(),
        clients_reviewed: Instant::now(),
        last_round: Instant::now(),
        short_since: None,
        squeeze: 0,
    };
    run.review(&engine.config.load());
    crate::threads::vital::spawn("memory", move || {
        memory::wake_on_pressure();
        // Its cache would hand the defragmenter the very blocks that it has just left.
        jemalloc::disable_thread_cache();
        loop {
            thread::park_timeout(run.round());
        }
    })
}

struct GovernorLoop {
    engine: &'static Engine,
    cgroup: Cgroup,
    defragmenter: Defragmenter,
    reviewed: Instant,
    clients_reviewed: Instant,
    last_round: Instant,
    short_since: Option<Instant>,
    /// Subtracted from the ceiling, for resident memory that no account explains.
    squeeze: usize,
}

impl GovernorLoop {
    /// Returns the time until the next round.
    fn round(&mut self) -> Duration {
        let (engine, config) = (self.engine, self.engine.config.snapshot());
        if self.reviewed.elapsed() >= TICK {
            self.review(&config);
        }
        let mut pressure = memory::measure();
        if pressure >= Pressure::Tight {
            jemalloc::purge();
            pressure = memory::measure();
        }
        self.note(pressure);
        let is_needed = pressure >= Pressure::Short || memory::is_wanted();
        if is_needed && self.clients_reviewed.elapsed() >= CLIENTS_TICK {
            clients::drop_furthest_behind(engine, pressure);
            self.clients_reviewed = Instant::now();
        }
        // Fragments are moved only once the keys around them have gone.
        if pressure >= Pressure::Tight && eviction::catch_up(engine, &config, SHORT_TICK) {
            return Duration::ZERO;
        }
        let idle = if pressure >= Pressure::Tight { SHORT_TICK } else { TICK };
        self.defragmenter.step(engine, &config, pressure).map_or(idle, |rest| rest.min(idle))
    }

    fn note(&mut self, pressure: Pressure) {
        let (governor, now) = (&self.engine.governor, Instant::now());
        let passed = now - std::mem::replace(&mut self.last_round, now);
        if self.short_since.is_some() {
            governor.throttled_micros.fetch_add(passed.as_micros() as u64, Relaxed);
        }
        self.short_since = (pressure >= Pressure::Short).then(|| self.short_since.unwrap_or(now));
        let short_for = self.short_since.map_or(Duration::ZERO, |since| now - since);
        let is_stuck = short_for >= MEMORY_WAIT_TIMEOUT;
        match (governor.is_stuck.swap(is_stuck, Relaxed), is_stuck) {
            (false, true) => tracing::warn!(
                "Writes are refused: {} bytes are resident, {} of them for buffers and snapshots. \
                 Raise memory-limit, or see INFO memory for what holds them",
                memory::resident(),
                memory::overhead()
            ),
            (true, false) => tracing::info!("Memory is free again, and writes are accepted"),
            _ => {}
        }
    }

    /// What is worth doing only a few times a second.
    fn review(&mut self, config: &Config) {
        let engine = self.engine;
        self.reviewed = Instant::now();
        memory::peak();
        memory::set_limit(config.memory_limit_in(&self.cgroup));
        jemalloc::decay();
        let Some(marks) = memory::limit().map(Watermarks::under) else {
            return engine.governor.ceiling.store(usize::MAX, Relaxed);
        };
        let pressure = memory::pressure();
        if pressure >= Pressure::Tight {
            engine.workers.flush_allocator_caches();
            engine.hooks().release_idle_memory();
        }

        let lasting = memory::charged(Purpose::Connections) + engine.log.backlog_bytes();
        let is_unexplained = memory::overhead().saturating_sub(lasting) < 2 * marks.step()
            && !self.defragmenter.is_running();
        if self.short_since.is_some_and(|since| since.elapsed() > SQUEEZE_AFTER) && is_unexplained {
            self.squeeze = (self.squeeze + marks.step() / 8).min(marks.tight);
        } else if pressure == Pressure::Low {
            self.squeeze = self.squeeze.saturating_sub(marks.step() / 128);
        }
        let baseline = memory::resident_code()
            + jemalloc::Stats::read().metadata
            + engine.workers.count() * WORKER_BYTES
            + lasting;
        // Two steps stay free for buffers and holes, so that a full node is not under pressure.
        let ceiling = marks.tight.saturating_sub(2 * marks.step() + baseline + self.squeeze);
        engine.governor.baseline.store(baseline, Relaxed);
        engine.governor.ceiling.store(ceiling, Relaxed);
    }
}
