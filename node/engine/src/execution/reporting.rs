//! Shows a command that has run to the slow log and to monitors.

use std::time::Duration;

use slotwise_resp::Args;

use super::Context;
use crate::clients::{Nesting, Origin};
use crate::spec::Flags;

impl Context<'_> {
    #[inline]
    pub(super) fn note_if_slow(&self, args: Args, took: Duration) {
        if self.config.slowlog_log_slower_than.is_some_and(|threshold| took >= threshold)
            && !self.command.flags.contains(Flags::SKIP_SLOWLOG)
            && self.nesting != Nesting::Script
            && self.client.origin != Origin::Replay
        {
            let (client, now) = (&self.client.handle, self.db.now());
            self.engine.slowlog.record(self.config, client, (self.command, args), now, took);
        }
    }

    #[inline]
    pub(super) fn show_monitors(&self, args: Args, time: Duration) {
        if self.engine.monitors.any()
            && !self.command.flags.contains(Flags::ADMIN)
            && self.client.origin != Origin::Replay
        {
            let peer = &self.client.handle.endpoints.peer_text;
            let source = if self.nesting == Nesting::Script { "lua" } else { peer };
            self.engine.monitors.show(source, self.command, args, time, self.reserver());
        }
    }
}
