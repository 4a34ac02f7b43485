//! Options that would matter and are not implemented. Only the default is accepted.

use super::{OptionFlags, OptionSpec, Storage, Support};
use crate::kinds::*;
use crate::values::Secret;

fieldless_options! { Refused:
    "Log to standard output or to `logfile`." {
        "syslog-enabled": bool = "no", YesNo, RESTART;
    }
    "Set it on the process, from the service manager or the pod." {
        "oom-score-adj": String = "no", Word(&["no", "yes", "relative", "absolute"]);
        "server_cpulist": String = "", Text, RESTART;
        "bio_cpulist": String = "", Text, RESTART;
        "aof_rewrite_cpulist": String = "", Text, RESTART;
        "bgsave_cpulist": String = "", Text, RESTART;
    }
    "Outgoing connections follow the machine's routes." {
        "socket-mark-id": u64 = "0", LONG_COUNT, RESTART;
    }
    "Private keys must be stored without a passphrase." {
        "tls-key-file-pass": Secret = "", Text, SECRET;
        "tls-client-key-file-pass": Secret = "", Text, SECRET;
    }
    "TLS 1.2 always uses ECDHE with AES-GCM or ChaCha20-Poly1305." {
        "tls-ciphers": String = "", Text;
    }
    "The base of the append-only file is always a snapshot, and replaced files are removed." {
        "aof-use-rdb-preamble": bool = "yes", YesNo;
        "aof-disable-auto-gc": bool = "no", YesNo, HIDDEN;
    }
    "A replica never evicts by itself." {
        "replica-ignore-maxmemory" | "slave-ignore-maxmemory": bool = "yes", YesNo;
    }
    "Scripts never get `getfenv`, `setfenv` or `newproxy`." {
        "lua-enable-deprecated-api": bool = "no", YesNo, RESTART, HIDDEN;
    }
    "Strings always sort by their bytes." {
        "locale-collate": String = "", Text;
    }
}
