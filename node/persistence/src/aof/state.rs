//! The AOF's decisions, without I/O: which files count, and which replies may leave.
//!
//! Each method that changes the state is named for an event. Most events take the [`Generation`]
//! in which their work began, and change nothing if the node's data has been replaced since.

use std::collections::VecDeque;

use slotwise_shard::History;
use slotwise_types::Offset;

/// Counts the times that the node's data was replaced, as a full sync does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Generation(u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Phase {
    /// Nothing is appended.
    #[default]
    Closed,
    /// Writes go to an increment that no manifest lists until its base is written.
    AwaitingBase,
    /// A restart would load everything that is written.
    Complete,
}

/// Where appending to an increment starts.
pub struct IncrementStart {
    pub generation: Generation,
    /// The manifest on disk lists the increment, after files that hold all earlier writes.
    pub is_listed: bool,
    pub offset: Offset,
    /// The data's history at `offset`.
    pub history: Option<History>,
}

/// What one turn of the writer achieved.
pub struct Flushed {
    pub offset: Offset,
    /// What the file grew by, with annotations.
    pub bytes: u64,
    pub is_synced: bool,
}

/// For `INFO` and the schedule of rewrites.
pub struct AofStatus {
    pub is_on: bool,
    pub lacks_base: bool,
    pub size: u64,
    pub size_after_rewrite: u64,
    pub unwritten: u64,
    pub slow_syncs: u64,
}

#[derive(Default)]
pub struct AofState {
    /// `appendonly yes`.
    is_on: bool,
    /// `appendfsync always`.
    syncs_always: bool,
    phase: Phase,
    generation: Generation,
    written: Offset,
    synced: Offset,
    sync_requested: Offset,
    /// Why writes are refused.
    error: Option<String>,
    history: Option<History>,
    /// Changes of history that the file has yet to note, each with its offset, oldest first.
    marks: VecDeque<(Offset, Option<History>)>,
    size: u64,
    size_after_rewrite: u64,
    slow_syncs: u64,
}

/// Questions.
impl AofState {
    /// Replies that depend on no more of the log than this may be sent. `None` while the disk
    /// fails: the last limit then stays, so that no write that was held back is answered.
    pub fn reply_limit(&self) -> Option<Offset> {
        if self.error.is_some() {
            return None;
        }
        // A restart would not load the increment, so waiting for it would protect nothing.
        if !self.counts() {
            return Some(Offset::MAX);
        }
        Some(if self.syncs_always { self.synced } else { self.written })
    }

    /// How much of the log would survive a power cut.
    pub fn durable_offset(&self) -> Option<Offset> {
        self.counts().then_some(self.synced)
    }

    /// Whether a request to sync up to `offset` is met, or can never be.
    pub fn has_answered_sync(&self, generation: Generation, offset: Offset) -> bool {
        if !self.is_on || !self.is_current(generation) {
            return true;
        }
        self.phase == Phase::Complete && self.synced >= offset
    }

    /// Whether the writer syncs what it writes next. An AOF that was turned off is synced before
    /// it is closed.
    pub fn needs_sync(&self) -> bool {
        self.syncs_always || self.sync_requested > self.synced || !self.is_on
    }

    /// Whether a rewrite's files still describe the data. An increment that was closed meanwhile
    /// lacks the writes since.
    pub fn may_commit_base(&self, generation: Generation, has_increment: bool) -> bool {
        self.is_current(generation) && (self.is_open() || !has_increment)
    }

    pub fn status(&self, log_end: Offset) -> AofStatus {
        AofStatus {
            is_on: self.is_on,
            lacks_base: self.is_on && self.phase != Phase::Complete,
            size: self.size,
            size_after_rewrite: self.size_after_rewrite,
            unwritten: if self.is_open() { log_end.saturating_sub(self.written) } else { 0 },
            slow_syncs: self.slow_syncs,
        }
    }

    pub fn is_on(&self) -> bool {
        self.is_on
    }

    pub fn is_open(&self) -> bool {
        self.phase != Phase::Closed
    }

    pub fn awaits_base(&self) -> bool {
        self.phase == Phase::AwaitingBase
    }

    pub fn generation(&self) -> Generation {
        self.generation
    }

    pub fn is_current(&self, generation: Generation) -> bool {
        debug_assert!(generation.0 <= self.generation.0, "generations never go back");
        generation == self.generation
    }

    pub fn written(&self) -> Offset {
        self.written
    }

    pub fn synced(&self) -> Offset {
        self.synced
    }

    pub fn error(&self) -> Option<&str> {
        self.error.as_deref()
    }

    pub fn history(&self) -> Option<&History> {
        self.history.as_ref()
    }

    fn counts(&self) -> bool {
        self.is_on && self.phase == Phase::Complete
    }
}

/// Events.
impl AofState {
    pub fn on_configured(&mut self, is_on: bool, syncs_always: bool) {
        (self.is_on, self.syncs_always) = (is_on, syncs_always);
        if !is_on {
            self.error = None;
        }
    }

    /// The files stay as they are, a valid copy of the old data, until a rewrite replaces them.
    pub fn on_data_replaced(&mut self) {
        self.generation.0 += 1;
        self.phase = Phase::Closed;
        self.sync_requested = 0;
    }

    /// Returns whether the writer has a mark to write.
    pub fn on_history_changed(&mut self, history: Option<History>, log_end: Offset) -> bool {
        let needs_mark = self.is_open() && self.history != history;
        if needs_mark {
            debug_assert!(self.written <= log_end, "a mark falls in what is already written");
            debug_assert!(self.marks.back().is_none_or(|(last, _)| *last <= log_end));
            self.marks.push_back((log_end, history.clone()));
        }
        self.history = history;
        needs_mark
    }

    pub fn on_sync_requested(&mut self, offset: Offset) -> Generation {
        self.sync_requested = self.sync_requested.max(offset);
        self.generation
    }

    /// The node started from these files. Growth is measured from the base alone, or a node that
    /// restarts often would never rewrite.
    pub fn on_files_loaded(&mut self, size: u64, base_size: u64) {
        debug_assert_eq!(self.phase, Phase::Closed);
        (self.size, self.size_after_rewrite) = (size, base_size);
    }

    /// The node started without room to open its files.
    pub fn on_start_failed(&mut self, error: String) {
        self.error = Some(error);
    }

    /// Returns false if the increment is already outdated, and must not be appended to.
    #[must_use]
    pub fn on_increment_opened(&mut self, start: &IncrementStart, log_end: Offset) -> bool {
        if !self.is_current(start.generation) {
            return false;
        }
        debug_assert!(start.offset <= log_end);
        if self.is_open() {
            debug_assert!(self.phase == Phase::Complete && start.is_listed, "two rewrites overlap");
            debug_assert_eq!(self.synced, self.written, "the increment before is not synced");
            debug_assert!(self.written <= start.offset, "two increments overlap");
        } else {
            // A change of history since `start` left no mark. Marking it late only understates
            // what the data is worth.
            self.marks.clear();
            if self.history != start.history {
                self.marks.push_back((log_end, self.history.clone()));
            }
        }
        self.phase = if start.is_listed { Phase::Complete } else { Phase::AwaitingBase };
        (self.written, self.synced) = (start.offset, start.offset);
        true
    }

    /// The appender is at `offset`. Returns the marks to write there, and the offset of the next.
    pub fn on_batch_begun(&mut self, offset: Offset) -> (Vec<Option<History>>, Option<Offset>) {
        debug_assert!(self.is_open() && self.written <= offset);
        let due = self.marks.partition_point(|(at, _)| *at <= offset);
        let histories = self.marks.drain(..due).map(|(_, history)| history).collect();
        (histories, self.marks.front().map(|(at, _)| *at))
    }

    /// Returns whether that ends a failure.
    pub fn on_flushed(
        &mut self,
        generation: Generation,
        flushed: &Flushed,
        log_end: Offset,
    ) -> bool {
        if !self.is_current(generation) {
            return false;
        }
        debug_assert!(self.is_open());
        debug_assert!(self.synced <= self.written && self.written <= flushed.offset);
        debug_assert!(flushed.offset <= log_end);
        self.written = flushed.offset;
        self.size += flushed.bytes;
        if flushed.is_synced {
            self.synced = flushed.offset;
        }
        // An increment without a base saves nothing yet, so writes are refused until it has one.
        self.phase == Phase::Complete && self.error.take().is_some()
    }

    /// A sync that began at `offset` has ended. The writer may have synced more meanwhile.
    pub fn on_background_sync(&mut self, generation: Generation, offset: Offset, was_slow: bool) {
        if self.is_current(generation) {
            debug_assert!(offset <= self.written);
            self.synced = self.synced.max(offset);
            self.slow_syncs += u64::from(was_slow);
        }
    }

    /// The increment stays open, and the write is tried again. Returns whether a failure begins.
    pub fn on_write_failed(&mut self, generation: Generation, error: String) -> bool {
        if !self.is_current(generation) || !self.is_on {
            return false;
        }
        self.error.replace(error).is_none()
    }

    /// After a failed sync the system may have dropped the data, and would not say so again. So
    /// only a new base can be trusted. Returns whether a failure begins.
    pub fn on_sync_failed(&mut self, generation: Generation, error: String) -> bool {
        self.on_increment_closed(generation);
        self.on_write_failed(generation, error)
    }

    pub fn on_increment_closed(&mut self, generation: Generation) {
        if self.is_current(generation) {
            self.phase = Phase::Closed;
        }
    }

    /// The manifest on disk now lists a new base, in files of `size` bytes altogether.
    pub fn on_base_committed(&mut self, generation: Generation, has_increment: bool, size: u64) {
        (self.size, self.size_after_rewrite) = (size, size);
        if has_increment && self.may_commit_base(generation, has_increment) {
            self.phase = Phase::Complete;
        }
    }

    /// Returns whether the increment must be closed, because it will never have a base.
    #[must_use]
    pub fn on_rewrite_failed(&mut self, generation: Generation) -> bool {
        let is_orphaned = self.is_current(generation) && self.awaits_base();
        if is_orphaned {
            self.phase = Phase::Closed;
        }
        is_orphaned
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Offset = 100;
    const LOG_END: Offset = 1000;
    const EVERYTHING: Option<Offset> = Some(Offset::MAX);

    fn history(epoch: u64) -> Option<History> {
        format!("{} {epoch}", "a".repeat(40)).parse().ok()
    }

    fn open(state: &mut AofState, is_listed: bool, offset: Offset) -> Generation {
        let (generation, history) = (state.generation(), state.history().cloned());
        let start = IncrementStart { generation, is_listed, offset, history };
        assert!(state.on_increment_opened(&start, offset));
        generation
    }

    fn appending(syncs_always: bool, is_listed: bool) -> (AofState, Generation) {
        let mut state = AofState::default();
        state.on_configured(true, syncs_always);
        let generation = open(&mut state, is_listed, START);
        (state, generation)
    }

    fn flush(state: &mut AofState, generation: Generation, offset: Offset, sync: bool) -> bool {
        state.on_flushed(generation, &Flushed { offset, bytes: 10, is_synced: sync }, LOG_END)
    }

    #[test]
    fn replies_wait_for_the_write_and_under_always_for_the_sync() {
        for (syncs_always, limit) in [(false, 200), (true, START)] {
            let (mut state, generation) = appending(syncs_always, true);
            flush(&mut state, generation, 200, false);
            assert_eq!((state.reply_limit(), state.durable_offset()), (Some(limit), Some(START)));
            flush(&mut state, generation, 300, true);
            assert_eq!((state.reply_limit(), state.durable_offset()), (Some(300), Some(300)));
        }
    }

    #[test]
    fn an_increment_counts_only_once_its_base_is_committed() {
        let (mut state, generation) = appending(true, false);
        flush(&mut state, generation, 200, true);
        assert_eq!((state.reply_limit(), state.durable_offset()), (EVERYTHING, None));
        assert!(state.status(LOG_END).lacks_base && !state.has_answered_sync(generation, 200));
        state.on_base_committed(generation, true, 50);
        assert_eq!((state.reply_limit(), state.durable_offset()), (Some(200), Some(200)));
        assert!(state.has_answered_sync(generation, 200));
    }

    #[test]
    fn a_failed_write_releases_nothing_until_a_write_succeeds() {
        let (mut state, generation) = appending(false, true);
        assert!(state.on_write_failed(generation, "full".into()));
        assert!(!state.on_write_failed(generation, "still full".into()));
        assert_eq!((state.reply_limit(), state.error()), (None, Some("still full")));
        assert!(flush(&mut state, generation, 200, false));
        assert_eq!(state.reply_limit(), Some(200));
    }

    #[test]
    fn a_failed_sync_releases_nothing_until_there_is_a_new_base() {
        let (mut state, generation) = appending(true, true);
        assert!(state.on_sync_failed(generation, "I/O error".into()));
        assert!(!state.may_commit_base(generation, true) && state.status(LOG_END).lacks_base);
        open(&mut state, false, 200);
        assert!(!flush(&mut state, generation, 300, true));
        assert_eq!((state.reply_limit(), state.durable_offset()), (None, None));
        state.on_base_committed(generation, true, 50);
        assert!(flush(&mut state, generation, 300, true));
        assert_eq!(state.reply_limit(), Some(300));
    }

    #[test]
    fn turning_it_off_ends_a_failure_and_every_wait() {
        let (mut state, generation) = appending(false, true);
        state.on_write_failed(generation, "full".into());
        state.on_configured(false, false);
        assert!(!state.on_write_failed(generation, "full".into()));
        assert_eq!((state.reply_limit(), state.durable_offset()), (EVERYTHING, None));
        assert!(state.needs_sync() && state.has_answered_sync(generation, LOG_END));
    }

    #[test]
    fn work_on_data_that_has_been_replaced_changes_nothing() {
        let (mut state, old) = appending(true, true);
        state.on_sync_requested(LOG_END);
        state.on_data_replaced();
        assert!(state.has_answered_sync(old, LOG_END));
        let start = IncrementStart { generation: old, is_listed: true, offset: 0, history: None };
        assert!(!state.on_increment_opened(&start, LOG_END));

        let new = open(&mut state, false, 10);
        assert!(!state.may_commit_base(old, true) && !state.on_rewrite_failed(old));
        state.on_base_committed(old, true, 50);
        assert_eq!(state.durable_offset(), None);

        state.on_base_committed(new, true, 50);
        flush(&mut state, old, 500, true);
        state.on_background_sync(old, 500, false);
        state.on_sync_failed(old, "I/O error".into());
        assert_eq!((state.reply_limit(), state.durable_offset()), (Some(10), Some(10)));
    }

    #[test]
    fn a_failed_rewrite_closes_only_an_increment_without_a_base() {
        for is_listed in [false, true] {
            let (mut state, generation) = appending(false, is_listed);
            assert_eq!(state.on_rewrite_failed(generation), !is_listed);
            assert_eq!(state.is_open(), is_listed);
        }
    }

    #[test]
    fn a_base_does_not_reopen_an_increment_that_was_closed_meanwhile() {
        let (mut state, generation) = appending(false, false);
        state.on_increment_closed(generation);
        state.on_base_committed(generation, true, 50);
        assert!(state.status(LOG_END).lacks_base);
    }

    #[test]
    fn a_requested_sync_is_owed_until_it_is_done_and_never_undone() {
        let (mut state, generation) = appending(false, true);
        state.on_sync_requested(300);
        flush(&mut state, generation, 200, true);
        assert!(state.needs_sync() && !state.has_answered_sync(generation, 300));
        flush(&mut state, generation, 300, true);
        state.on_background_sync(generation, 200, false);
        assert!(!state.needs_sync() && state.has_answered_sync(generation, 300));
    }

    #[test]
    fn each_change_of_history_is_marked_once_at_its_offset() {
        let (mut state, _) = appending(false, true);
        assert!(state.on_history_changed(history(1), 200));
        assert!(!state.on_history_changed(history(1), 250));
        assert!(state.on_history_changed(history(2), 300));
        assert_eq!(state.on_batch_begun(START), (vec![], Some(200)));
        assert_eq!(state.on_batch_begun(200), (vec![history(1)], Some(300)));
        assert_eq!(state.on_batch_begun(300), (vec![history(2)], None));
    }

    #[test]
    fn a_change_of_history_while_closed_is_marked_late_and_old_marks_are_dropped() {
        let (mut state, _) = appending(false, true);
        state.on_history_changed(history(1), 900);
        state.on_data_replaced();
        assert!(!state.on_history_changed(history(3), 20));
        let generation = state.generation();
        let start =
            IncrementStart { generation, is_listed: false, offset: 10, history: history(2) };
        assert!(state.on_increment_opened(&start, 30));
        assert_eq!(state.on_batch_begun(10), (vec![], Some(30)));
        assert_eq!(state.on_batch_begun(30), (vec![history(3)], None));
    }
}
