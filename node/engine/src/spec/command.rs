//! A command's name, flags, categories and keys.

use slotwise_resp::Args;

use super::{KeyFlags, KeySpec, Name};

/// Calls `found` with the position of each key, where key specs cannot say it.
pub type KeyFinder = fn(args: Args, found: &mut dyn FnMut(usize, KeyFlags));

bitflags::bitflags! {
    /// Up to `MAY_REPLICATE`, these are Redis's flags under Redis's names.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u64 {
        const WRITE = 1 << 0;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const LOADING = 1 << 7;
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        const NO_AUTH = 1 << 13;
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        const ALLOW_BUSY = 1 << 17;
        const MAY_REPLICATE = 1 << 18;
        /// It may lock slots besides its declared keys', so it takes the node-wide lock.
        const WIDE = 1 << 19;
        /// It visits slots one by one, which needs the node-wide lock only if it holds a slot too.
        const ROAMS = 1 << 20;
        /// It runs at once inside `MULTI`.
        const NOT_QUEUED = 1 << 21;
        /// A RESP2 subscriber may send it.
        const SUBSCRIBER = 1 << 22;
        /// It runs the queued transaction, and so needs what those commands need.
        const RUNS_QUEUE = 1 << 23;
        /// It stores a large value in the buffer that the value arrived in.
        const ADOPTS_VALUES = 1 << 24;
        /// It is no write, yet the node remembers its arguments.
        const KEEPS_ARGS = 1 << 25;
        /// These three may keep their thread for long: see `SlowWork`.
        const RUNS_LUA = 1 << 28;
        const WAITS_LOCKED = 1 << 29;
        const CHANGES_CLUSTER = 1 << 30;
        /// The `ASKING` state outlasts this command. Any other ends it.
        const SETS_ASKING = 1 << 31;
        /// The same for the state that `CLIENT CACHING` sets.
        const SETS_CACHING = 1 << 32;
        /// It may turn replies off, which would discard any push message written ahead of its own.
        const SETS_REPLY_MODE = 1 << 33;
        /// It fails while the disk refuses writes, so that health checks notice.
        const HEALTH_CHECK = 1 << 34;
        /// The client asked to wait, perhaps for ever, so the wait ends when the client hangs up.
        const WAITS_ON_REQUEST = 1 << 35;
        /// It sends its keys to another server.
        const MOVES_KEYS = 1 << 36;
        /// It is a write to the function libraries, which belong to no slot.
        const WRITES_FUNCTIONS = 1 << 37;
        /// The log carries it to replicas, but it changes no data, so loading an AOF skips it.
        const NOT_REPLAYED = 1 << 38;
        /// Its arguments are a key, a byte offset and a value. It pads the string to that offset.
        const PADS_STRING = 1 << 39;
    }

    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1 << 0;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

impl Flags {
    /// A write that may need more memory.
    pub const GROWS: Self = Self::WRITE.union(Self::DENYOOM);
    /// It needs no data, so it also runs while loading and on a replica that is out of date.
    pub const ANYTIME: Self = Self::LOADING.union(Self::STALE);
}

/// Which arguments are channels that the ACL must allow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChannelArguments {
    None,
    First,
    All,
    AllAsPatterns,
}

#[derive(Clone, Copy)]
pub struct CommandSpec {
    /// In lower case; a subcommand's is `parent|name`.
    pub name: Name,
    /// The number of words, the name included; if negative, at least that many.
    pub arity: i32,
    pub summary: &'static str,
    pub flags: Flags,
    pub categories: Categories,
    pub key_specs: &'static [KeySpec],
    pub key_finder: Option<KeyFinder>,
    /// The position of a slot's number. A `WIDE` command with one locks only that slot.
    pub slot_argument: Option<usize>,
    pub channels: ChannelArguments,
    /// Hints for clients, such as `request_policy:all_shards`.
    pub tips: &'static [&'static str],
    /// Arguments from this position on may be passwords, and are shown nowhere.
    pub secret_from: usize,
    /// Narrows that to the positions for which it is true.
    pub secret_when: fn(args: Args, position: usize) -> bool,
    /// The rest is filled in by the table. Ids count from zero, subcommands included.
    pub id: usize,
    pub group: Name,
    pub subcommands: &'static [CommandSpec],
}

impl CommandSpec {
    pub const fn new(name: &'static str, arity: i32, summary: &'static str) -> Self {
        Self {
            name: Name::new(name),
            arity,
            summary,
            flags: Flags::empty(),
            categories: Categories::empty(),
            key_specs: &[],
            key_finder: None,
            slot_argument: None,
            channels: ChannelArguments::None,
            tips: &[],
            secret_from: usize::MAX,
            secret_when: |_, _| true,
            id: 0,
            group: Name::new(""),
            subcommands: &[],
        }
    }

    #[inline]
    pub fn accepts(&self, words: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        if self.arity < 0 { words >= arity } else { words == arity }
    }

    /// Shard channels count as keys here, with `NOT_KEY`.
    #[inline]
    pub fn for_each_key<'a>(&self, args: Args<'a>, mut found: impl FnMut(&'a [u8], KeyFlags)) {
        match self.key_finder {
            Some(find) => find(args, &mut |at, flags| {
                args.get(at).into_iter().for_each(|key| found(key, flags))
            }),
            None => {
                for spec in self.key_specs {
                    spec.positions(args).for_each(|at| found(args[at], spec.flags));
                }
            }
        }
    }

    /// The arguments as logs and other clients may see them.
    pub fn redacted<'a>(
        &self,
        args: Args<'a>,
    ) -> impl ExactSizeIterator<Item = &'a [u8]> + use<'a> {
        let Self { secret_from, secret_when, .. } = *self;
        args.iter().enumerate().map(move |(at, arg)| {
            if at < secret_from || !secret_when(args, at) { *arg } else { b"(redacted)" }
        })
    }

    pub(super) fn implied_categories(&self) -> Categories {
        let scripting = self.categories.contains(Categories::SCRIPTING);
        let has = |flag| self.flags.contains(flag);
        let implied = [
            (has(Flags::WRITE), Categories::WRITE),
            (has(Flags::READONLY) && !scripting, Categories::READ),
            (has(Flags::ADMIN), Categories::ADMIN | Categories::DANGEROUS),
            (has(Flags::PUBSUB), Categories::PUBSUB),
            (has(Flags::BLOCKING), Categories::BLOCKING),
            (has(Flags::FAST), Categories::FAST),
            (!has(Flags::FAST), Categories::SLOW),
        ];
        implied.into_iter().filter(|(applies, _)| *applies).map(|(_, category)| category).collect()
    }
}
