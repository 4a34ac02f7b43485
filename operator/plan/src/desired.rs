use std::collections::BTreeMap;

/// What the user asked for, as far as it bears on the topology.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Desired {
    /// At least 1.
    pub masters: u32,
    pub replicas_per_master: u32,
    /// A node's files end with its pod.
    pub ephemeral: bool,
    /// A new cluster is filled from a backup or another server before clients are let in.
    pub restore: bool,
    pub paused: bool,
    pub options: LiveOptions,
}

/// Node options that change without a restart. Values are in the form that `CONFIG GET` gives.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct LiveOptions {
    /// Set by the user or by the operator.
    pub wanted: BTreeMap<String, String>,
    /// What an option returns to when it is no longer wanted.
    pub defaults: BTreeMap<String, String>,
}

/// The `maxmemory` for a node under a memory limit. The remaining quarter is for what `maxmemory`
/// does not bound: buffers, a snapshot's old values and the allocator's slack.
pub fn maxmemory_for(memory_limit: u64) -> u64 {
    memory_limit / 4 * 3
}
