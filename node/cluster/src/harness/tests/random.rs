//! Random runs. `SLOTWISE_HARNESS_SEEDS=A..B` chooses others, or replays one.

use std::ops::Range;
use std::panic::catch_unwind;

use crate::Durability;
use crate::harness::{Sabotage, Summary, run_chaos, run_reshaping};

const DEFAULT_SEEDS: Range<u64> = 0..60;

fn seeds() -> Range<u64> {
    let Ok(range) = std::env::var("SLOTWISE_HARNESS_SEEDS") else { return DEFAULT_SEEDS };
    let (first, end) = range.split_once("..").expect("SLOTWISE_HARNESS_SEEDS is like 0..5000");
    first.parse().unwrap()..end.parse().unwrap()
}

fn run_all(run: fn(u64) -> Summary) {
    let (mut runs, mut failed) = (Vec::new(), Vec::new());
    for seed in seeds() {
        match catch_unwind(|| run(seed)) {
            Ok(summary) => runs.push(summary),
            Err(_) => failed.push(seed),
        }
    }
    assert!(failed.is_empty(), "failed seeds: {failed:?}");
    assert!(runs.iter().any(|run| run.moved_slots > 0), "no run moved a slot");
    assert!(runs.iter().any(|run| !run.rpcs.contains(&0)), "no run mixed the bus versions");
}

fn assert_caught(sabotage: Sabotage, symptom: &str) {
    let attempt = |seed| catch_unwind(|| run_chaos(seed, Durability::Async, sabotage)).err();
    let mut panics = (0..300).filter_map(attempt);
    assert!(panics.any(|it| it.downcast_ref::<String>().is_some_and(|it| it.contains(symptom))));
}

#[test]
fn the_invariants_hold_under_async() {
    run_all(|seed| run_chaos(seed, Durability::Async, Sabotage::None));
}

#[test]
fn the_invariants_hold_under_replicated() {
    run_all(|seed| run_chaos(seed, Durability::Replicated, Sabotage::None));
}

#[test]
fn the_invariants_hold_while_shards_join_and_leave() {
    run_all(|seed| run_reshaping(seed, Durability::Replicated));
}

#[test]
fn a_voter_that_votes_twice_in_an_epoch_is_caught() {
    assert_caught(Sabotage::VoteRepeatedly, "two owners in epoch");
}

#[test]
fn sending_before_persisting_is_caught() {
    assert_caught(Sabotage::SendBeforePersist, "went back");
}

#[test]
fn a_seed_replays_exactly() {
    let run = || run_chaos(7, Durability::Replicated, Sabotage::None);
    assert_eq!(run(), run());
}
