//! Threads that the node cannot do without.

use std::panic::{AssertUnwindSafe, catch_unwind};

use slotwise_runtime::process;

/// Ends the process if the thread ends. A node that served on without it would take writes that
/// reach no file or replica, or for slots that it has lost; a dead one is replaced at once.
pub fn spawn(name: &'static str, run: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    slotwise_runtime::thread::spawn(name, move || {
        let _ = catch_unwind(AssertUnwindSafe(run));
        tracing::error!("The {name} thread has failed, so the node stops");
        process::abort();
    })
}
