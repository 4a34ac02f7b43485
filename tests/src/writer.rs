//! A cluster client that writes in the background and remembers what it was told.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use redis::cluster::{ClusterClient, ClusterClientBuilder, ClusterConnection};
use redis::{ConnectionLike, RedisResult};

use crate::{WAIT_TIMEOUT, wait_until, wait_within};

/// Leaves the CPU to the servers under test.
const PAUSE_BETWEEN_WRITES: Duration = Duration::from_millis(1);

/// Sets `PREFIX0`, `PREFIX1`… to their numbers, one at a time, until stopped or dropped.
pub struct Writer {
    progress: Arc<WriterState>,
    thread: Option<JoinHandle<WriterReport>>,
}

#[derive(Default)]
struct WriterState {
    stop: AtomicBool,
    acknowledged: AtomicUsize,
}

#[derive(Debug, Default)]
pub struct WriterReport {
    /// Each key that the cluster answered `OK` for, with its value.
    pub acknowledged: Vec<(String, u64)>,
    /// Errors that the client library gave up on; redirects are not among them.
    pub errors: Vec<String>,
    pub longest_wait: Duration,
}

impl Writer {
    #[track_caller]
    pub fn start(addresses: &[SocketAddr], prefix: &str) -> Self {
        let urls = addresses.iter().map(|address| format!("redis://{address}"));
        Self::with_client(ClusterClientBuilder::new(urls), prefix)
    }

    /// For a cluster that needs a password or TLS.
    #[track_caller]
    pub fn with_client(builder: ClusterClientBuilder, prefix: &str) -> Self {
        Self::spawn(builder.response_timeout(WAIT_TIMEOUT), prefix, false)
    }

    /// For a cluster whose nodes go away. The library retries a write whose own connection broke,
    /// but it keeps asking a closed idle connection for the slot map. So after an I/O error this
    /// tries once more on a new connection. The builder sets the reply timeout.
    #[track_caller]
    pub fn reconnecting(builder: ClusterClientBuilder, prefix: &str) -> Self {
        Self::spawn(builder, prefix, true)
    }

    #[track_caller]
    fn spawn(builder: ClusterClientBuilder, prefix: &str, reconnects: bool) -> Self {
        let client: ClusterClient = builder.build().expect("the addresses are valid");
        let connection = wait_within(WAIT_TIMEOUT, "a cluster connection", || {
            client.get_connection().map_err(|error| error.to_string())
        });
        let progress = Arc::new(WriterState::default());
        let (shared, prefix) = (Arc::clone(&progress), prefix.to_owned());
        let reconnect_with = reconnects.then_some(client);
        let thread =
            thread::spawn(move || write(connection, reconnect_with.as_ref(), &prefix, &shared));
        Self { progress, thread: Some(thread) }
    }

    pub fn acknowledged(&self) -> usize {
        self.progress.acknowledged.load(Ordering::Relaxed)
    }

    /// Waits until `count` further writes are acknowledged.
    #[track_caller]
    pub fn wait_for_more(&self, count: usize) {
        let goal = self.acknowledged() + count;
        wait_until("more acknowledged writes", || self.acknowledged() >= goal);
    }

    pub fn stop(mut self) -> WriterReport {
        self.progress.stop.store(true, Ordering::Relaxed);
        self.thread.take().and_then(|thread| thread.join().ok()).expect("the writer did not panic")
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.progress.stop.store(true, Ordering::Relaxed);
    }
}

fn write(
    mut connection: ClusterConnection,
    reconnect_with: Option<&ClusterClient>,
    prefix: &str,
    progress: &WriterState,
) -> WriterReport {
    let mut written = WriterReport::default();
    for number in (0..).take_while(|_| !progress.stop.load(Ordering::Relaxed)) {
        let (key, began) = (format!("{prefix}{number}"), Instant::now());
        let set = |connection: &mut ClusterConnection| {
            redis::cmd("SET").arg(&key).arg(number).exec(connection)
        };
        let outcome = set(&mut connection).or_else(|error| match reconnect_with {
            Some(client) if error.is_io_error() => {
                connection = client.get_connection()?;
                set(&mut connection)
            }
            _ => Err(error),
        });
        match outcome {
            Ok(()) => {
                written.acknowledged.push((key, number));
                progress.acknowledged.fetch_add(1, Ordering::Relaxed);
            }
            Err(error) => written.errors.push(format!("{key}: {error}")),
        }
        written.longest_wait = written.longest_wait.max(began.elapsed());
        thread::sleep(PAUSE_BETWEEN_WRITES);
    }
    written
}

impl WriterReport {
    /// The acknowledged keys that do not hold their value.
    #[track_caller]
    pub fn lost(&self, connection: &mut impl ConnectionLike) -> Vec<&str> {
        let mut lost = Vec::new();
        for (key, value) in &self.acknowledged {
            let found = wait_within(WAIT_TIMEOUT, "a key to be readable", || {
                let reply: RedisResult<Option<u64>> = redis::cmd("GET").arg(key).query(connection);
                reply.map_err(|error| format!("{key}: {error}"))
            });
            if found != Some(*value) {
                lost.push(key.as_str());
            }
        }
        lost
    }

    #[track_caller]
    pub fn assert_nothing_lost(&self, connection: &mut impl ConnectionLike) {
        assert!(!self.acknowledged.is_empty(), "no write was acknowledged: {:?}", self.errors);
        let lost = self.lost(connection);
        let total = self.acknowledged.len();
        assert!(lost.is_empty(), "lost {} of {total} acknowledged writes: {lost:?}", lost.len());
    }
}
