//! Options that tune something this server does not have. They are checked and read back.

use super::{OptionFlags, OptionSpec, Storage, Support};
use crate::kinds::*;

fieldless_options! { Inert:
    "Collections choose their own encodings." {
        "hash-max-listpack-entries" | "hash-max-ziplist-entries": u64 = "512", LONG_COUNT;
        "hash-max-listpack-value" | "hash-max-ziplist-value": u64 = "64", Memory(0);
        "list-max-listpack-size" | "list-max-ziplist-size": i64 = "-2", Integer(-INT_MAX - 1, INT_MAX);
        "list-compress-depth": u64 = "0", COUNT;
        "set-max-intset-entries": u64 = "512", LONG_COUNT;
        "set-max-listpack-entries": u64 = "128", LONG_COUNT;
        "set-max-listpack-value": u64 = "64", Memory(0);
        "zset-max-listpack-entries" | "zset-max-ziplist-entries": u64 = "128", LONG_COUNT;
        "zset-max-listpack-value" | "zset-max-ziplist-value": u64 = "64", Memory(0);
    }
    "Large values are always freed off the worker threads." {
        "lazyfree-lazy-eviction": bool = "no", YesNo;
        "lazyfree-lazy-expire": bool = "no", YesNo;
        "lazyfree-lazy-server-del": bool = "no", YesNo;
        "lazyfree-lazy-user-del": bool = "no", YesNo;
        "lazyfree-lazy-user-flush": bool = "no", YesNo;
        "replica-lazy-flush" | "slave-lazy-flush": bool = "no", YesNo;
    }
    "The node's own memory thread gives free pages back." {
        "jemalloc-bg-thread": bool = "yes", YesNo;
    }
    "Every worker does its own I/O: see `threads`." {
        "io-threads": u64 = "1", Integer(1, 128), RESTART;
        "io-threads-do-reads": bool = "no", YesNo, RESTART;
    }
    "Background work keeps its own timers, and tables grow in bounded steps." {
        "hz": u64 = "10", COUNT;
        "dynamic-hz": bool = "yes", YesNo;
        "activerehashing": bool = "yes", YesNo;
    }
    "The node never forks for a snapshot." {
        "ignore-warnings": String = "", Text, WORDS;
    }
    "Each replica is streamed its own snapshot at once." {
        "repl-diskless-sync": bool = "yes", YesNo;
        "repl-diskless-sync-delay": u64 = "5", COUNT;
        "repl-diskless-sync-max-replicas": u64 = "0", COUNT;
        "repl-diskless-load": String = "disabled", Word(&["disabled", "on-empty-db", "swapdb"]);
        "rdb-del-sync-files": bool = "no", YesNo, RESTART;
    }
    "The strictest choice always holds: payloads are checked in full, and a write that cannot be applied stops replication." {
        "sanitize-dump-payload": String = "no", Word(&["no", "yes", "clients"]);
        "propagation-error-behavior": String = "ignore", Word(&["ignore", "panic", "panic-on-replicas"]);
    }
    "Only database 0 exists; selecting or loading another is an error." {
        "databases": u64 = "16", Integer(1, INT_MAX), RESTART;
    }
    "There are no modules." {
        "enable-module-command": String = "no", Word(&["no", "yes", "local"]), RESTART;
    }
    "There is no logo, process title or crash report." {
        "always-show-logo": bool = "no", YesNo, RESTART;
        "set-proc-title": bool = "yes", YesNo, RESTART;
        "proc-title-template": String = "{title} {listen-addr} {server-mode}", Text;
        "crash-log-enabled": bool = "yes", YesNo;
        "crash-memcheck-enabled": bool = "yes", YesNo;
    }
    "Key exchange uses elliptic curves only." {
        "tls-dh-params-file": String = "", Text;
    }
    "They belong to an option that is refused." {
        "syslog-ident": String = "redis", Text, RESTART;
        "syslog-facility": String = "local0", Text, RESTART;
        "oom-score-adj-values": String = "0 200 800", Text, WORDS;
    }
    "They slow down or keep parts of Redis for its own tests." {
        "key-load-delay": i64 = "0", Integer(-INT_MAX - 1, INT_MAX), HIDDEN;
        "rdb-key-save-delay": i64 = "0", Integer(-INT_MAX - 1, INT_MAX), HIDDEN;
        "loading-process-events-interval-bytes": u64 = "2097152", Memory(1024), HIDDEN;
        "cluster-ping-interval": u64 = "0", LONG_COUNT, HIDDEN;
        "use-exit-on-panic": bool = "no", YesNo, HIDDEN;
        "watchdog-period": u64 = "0", COUNT, HIDDEN;
    }
}
