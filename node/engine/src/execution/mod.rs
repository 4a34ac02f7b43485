//! Runs a request: finds its row in the command table, checks it, locks its slot, calls its
//! handler, and logs its effects.

mod admission;
mod apply;
mod authorization;
mod blocking;
mod client;
mod command;
mod context;
mod db;
mod dispatch;
mod effects;
mod engine;
mod hooks;
mod input;
mod locking;
mod pause;
mod reporting;
mod request;
mod staged;
mod takeover;
mod throttle;
mod transaction;

pub use admission::{Requirements, admit_in_script};
pub use apply::apply;
pub use authorization::{authenticate, authorize, deauthenticate};
pub use blocking::{Block, Blocked, Blocking, Waiter, WaiterReply};
pub use client::{Client, Replies};
pub use command::{Command, Commands, Family, Handler};
pub use context::{BoxFuture, Context, Deferred, Next};
pub use db::{Db, replace_data};
pub use dispatch::{execute, refuse_too_large, report};
pub use effects::Effects;
pub use engine::Engine;
pub use hooks::{Caller, Hooks};
pub use input::Input;
pub use pause::{Pause, PauseEnd, PauseGuard, PauseLevel};
pub use request::{LargeWord, QueuedArgs, Request};
pub use takeover::{Detached, Stream, Takeover};
pub use transaction::{Queued, Transaction, Watched, unwatch_all};
