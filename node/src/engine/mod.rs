//! Runs a request: finds its row in the command table, checks it, locks its slot, calls its
//! handler, and logs its effects.

mod admission;
mod blocking;
mod command;
mod context;
mod db;
mod dispatch;
mod effects;
mod error;
mod key_spec;
mod locking;
pub mod parse;
mod pause;
mod request;
mod room;
mod table;
#[cfg(test)]
mod tests;
mod throttle;
mod transaction;

pub use admission::{Demand, admit_in_script};
pub use blocking::{Answer, Block, Blocked, Blocking, Unblock, Waiter};
pub use command::{Categories, Command, Family, Flags, Handler};
pub use context::{Context, Deferred, Nesting, Next, Takeover};
pub use db::{Db, replace_data};
pub use dispatch::{apply, execute, refuse_too_large, report};
pub use effects::Effects;
pub use error::{Error, Outcome};
pub use key_spec::{Begin, Extent, KeyFlags, KeySpec};
pub use pause::{Pause, PauseEnd, PauseGuard, PauseLevel};
pub use request::{LargeWord, QueuedArgs, Request};
pub use room::{Meter, Room};
pub use table::{CommandTable, commands};
pub use transaction::{Queued, Transaction, Watched, unwatch_all};

/// What a file of command handlers needs.
pub mod prelude {
    pub use slotwise_resp::{Args, Reply};

    pub use super::parse::{self, Keyword};
    pub use super::{
        Block, Categories, Command, Context, Error, Family, Flags, KeyFlags, KeySpec, Outcome,
    };
    pub use crate::config::EventClass;
}
