//! Where a request comes from, what it runs inside, and how its wait can be ended.

use crate::error::Error;

/// Where a client's commands come from, which decides what is checked and what is logged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Socket,
    /// The master's stream: unchecked, and logged byte for byte.
    Master,
    /// Another master's changes to slots on their way here: unchecked, and logged as usual.
    Import,
    /// The node's own AOF: unchecked, and not logged.
    Replay,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nesting {
    None,
    Transaction,
    Script,
    /// Run again for a blocked client, by the thread that changed its key.
    Waiter,
}

/// How `CLIENT UNBLOCK` ends a wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unblock {
    Timeout,
    Error,
}

impl Unblock {
    pub const ERROR: Error = Error::fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK");
}
