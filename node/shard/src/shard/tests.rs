use super::*;

const MASTER: NodeId = NodeId([1; 20]);
const NOW: Uptime = Uptime::ZERO;

fn id(digit: char) -> String {
    digit.to_string().repeat(40)
}

fn log(end: Offset) -> LogState {
    LogState { end, is_active: true }
}

fn point(digit: char, offset: Offset) -> ResumePoint {
    ResumePoint { id: id(digit), offset }
}

/// After a crash, with history `a` up to offset 100.
fn restarted() -> Shard {
    let history = Some(History::new(id('a'), DataEpoch(5)));
    let mut shard = Shard::new(id('0'));
    let _ = shard.loaded(Some(Restored { history, offset: 100, clean: false }), true);
    shard
}

fn replica() -> Shard {
    let mut shard = restarted();
    let _ = shard.follow(Master::Member(MASTER), true, log(100), NOW);
    shard
}

#[test]
fn the_files_of_a_node_that_never_had_data_are_no_copy() {
    let mut shard = Shard::new(id('0'));
    let _ = shard.loaded(Some(Restored::default()), false);
    assert_eq!(shard.copy(), CopyState::Nothing);
}

#[test]
fn a_crashed_copy_is_intact_again_only_once_it_has_caught_up() {
    let mut shard = replica();
    assert_eq!(shard.resume_point(log(100), false), Some(point('a', 100)));
    assert_eq!(shard.resumed(id('b'), log(100)), Change::NewHistory);
    assert_eq!((shard.copy(), shard.history().epoch), (CopyState::Behind, DataEpoch(5)));
    let _ = shard.caught_up(DataEpoch(6));
    assert_eq!((shard.copy(), shard.history().epoch), (CopyState::Intact, DataEpoch(6)));
}

#[test]
fn a_new_master_resumes_only_replicas_that_hold_no_more_of_the_old_history() {
    let mut shard = restarted();
    let _ = shard.lead(Some(DataEpoch(6)), id('b'), log(100));
    assert!(shard.includes(&point('a', 100), log(200)));
    assert!(!shard.includes(&point('a', 101), log(200)));
    assert!(shard.includes(&point('b', 200), log(200)));
    assert!(!shard.includes(&point('b', 201), log(200)));
}

#[test]
fn a_full_sync_is_reported_once_it_is_saved_even_if_the_link_has_broken_since() {
    let mut shard = replica();
    let _ = shard.synced_fully(History::new(id('b'), DataEpoch(6)));
    shard.master_link_mut().unwrap().synced(NOW);
    shard.master_link_mut().unwrap().failed("closed".into(), false, NOW);
    assert_eq!(shard.report_streaming(), None);
    let _ = shard.sync_saved();
    assert_eq!(shard.report_streaming(), Some(MASTER));
    assert_eq!(shard.report_streaming(), None);
}

#[test]
fn a_replica_that_could_not_apply_a_command_is_no_copy_and_gives_no_sync() {
    let mut shard = replica();
    let _ = shard.diverged("unknown command".into(), id('c'), NOW);
    assert_eq!(shard.holding(log(100)), Holding::Nothing);
    assert_eq!(shard.resume_point(log(100), false), None);
    assert_eq!(shard.check_sync(None, None), Err(SyncRefusal::MasterLinkDown));
}
