//! Options that take effect. Each is a field of [`Config`].

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use super::{OptionFlags, OptionSpec, Storage, Support};
use crate::compound::Structured;
use crate::kinds::*;
use crate::values::*;
use crate::{Directives, ReadBack};

effective_options! {
    "Network" {
        /// Addresses to listen on. One that starts with `-` is skipped if the machine lacks it.
        bind: Vec<BindAddress> = "bind", "* -::*", Structured, WORDS, RESTART;
        /// The local address of connections to other nodes.
        bind_source_addr: Option<IpAddr> = "bind-source-addr", "", Structured;
        /// The plain TCP port; 0 for none.
        port: u16 = "port", "6379", PORT, RESTART;
        /// The HTTP port of `/metrics`, `/healthz` and `/readyz`; 0 for none.
        metrics_port: u16 = "metrics-port", "0", PORT, RESTART;
        /// The path of a Unix socket to listen on.
        unixsocket: Option<PathBuf> = "unixsocket", "", Optional(Text), RESTART;
        /// The Unix socket's mode, in octal; 0 leaves it to the umask.
        unixsocketperm: u32 = "unixsocketperm", "0", FileMode, RESTART;
        /// The length of each listener's queue of connections.
        tcp_backlog: u32 = "tcp-backlog", "511", COUNT, RESTART;
        /// Seconds of silence before TCP keepalive probes; 0 for none.
        tcp_keepalive: Duration = "tcp-keepalive", "300", Seconds(0);
        /// Seconds after which an idle client is closed; 0 for never.
        timeout: Duration = "timeout", "0", Seconds(0);
    }
    "Process" {
        /// Worker threads; 0 for one for each CPU that the process may use, but at most one for each 32 MiB of `memory-limit`.
        threads: usize = "threads", "0", Integer(0, 256), RESTART;
        /// The folder of the node's files.
        dir: PathBuf = "dir", ".", Text, RESTART, PROTECTED;
        /// Detach from the terminal and run in the background.
        daemonize: bool = "daemonize", "no", YesNo, RESTART;
        /// Tell this service manager when the node is ready.
        supervised: Supervised = "supervised", "no", Choice, RESTART;
        /// A file that holds the process ID while the node runs.
        pidfile: Option<PathBuf> = "pidfile", "", Optional(Text), RESTART;
        /// `debug`, `verbose`, `notice`, `warning` or `nothing`.
        loglevel: LogLevel = "loglevel", "notice", Choice;
        /// The log file; empty for standard output.
        logfile: Option<PathBuf> = "logfile", "", Optional(Text), RESTART;
        /// Seconds that a shutdown may spend on handing over and on waiting for replicas.
        shutdown_timeout: Duration = "shutdown-timeout", "10", Seconds(0);
        /// How SIGINT shuts down: `default`, or some of `save`, `nosave`, `now`, `force`.
        shutdown_on_sigint: ShutdownFlags = "shutdown-on-sigint", "default", Structured, WORDS;
        /// How SIGTERM shuts down, in the same words.
        shutdown_on_sigterm: ShutdownFlags = "shutdown-on-sigterm", "default", Structured, WORDS;
    }
    "Security" {
        /// While the default user has no password, accept only local connections.
        protected_mode: bool = "protected-mode", "yes", YesNo;
        /// The default user's password.
        requirepass: Option<Secret> = "requirepass", "", Optional(Text), SECRET;
        /// A file of users, for `ACL LOAD` and `ACL SAVE`.
        aclfile: Option<PathBuf> = "aclfile", "", Optional(Text), RESTART;
        /// The channels of a new user: `resetchannels` or `allchannels`.
        acl_pubsub_default: PubsubDefault = "acl-pubsub-default", "resetchannels", Choice;
        /// Entries kept in `ACL LOG`.
        acllog_max_len: usize = "acllog-max-len", "128", LONG_COUNT;
        /// Who may set protected options: `no`, `yes` or `local`.
        enable_protected_configs: Permission = "enable-protected-configs", "no", Choice, RESTART;
        /// Who may run `DEBUG`: `no`, `yes` or `local`.
        enable_debug_command: Permission = "enable-debug-command", "no", Choice, RESTART;
    }
    "TLS" {
        /// The TLS port; 0 for none.
        tls_port: u16 = "tls-port", "0", PORT, RESTART;
        /// The node's certificate chain, in PEM.
        tls_cert_file: Option<PathBuf> = "tls-cert-file", "", Optional(Text);
        /// Its private key, in PEM.
        tls_key_file: Option<PathBuf> = "tls-key-file", "", Optional(Text);
        /// Another certificate chain, for connections that the node opens.
        tls_client_cert_file: Option<PathBuf> = "tls-client-cert-file", "", Optional(Text);
        /// Its private key.
        tls_client_key_file: Option<PathBuf> = "tls-client-key-file", "", Optional(Text);
        /// The authorities that clients' and peers' certificates must come from.
        tls_ca_cert_file: Option<PathBuf> = "tls-ca-cert-file", "", Optional(Text);
        /// A folder of such authorities.
        tls_ca_cert_dir: Option<PathBuf> = "tls-ca-cert-dir", "", Optional(Text);
        /// Whether clients need a certificate: `yes`, `no` or `optional`.
        tls_auth_clients: TlsAuthClients = "tls-auth-clients", "yes", Choice;
        /// Connect to the master over TLS.
        tls_replication: bool = "tls-replication", "no", YesNo;
        /// Use TLS on the cluster bus and for moving slots.
        tls_cluster: bool = "tls-cluster", "no", YesNo, RESTART;
        /// `TLSv1.2`, `TLSv1.3`, or empty for both.
        tls_protocols: TlsProtocols = "tls-protocols", "", Structured, WORDS;
        /// The TLS 1.3 suites to allow, separated by colons; empty for all.
        tls_ciphersuites: Option<String> = "tls-ciphersuites", "", Optional(Text);
        /// Choose the suite by the node's order of preference, not the client's.
        tls_prefer_server_ciphers: bool = "tls-prefer-server-ciphers", "no", YesNo;
        /// Let clients resume sessions.
        tls_session_caching: bool = "tls-session-caching", "yes", YesNo;
        /// Sessions kept for resumption; 0 for the default.
        tls_session_cache_size: usize = "tls-session-cache-size", "20480", COUNT;
        /// Seconds for which a session can be resumed.
        tls_session_cache_timeout: Duration = "tls-session-cache-timeout", "300", Seconds(0);
    }
    "Clients" {
        /// The most clients connected at once.
        maxclients: usize = "maxclients", "10000", Integer(1, u32::MAX as i64);
        /// The longest string in a request.
        proto_max_bulk_len: usize = "proto-max-bulk-len", "536870912", Memory(1 << 20);
        /// The most unprocessed input of one client.
        client_query_buffer_limit: usize = "client-query-buffer-limit", "1073741824", Memory(1 << 20);
        /// For each class of client: a hard limit on unsent output, a soft limit, and its seconds.
        client_output_buffer_limit: OutputLimits = "client-output-buffer-limit",
            "normal 0 0 0 slave 268435456 67108864 60 pubsub 33554432 8388608 60", Structured, WORDS;
        /// The most memory in all clients' buffers, in bytes or as a percentage of `maxmemory`; 0 for no limit.
        maxmemory_clients: MemoryShare = "maxmemory-clients", "0", Structured;
        /// The most keys remembered for client-side caching; 0 for no limit.
        tracking_table_max_keys: usize = "tracking-table-max-keys", "1000000", LONG_COUNT;
        /// The classes of keyspace events to publish.
        notify_keyspace_events: EventClass = "notify-keyspace-events", "", Structured;
        /// Milliseconds that a script runs before other clients are answered `BUSY`; 0 for never.
        busy_reply_threshold: Duration = "busy-reply-threshold" | "lua-time-limit", "5000", Millis(0);
        /// The most memory that one worker's Lua interpreter may hold.
        lua_memory_limit: usize = "lua-memory-limit", "1073741824", Memory(1 << 20);
    }
    "Memory" {
        /// What the process's resident size never passes; 0 for the limit of its cgroup, if any.
        memory_limit: usize = "memory-limit", "0", Memory(0);
        /// The most memory for data; 0 for as much as `memory-limit` leaves room for.
        maxmemory: u64 = "maxmemory", "0", Memory(0);
        /// What to evict at the limit: `noeviction`, `allkeys-` or `volatile-` with `lru`, `lfu` or `random`, or `volatile-ttl`.
        maxmemory_policy: MaxmemoryPolicy = "maxmemory-policy", "noeviction", Choice;
        /// Keys sampled for each eviction.
        maxmemory_samples: usize = "maxmemory-samples", "5", Integer(1, 64);
        /// How long one command may spend evicting, from 0 to 100.
        maxmemory_eviction_tenacity: u32 = "maxmemory-eviction-tenacity", "10", Integer(0, 100);
        /// How slowly a key's frequency counter grows.
        lfu_log_factor: u32 = "lfu-log-factor", "10", COUNT;
        /// Minutes for a frequency counter to fall by one; 0 for never.
        lfu_decay_time: u32 = "lfu-decay-time", "1", COUNT;
        /// The effort spent on finding expired keys, from 1 to 10.
        active_expire_effort: u32 = "active-expire-effort", "1", Integer(1, 10);
        /// Whether to defragment before memory is tight: `yes`, `no`, or `auto` for yes under a `memory-limit`.
        activedefrag: ActiveDefrag = "activedefrag", "auto", Choice;
        /// The waste below which defragmentation does not begin; at most 1/32 of `memory-limit` is ignored.
        active_defrag_ignore_bytes: usize = "active-defrag-ignore-bytes", "104857600", Memory(1);
        /// The waste, in percent of the allocated memory, at which it begins.
        active_defrag_threshold_lower: u64 = "active-defrag-threshold-lower", "10", Integer(0, 1000);
        /// The waste at which it uses the most effort.
        active_defrag_threshold_upper: u64 = "active-defrag-threshold-upper", "100", Integer(0, 1000);
        /// Its least effort, in percent of one CPU.
        active_defrag_cycle_min: u32 = "active-defrag-cycle-min", "1", Integer(1, 99);
        /// Its greatest effort, until memory is tight.
        active_defrag_cycle_max: u32 = "active-defrag-cycle-max", "25", Integer(1, 99);
        /// The most keys and members that it looks at before it lets go of their slot.
        active_defrag_max_scan_fields: u64 = "active-defrag-max-scan-fields", "1000", Integer(1, LONG_MAX);
        /// Keep the process from using transparent huge pages, which inflate its resident size.
        disable_thp: bool = "disable-thp", "yes", YesNo, RESTART;
        /// The size at which a HyperLogLog becomes dense.
        hll_sparse_max_bytes: usize = "hll-sparse-max-bytes", "3000", Memory(0);
        /// The most entries in a block of a stream, the unit of approximate trimming; 0 for no limit.
        stream_node_max_entries: usize = "stream-node-max-entries", "100", LONG_COUNT;
        /// The most bytes in such a block; 0 for no limit.
        stream_node_max_bytes: usize = "stream-node-max-bytes", "4096", Memory(0);
    }
    "Snapshots" {
        /// Pairs of seconds and changes after which to save; empty for never.
        save: Vec<SavePoint> = "save", "3600 1 300 100 60 10000", Structured, WORDS;
        /// The snapshot's file name.
        dbfilename: String = "dbfilename", "dump.rdb", FileName, PROTECTED;
        /// Refuse writes while the last save has failed.
        stop_writes_on_bgsave_error: bool = "stop-writes-on-bgsave-error", "yes", YesNo;
        /// Compress long strings in snapshots.
        rdbcompression: bool = "rdbcompression", "yes", YesNo;
        /// Write and verify snapshots' checksums.
        rdbchecksum: bool = "rdbchecksum", "yes", YesNo, RESTART;
        /// Sync a snapshot to disk as it is written, not only at its end.
        rdb_save_incremental_fsync: bool = "rdb-save-incremental-fsync", "yes", YesNo;
    }
    "Append-only file" {
        /// Log every write to disk.
        appendonly: bool = "appendonly", "no", YesNo;
        /// When to sync the log: `always`, `everysec` or `no`.
        appendfsync: AppendFsync = "appendfsync", "everysec", Choice;
        /// The prefix of the log's file names.
        appendfilename: String = "appendfilename", "appendonly.aof", FileName, RESTART;
        /// The log's folder, inside `dir`.
        appenddirname: String = "appenddirname", "appendonlydir", FileName, RESTART;
        /// Skip syncing the log while a snapshot is being written.
        no_appendfsync_on_rewrite: bool = "no-appendfsync-on-rewrite", "no", YesNo;
        /// Rewrite the log when it has grown by this percentage; 0 for never.
        auto_aof_rewrite_percentage: u64 = "auto-aof-rewrite-percentage", "100", COUNT;
        /// The size below which the log is not rewritten.
        auto_aof_rewrite_min_size: u64 = "auto-aof-rewrite-min-size", "67108864", Memory(0);
        /// Start from a log whose last command is cut short.
        aof_load_truncated: bool = "aof-load-truncated", "yes", YesNo;
        /// Annotate the log with the time.
        aof_timestamp_enabled: bool = "aof-timestamp-enabled", "no", YesNo;
        /// Sync a rewrite to disk as it is written, not only at its end.
        aof_rewrite_incremental_fsync: bool = "aof-rewrite-incremental-fsync", "yes", YesNo;
    }
    "Replication" {
        /// The host and port of the master, outside cluster mode. `REPLICAOF` changes it.
        replicaof: Option<HostPort> = "replicaof" | "slaveof", "", Structured, WORDS, RESTART;
        /// The user that authenticates to a master or a migration's target.
        masteruser: Option<String> = "masteruser", "", Optional(Text), SECRET;
        /// That user's password.
        masterauth: Option<Secret> = "masterauth", "", Optional(Text), SECRET;
        /// `replicated` acknowledges a write only once every in-sync replica has it; `async` at once.
        durability: Durability = "durability", "async", Choice;
        /// Answer reads while the link to the master is down.
        replica_serve_stale_data: bool = "replica-serve-stale-data" | "slave-serve-stale-data", "yes", YesNo;
        /// Refuse clients' writes on a replica.
        replica_read_only: bool = "replica-read-only" | "slave-read-only", "yes", YesNo;
        /// The priority that a replica reports to Sentinel in `INFO`.
        replica_priority: u32 = "replica-priority" | "slave-priority", "100", COUNT;
        /// Whether `INFO` tells Sentinel to announce this replica.
        replica_announced: bool = "replica-announced", "yes", YesNo;
        /// The address that a replica reports to its master.
        replica_announce_ip: Option<String> = "replica-announce-ip" | "slave-announce-ip", "", Optional(NAME_OR_ADDRESS);
        /// The port that it reports; 0 for its own.
        replica_announce_port: u16 = "replica-announce-port" | "slave-announce-port", "0", PORT;
        /// Keep applying the master's writes when they cannot be written to disk.
        replica_ignore_disk_write_errors: bool = "replica-ignore-disk-write-errors", "no", YesNo;
        /// Bytes of recent writes kept for replicas that reconnect.
        repl_backlog_size: usize = "repl-backlog-size", "1048576", Memory(1);
        /// Seconds without a replica after which the backlog is freed; 0 for never.
        repl_backlog_ttl: Duration = "repl-backlog-ttl", "3600", Seconds(0);
        /// Seconds of silence that break a replication link.
        repl_timeout: Duration = "repl-timeout", "60", Seconds(1);
        /// Seconds between a master's pings to its replicas.
        repl_ping_replica_period: Duration = "repl-ping-replica-period" | "repl-ping-slave-period", "10", Seconds(1);
        /// Let TCP delay and merge packets to replicas.
        repl_disable_tcp_nodelay: bool = "repl-disable-tcp-nodelay", "no", YesNo;
        /// Refuse writes with fewer replicas than this in touch.
        min_replicas_to_write: usize = "min-replicas-to-write" | "min-slaves-to-write", "0", COUNT;
        /// Seconds since its last acknowledgement within which a replica is in touch.
        min_replicas_max_lag: Duration = "min-replicas-max-lag" | "min-slaves-max-lag", "10", Seconds(0);
    }
    "Cluster" {
        /// Run as a node of a cluster.
        cluster_enabled: bool = "cluster-enabled", "no", YesNo, RESTART;
        /// The file in which the node keeps its view of the cluster.
        cluster_config_file: PathBuf = "cluster-config-file", "nodes.conf", Text, RESTART;
        /// The bus port; 0 for the client port plus 10000.
        cluster_port: u16 = "cluster-port", "0", PORT, RESTART;
        /// DNS names, resolved again whenever a known peer cannot be reached.
        cluster_seeds: Vec<String> = "cluster-seeds", "", Structured, WORDS;
        /// A file with the secret that both ends of every bus link must know.
        cluster_secret_file: Option<PathBuf> = "cluster-secret-file", "", Optional(Text), PROTECTED;
        /// Milliseconds of silence after which a node is suspected.
        cluster_node_timeout: Duration = "cluster-node-timeout", "15000", Millis(0);
        /// Suspect a node at once when its port refuses connections.
        cluster_fast_failover: bool = "cluster-fast-failover", "yes", YesNo;
        /// A replica out of touch for this many node timeouts does not stand for election; 0 for always.
        cluster_replica_validity_factor: u32 = "cluster-replica-validity-factor" | "cluster-slave-validity-factor", "10", COUNT;
        /// Never stand for election unless told to.
        cluster_replica_no_failover: bool = "cluster-replica-no-failover" | "cluster-slave-no-failover", "no", YesNo;
        /// Let replicas move to masters that have none.
        cluster_allow_replica_migration: bool = "cluster-allow-replica-migration", "yes", YesNo;
        /// Replicas that a master keeps when one moves away.
        cluster_migration_barrier: usize = "cluster-migration-barrier", "1", COUNT;
        /// Refuse keys while any slot is not served.
        cluster_require_full_coverage: bool = "cluster-require-full-coverage", "yes", YesNo;
        /// Answer reads while the cluster is down.
        cluster_allow_reads_when_down: bool = "cluster-allow-reads-when-down", "no", YesNo;
        /// Serve shard channels while the cluster is down.
        cluster_allow_pubsubshard_when_down: bool = "cluster-allow-pubsubshard-when-down", "yes", YesNo;
        /// The most unsent bytes on a bus link; 0 for the built-in limit.
        cluster_link_sendbuf_limit: usize = "cluster-link-sendbuf-limit", "0", Memory(0);
        /// The address that the node announces.
        cluster_announce_ip: Option<String> = "cluster-announce-ip", "", Optional(BUS_ADDRESS);
        /// The host name that it announces.
        cluster_announce_hostname: Option<String> = "cluster-announce-hostname", "", Optional(HOSTNAME);
        /// A name for the node in other nodes' logs.
        cluster_announce_human_nodename: Option<String> = "cluster-announce-human-nodename", "", Optional(NAME_OR_ADDRESS);
        /// The client port that it announces; 0 for its own.
        cluster_announce_port: u16 = "cluster-announce-port", "0", PORT;
        /// The TLS port that it announces; 0 for its own.
        cluster_announce_tls_port: u16 = "cluster-announce-tls-port", "0", PORT;
        /// The bus port that it announces; 0 for its own.
        cluster_announce_bus_port: u16 = "cluster-announce-bus-port", "0", PORT;
        /// A second client port, whose clients are given each node's external address; 0 for none.
        external_port: u16 = "external-port", "0", PORT, RESTART;
        /// The host at which clients outside reach this node.
        cluster_announce_external_host: Option<String> = "cluster-announce-external-host", "", Optional(NAME_OR_ADDRESS);
        /// The port at which they reach it.
        cluster_announce_external_port: u16 = "cluster-announce-external-port", "0", PORT;
        /// What redirections name: `ip`, `hostname` or `unknown-endpoint`.
        cluster_preferred_endpoint_type: EndpointType = "cluster-preferred-endpoint-type", "ip", Choice;
    }
    "Diagnostics" {
        /// Microseconds from which a command enters `SLOWLOG`; -1 for never.
        slowlog_log_slower_than: Option<Duration> = "slowlog-log-slower-than", "10000", MicrosOrNever;
        /// Entries kept in `SLOWLOG`.
        slowlog_max_len: usize = "slowlog-max-len", "128", LONG_COUNT;
        /// Milliseconds from which an event enters `LATENCY`; 0 for never.
        latency_monitor_threshold: Duration = "latency-monitor-threshold", "0", Millis(0);
        /// Keep a latency histogram for each command.
        latency_tracking: bool = "latency-tracking", "yes", YesNo;
        /// The percentiles of `INFO latencystats`.
        latency_tracking_info_percentiles: Vec<f64> = "latency-tracking-info-percentiles", "50 99 99.9", Structured, WORDS;
    }
}
