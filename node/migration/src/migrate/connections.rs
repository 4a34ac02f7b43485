//! `MIGRATE`'s connections, which are kept for a while because a reshard makes thousands of calls.

use std::time::Duration;

use slotwise_net::{PeerConnection, PeerError, send_within};
use slotwise_resp::encode_request;
use slotwise_runtime::sync::Mutex;
use slotwise_runtime::time::{self, Instant, timeout};

use crate::Migration;

const MAX_IDLE: usize = 64;
const IDLE_TIME: Duration = Duration::from_secs(10);

/// A connection is reused only by a call that would have authenticated the same way.
#[derive(PartialEq, Eq)]
pub struct Destination {
    pub host: String,
    pub port: u16,
    pub database: i64,
    pub credentials: Vec<Vec<u8>>,
}

/// Displays as Redis's reply.
#[derive(Debug, thiserror::Error)]
pub enum MigrateError {
    #[error("IOERR error or timeout connecting to the client")]
    Connecting,
    #[error("IOERR error or timeout writing to target instance")]
    Writing { timed_out: bool },
    #[error("IOERR error or timeout reading to target instance")]
    Reading { timed_out: bool },
    #[error("ERR Target instance replied with error: {0}")]
    Refused(String),
}

/// The target's error, if it gave one.
pub type RestoreResult = Result<(), String>;

#[derive(Default)]
pub struct ConnectionPool {
    /// The oldest first.
    idle: Mutex<Vec<PooledConnection>>,
}

struct PooledConnection {
    destination: Destination,
    link: PeerConnection,
    last_used: Instant,
}

impl ConnectionPool {
    pub fn idle_count(&self) -> usize {
        self.idle.lock().len()
    }

    /// Closes the connections that are no longer used, for as long as the node runs.
    pub async fn expire(&self) {
        loop {
            time::sleep(Duration::from_secs(1)).await;
            self.idle.lock().retain(|connection| connection.last_used.elapsed() < IDLE_TIME);
        }
    }

    /// Sends `count` requests. The answers that came before a failure are in `answers`.
    pub async fn exchange(
        &self,
        migration: &Migration,
        destination: Destination,
        (requests, count): (&[u8], usize),
        io_timeout: Duration,
        answers: &mut Vec<RestoreResult>,
    ) -> Result<(), MigrateError> {
        if let Some(mut kept) = self.take(&destination) {
            match kept.exchange(requests, count, io_timeout, answers).await {
                // The target may have closed it while it was idle.
                Err(
                    MigrateError::Writing { timed_out: false }
                    | MigrateError::Reading { timed_out: false },
                ) if answers.is_empty() => {}
                ended => return ended.map(|()| self.keep(kept, answers)),
            }
        }
        let mut fresh = PooledConnection::open(migration, destination, io_timeout).await?;
        fresh.exchange(requests, count, io_timeout, answers).await?;
        self.keep(fresh, answers);
        Ok(())
    }

    fn take(&self, destination: &Destination) -> Option<PooledConnection> {
        let mut idle = self.idle.lock();
        let place = idle.iter().rposition(|kept| kept.destination == *destination)?;
        Some(idle.remove(place))
    }

    /// After a refusal the next call authenticates afresh, in case that was the cause.
    fn keep(&self, connection: PooledConnection, answers: &[RestoreResult]) {
        if answers.iter().all(Result::is_ok) {
            let mut idle = self.idle.lock();
            if idle.len() == MAX_IDLE {
                idle.remove(0);
            }
            idle.push(PooledConnection { last_used: Instant::now(), ..connection });
        }
    }
}

impl PooledConnection {
    async fn open(
        migration: &Migration,
        destination: Destination,
        io_timeout: Duration,
    ) -> Result<Self, MigrateError> {
        let config = migration.engine.config.snapshot();
        let tls = config.tls_cluster.then_some(migration.tls);
        let link = timeout(
            io_timeout,
            PeerConnection::connect(&config, tls, &destination.host, destination.port),
        );
        let link = link.await.ok().and_then(Result::ok).ok_or(MigrateError::Connecting)?;

        let (mut requests, mut count) = (Vec::new(), 0);
        if !destination.credentials.is_empty() {
            encode_request(
                &mut requests,
                &[&[b"AUTH".to_vec()], &destination.credentials[..]].concat(),
            );
            count += 1;
        }
        if destination.database != 0 {
            encode_request(&mut requests, &["SELECT", &destination.database.to_string()]);
            count += 1;
        }
        // No key is sent before these have succeeded, or it could land in the wrong database.
        let mut connection = Self { destination, link, last_used: Instant::now() };
        let mut answers = Vec::new();
        connection.exchange(&requests, count, io_timeout, &mut answers).await?;
        answers.into_iter().collect::<RestoreResult>().map_err(MigrateError::Refused)?;
        Ok(connection)
    }

    async fn exchange(
        &mut self,
        requests: &[u8],
        count: usize,
        io_timeout: Duration,
        answers: &mut Vec<RestoreResult>,
    ) -> Result<(), MigrateError> {
        let timed_out = |error| matches!(error, PeerError::Silent);
        self.link.io_timeout = io_timeout;
        let sent = send_within(io_timeout, &mut self.link.stream, requests).await;
        sent.map_err(|error| MigrateError::Writing { timed_out: timed_out(error) })?;
        while answers.len() < count {
            // A key is deleted on the strength of this, so nothing but OK will do.
            answers.push(match self.link.reply().await {
                Ok(reply) if reply == "OK" => Ok(()),
                Ok(text) | Err(PeerError::Refused(text)) => Err(text),
                Err(error) => return Err(MigrateError::Reading { timed_out: timed_out(error) }),
            });
        }
        Ok(())
    }
}
