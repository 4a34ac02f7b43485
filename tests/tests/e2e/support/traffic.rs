//! A RedisCluster as its clients see it.

use std::collections::BTreeMap;
use std::process::Command;
use std::time::Duration;

use redis::cluster::{ClusterClientBuilder, ClusterConnection, cluster_pipe};
use redis::{Connection, FromRedisValue, RedisResult, TlsCertificates};
use slotwise_tests::{Writer, WriterReport, tool};

use super::{Pod, RedisCluster, eventually, run, text};

/// A deleted pod's address may swallow packets, and a client must move on from it.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(500);
const REPLY_TIMEOUT: Duration = Duration::from_secs(20);
const BATCH: usize = 2000;
/// How many of a writer's writes a replica may lag by.
const MOST_IN_FLIGHT: usize = 50;

/// What a client needs in order to connect.
#[derive(Clone)]
pub struct Access {
    pub user: String,
    pub password: String,
    /// The client Service, as `host:port`.
    pub seed_address: String,
    /// How long a cluster client waits for a node before it looks for another.
    reply_timeout: Duration,
    retries: u32,
    authority: Option<String>,
    pod_domain: String,
}

impl RedisCluster<'_> {
    /// As the `default` user.
    pub fn access(&self) -> Access {
        let (name, namespace) = (&self.name, &self.sandbox.namespace);
        let auth = self.object()["spec"]["auth"].take();
        let secret = auth["secretName"].as_str().map_or(format!("{name}-auth"), str::to_owned);
        let password = match auth["enabled"].as_bool() {
            Some(false) => String::new(),
            _ => self.sandbox.kubectl(&format!(
                "get secret/{secret} -o go-template={{{{.data.password|base64decode}}}}"
            )),
        };
        let host = match self.authority {
            Some(_) => format!("{name}.{namespace}.svc"),
            None => text(&self.sandbox.items(&format!("service/{name}"))[0]["spec"]["clusterIP"]),
        };
        Access {
            user: "default".to_owned(),
            password,
            seed_address: format!("{host}:6379"),
            reply_timeout: REPLY_TIMEOUT,
            retries: 64,
            authority: self.authority.clone(),
            pod_domain: format!("{name}-nodes.{namespace}.svc"),
        }
    }

    /// A client that writes until it is stopped.
    pub fn writer(&self, prefix: &str) -> Writer {
        self.access().writer(prefix)
    }

    /// Stops the writer once it has shown that the cluster works, and reads back all that it wrote.
    #[track_caller]
    pub fn assert_nothing_lost(&self, writer: Writer) -> WriterReport {
        writer.wait_for_more(100);
        let written = writer.stop();
        let lost = self.access().missing(&written.acknowledged);
        assert!(
            lost.is_empty(),
            "lost {} of {} acknowledged writes: {lost:?}",
            lost.len(),
            written.acknowledged.len()
        );
        written
    }

    /// For after one crash of a master, which may take its last writes with it.
    #[track_caller]
    pub fn assert_only_unreplicated_writes_lost(&self, writer: Writer) {
        writer.wait_for_more(100);
        let written = writer.stop().acknowledged;
        let lost = self.access().missing(&written);
        println!("lost {} of {} acknowledged writes", lost.len(), written.len());
        assert!(lost.len() <= MOST_IN_FLIGHT, "more than can have been on their way: {lost:?}");
    }

    /// Writes `count` keys, waits for the replicas to have them, and returns them.
    pub fn load(&self, count: u64) -> Vec<(String, u64)> {
        let access = self.access();
        let keys: Vec<_> = (0..count).map(|number| (format!("loaded:{number}"), number)).collect();
        let mut client = access.client();
        for batch in keys.chunks(BATCH) {
            let mut pipeline = cluster_pipe();
            for (key, value) in batch {
                pipeline.set(key, value).ignore();
            }
            pipeline.exec(&mut client).expect("the cluster takes the keys");
        }
        self.wait_for_replicas();
        keys
    }

    /// Returns once every replica has what its master has now.
    pub fn wait_for_replicas(&self) {
        let (access, pods) = (self.access(), self.pods());
        let offset =
            |pod, field| access.info(pod, field)?.parse::<u64>().map_err(|e| e.to_string());
        for master in pods.iter().filter(|pod| pod.role == "master") {
            let goal = eventually("the master's offset", || offset(master, "master_repl_offset"));
            for replica in
                pods.iter().filter(|pod| pod.shard == master.shard && pod.role == "replica")
            {
                eventually("a replica to catch up", || {
                    match offset(replica, "slave_repl_offset")? {
                        reached if reached >= goal => Ok(()),
                        reached => Err(format!("{} is at {reached} of {goal}", replica.name)),
                    }
                });
            }
        }
    }

    #[track_caller]
    pub fn assert_holds(&self, keys: &[(String, u64)]) {
        let missing = self.access().missing(keys);
        assert!(missing.is_empty(), "{} keys are missing, such as {}", missing.len(), missing[0]);
    }

    /// Runs `redis-cli` as the `default` user.
    pub fn redis_cli(&self, line: &str) -> Result<String, String> {
        let mut command = Command::new(tool("redis-cli"));
        run(command.env("REDISCLI_AUTH", self.access().password).args(line.split_whitespace()), "")
    }
}

impl Access {
    pub fn with_password(&self, user: &str, password: &str) -> Self {
        Self { user: user.to_owned(), password: password.to_owned(), ..self.clone() }
    }

    /// For outages. A lost host closes no connection, and the library keeps trying a dead address,
    /// so this client soon gives a write up and starts again at the entrance.
    pub fn with_short_timeouts(&self) -> Self {
        Self { reply_timeout: Duration::from_secs(2), retries: 3, ..self.clone() }
    }

    fn url(&self, address: &str) -> String {
        let scheme = if self.authority.is_some() { "rediss" } else { "redis" };
        format!("{scheme}://{}:{}@{address}", self.user, self.password)
    }

    fn certificates(&self) -> Option<TlsCertificates> {
        let authority = self.authority.clone()?.into_bytes();
        Some(TlsCertificates { client_tls: None, root_cert: Some(authority) })
    }

    pub fn builder(&self) -> ClusterClientBuilder {
        let builder = ClusterClientBuilder::new([self.url(&self.seed_address)])
            .connection_timeout(CONNECT_TIMEOUT)
            .response_timeout(self.reply_timeout)
            .retries(self.retries)
            // The library would sleep for over a second before its first retry.
            .min_retry_wait(20)
            .max_retry_wait(250);
        self.certificates().into_iter().fold(builder, ClusterClientBuilder::certs)
    }

    pub fn writer(&self, prefix: &str) -> Writer {
        let writer = Writer::reconnecting(self.builder(), prefix);
        writer.wait_for_more(100);
        writer
    }

    pub fn client(&self) -> ClusterConnection {
        let client = self.builder().build().expect("the URL is valid");
        eventually("a cluster connection", || {
            client.get_connection().map_err(|error| error.to_string())
        })
    }

    /// Those of the keys that do not hold their value.
    pub fn missing(&self, keys: &[(String, u64)]) -> Vec<String> {
        let mut client = self.client();
        let mut missing = Vec::new();
        for batch in keys.chunks(BATCH) {
            let mut pipeline = cluster_pipe();
            for (key, _) in batch {
                pipeline.get(key);
            }
            let values: Vec<Option<u64>> = eventually("keys to be readable", || {
                pipeline.query(&mut client).map_err(|e| e.to_string())
            });
            assert_eq!(values.len(), batch.len());
            let wrong =
                batch.iter().zip(values).filter(|((_, value), found)| *found != Some(*value));
            missing.extend(wrong.map(|((key, _), _)| key.clone()));
        }
        missing
    }

    pub fn connect_to(&self, address: &str) -> RedisResult<Connection> {
        let client = match self.certificates() {
            Some(certificates) => redis::Client::build_with_tls(self.url(address), certificates)?,
            None => redis::Client::open(self.url(address))?,
        };
        let connection = client.get_connection_with_timeout(Duration::from_secs(2))?;
        connection.set_read_timeout(Some(self.reply_timeout))?;
        Ok(connection)
    }

    /// One command, split on whitespace, on one pod.
    pub fn query<T: FromRedisValue>(&self, pod: &Pod, line: &str) -> Result<T, String> {
        let host = match self.authority {
            Some(_) => format!("{}.{}", pod.name, self.pod_domain),
            None => pod.ip.ok_or_else(|| format!("{} has no address", pod.name))?.to_string(),
        };
        let mut command = redis::Cmd::new();
        command.arg(line.split_whitespace().collect::<Vec<_>>());
        let reply =
            self.connect_to(&format!("{host}:6379")).and_then(|mut node| command.query(&mut node));
        reply.map_err(|error| format!("`{line}` on {}: {error}", pod.name))
    }

    #[track_caller]
    pub fn call<T: FromRedisValue>(&self, pod: &Pod, line: &str) -> T {
        match self.query(pod, line) {
            Ok(reply) => reply,
            Err(failure) => panic!("{failure}"),
        }
    }

    pub fn info(&self, pod: &Pod, field: &str) -> Result<String, String> {
        let info: String = self.query(pod, "INFO")?;
        let value = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.map(str::to_owned).ok_or_else(|| format!("{} reports no {field}", pod.name))
    }

    #[track_caller]
    pub fn option(&self, pod: &Pod, name: &str) -> String {
        self.call::<BTreeMap<String, String>>(pod, &format!("CONFIG GET {name}"))
            .remove(name)
            .unwrap_or_default()
    }
}
