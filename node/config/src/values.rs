//! The types of option values.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

/// Bytes that `Debug` never shows.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Secret(Vec<u8>);

impl Secret {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self(bytes.into())
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(redacted)")
    }
}

/// An option's value that is one of a few words.
pub trait Named: Copy + PartialEq + Default + 'static {
    const NAMES: &'static [(&'static str, Self)];
}

macro_rules! named {
    ($($type:ident { $first:ident = $first_name:literal $(, $variant:ident = $name:literal)* $(,)? })*) => {$(
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $type { #[default] $first, $($variant),* }

        impl $type {
            pub fn name(self) -> &'static str {
                match self { Self::$first => $first_name, $(Self::$variant => $name),* }
            }
        }

        impl Named for $type {
            const NAMES: &'static [(&'static str, Self)] =
                &[($first_name, Self::$first), $(($name, Self::$variant)),*];
        }
    )*};
}

named! {
    MaxmemoryPolicy {
        VolatileLru = "volatile-lru", VolatileLfu = "volatile-lfu",
        VolatileRandom = "volatile-random", VolatileTtl = "volatile-ttl",
        AllkeysLru = "allkeys-lru", AllkeysLfu = "allkeys-lfu",
        AllkeysRandom = "allkeys-random", NoEviction = "noeviction",
    }
    LogLevel {
        Debug = "debug", Verbose = "verbose", Notice = "notice", Warning = "warning",
        Nothing = "nothing",
    }
    ActiveDefrag { Auto = "auto", Yes = "yes", No = "no" }
    AppendFsync { Everysec = "everysec", Always = "always", No = "no" }
    Durability { Async = "async", Replicated = "replicated" }
    EndpointType { Ip = "ip", Hostname = "hostname", UnknownEndpoint = "unknown-endpoint" }
    Permission { No = "no", Yes = "yes", Local = "local" }
    PubsubDefault { AllChannels = "allchannels", ResetChannels = "resetchannels" }
    TlsAuthClients { No = "no", Yes = "yes", Optional = "optional" }
    Supervised { Upstart = "upstart", Systemd = "systemd", Auto = "auto", No = "no" }
}

impl Permission {
    /// A client on the Unix socket has no address, and is local.
    pub fn admits(self, peer: Option<SocketAddr>) -> bool {
        match self {
            Self::No => false,
            Self::Yes => true,
            Self::Local => peer.is_none_or(|peer| peer.ip().to_canonical().is_loopback()),
        }
    }
}

impl MaxmemoryPolicy {
    pub fn is_lfu(self) -> bool {
        matches!(self, Self::VolatileLfu | Self::AllkeysLfu)
    }

    pub fn is_lru(self) -> bool {
        matches!(self, Self::VolatileLru | Self::AllkeysLru)
    }

    /// Whether only keys with an expiry may be evicted.
    pub fn is_volatile(self) -> bool {
        matches!(
            self,
            Self::VolatileLru | Self::VolatileLfu | Self::VolatileRandom | Self::VolatileTtl
        )
    }
}

bitflags::bitflags! {
    /// The classes of `notify-keyspace-events`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct EventClass: u16 {
        const KEYSPACE = 1 << 0;
        const KEYEVENT = 1 << 1;
        const GENERIC = 1 << 2;
        const STRING = 1 << 3;
        const LIST = 1 << 4;
        const SET = 1 << 5;
        const HASH = 1 << 6;
        const ZSET = 1 << 7;
        const EXPIRED = 1 << 8;
        const EVICTED = 1 << 9;
        const STREAM = 1 << 10;
        const KEY_MISS = 1 << 11;
        const MODULE = 1 << 12;
        const NEW = 1 << 13;
    }

    /// How a signal shuts the node down. Empty is `default`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ShutdownFlags: u8 {
        const SAVE = 1 << 0;
        const NOSAVE = 1 << 1;
        const NOW = 1 << 2;
        const FORCE = 1 << 3;
    }

    /// Empty allows every version that the node speaks.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct TlsProtocols: u8 {
        const V1_2 = 1 << 0;
        const V1_3 = 1 << 1;
    }
}

/// Save once `after` has passed, if there were at least `changes` writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavePoint {
    pub after: Duration,
    pub changes: u64,
}

/// A limit of zero is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard_bytes: usize,
    pub soft_bytes: usize,
    pub soft_time: Duration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BindAddress {
    /// An address or a host name, as written.
    pub written: String,
    /// Written with a leading `-`: skipped when the machine has no such address.
    pub optional: bool,
}

impl BindAddress {
    /// The host to resolve, with Redis's wildcards spelled out.
    pub fn host(&self) -> &str {
        match self.written.as_str() {
            "*" => "0.0.0.0",
            "::*" => "::",
            host => host,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostPort {
    pub host: String,
    pub port: u16,
}

/// A number of bytes, or a share of `maxmemory`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemoryShare {
    Bytes(u64),
    Percent(u8),
}

impl Default for MemoryShare {
    fn default() -> Self {
        Self::Bytes(0)
    }
}

impl MemoryShare {
    pub fn of(self, maxmemory: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => maxmemory / 100 * u64::from(percent),
        }
    }
}
