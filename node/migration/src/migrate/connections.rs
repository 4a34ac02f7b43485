//! `MIGRATE`'s connections, which are kept for a while because a reshard makes thousands of calls.

use std::time::Duration;

use slotwise_net::{Link, LinkError, send_within};
use slotwise_resp::encode_request;
use slotwise_runtime::sync::Mutex;
use slotwise_runtime::time::{self, Instant, timeout};

use crate::Migration;

const MAX_IDLE: usize = 64;
const IDLE_TIME: Duration = Duration::from_secs(10);

/// A connection is reused only by a call that would have signed in the same way.
#[derive(PartialEq, Eq)]
pub struct Destination {
    pub host: String,
    pub port: u16,
    pub database: i64,
    pub credentials: Vec<Vec<u8>>,
}

/// Displays as Redis's reply.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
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
pub type Answer = Result<(), String>;

#[derive(Default)]
pub struct Connections {
    /// The oldest first.
    idle: Mutex<Vec<Connection>>,
}

struct Connection {
    destination: Destination,
    link: Link,
    last_used: Instant,
}

impl Connections {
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
        patience: Duration,
        answers: &mut Vec<Answer>,
    ) -> Result<(), Failure> {
        if let Some(mut kept) = self.take(&destination) {
            match kept.exchange(requests, count, patience, answers).await {
                // The target may have closed it while it was idle.
                Err(
                    Failure::Writing { timed_out: false } | Failure::Reading { timed_out: false },
                ) if answers.is_empty() => {}
                ended => return ended.map(|()| self.keep(kept, answers)),
            }
        }
        let mut fresh = Connection::open(migration, destination, patience).await?;
        fresh.exchange(requests, count, patience, answers).await?;
        self.keep(fresh, answers);
        Ok(())
    }

    fn take(&self, destination: &Destination) -> Option<Connection> {
        let mut idle = self.idle.lock();
        let place = idle.iter().rposition(|kept| kept.destination == *destination)?;
        Some(idle.remove(place))
    }

    /// After a refusal the next call signs in afresh, in case that was the cause.
    fn keep(&self, connection: Connection, answers: &[Answer]) {
        if answers.iter().all(Result::is_ok) {
            let mut idle = self.idle.lock();
            if idle.len() == MAX_IDLE {
                idle.remove(0);
            }
            idle.push(Connection { last_used: Instant::now(), ..connection });
        }
    }
}

impl Connection {
    async fn open(
        migration: &Migration,
        destination: Destination,
        patience: Duration,
    ) -> Result<Self, Failure> {
        let config = migration.engine.config.snapshot();
        let tls = config.tls_cluster.then_some(migration.tls);
        let link =
            timeout(patience, Link::connect(&config, tls, &destination.host, destination.port));
        let link = link.await.ok().and_then(Result::ok).ok_or(Failure::Connecting)?;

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
        connection.exchange(&requests, count, patience, &mut answers).await?;
        answers.into_iter().collect::<Answer>().map_err(Failure::Refused)?;
        Ok(connection)
    }

    async fn exchange(
        &mut self,
        requests: &[u8],
        count: usize,
        patience: Duration,
        answers: &mut Vec<Answer>,
    ) -> Result<(), Failure> {
        let timed_out = |error| matches!(error, LinkError::Silent);
        self.link.patience = patience;
        let sent = send_within(patience, &mut self.link.stream, requests).await;
        sent.map_err(|error| Failure::Writing { timed_out: timed_out(error) })?;
        while answers.len() < count {
            // A key is deleted on the strength of this, so nothing but OK will do.
            answers.push(match self.link.reply().await {
                Ok(reply) if reply == "OK" => Ok(()),
                Ok(text) | Err(LinkError::Refused(text)) => Err(text),
                Err(error) => return Err(Failure::Reading { timed_out: timed_out(error) }),
            });
        }
        Ok(())
    }
}
