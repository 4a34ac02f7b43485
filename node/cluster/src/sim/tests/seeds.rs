//! Random runs. `SLOTWISE_SIM_SEEDS=A..B` chooses others, or replays one.

use std::ops::Range;

use crate::Durability;
use crate::sim::{Sabotage, Summary, run_chaos, run_reshaping};

const DEFAULT_SEEDS: Range<u64> = 0..200;
/// Each reaches a race that few others do.
const RARE_SEEDS: [u64; 18] = [
    704, 1446, 1691, 2181, 2516, 2517, 2737, 3421, 3448, 4286, 5238, 5539, 11149, 11519, 12986,
    20147, 30953, 31801,
];

fn seeds() -> Vec<u64> {
    let Ok(range) = std::env::var("SLOTWISE_SIM_SEEDS") else {
        return DEFAULT_SEEDS.chain(RARE_SEEDS).collect();
    };
    let (first, end) = range.split_once("..").expect("SLOTWISE_SIM_SEEDS is like 0..5000");
    (first.parse().unwrap()..end.parse().unwrap()).collect()
}

fn attempt(seed: u64, durability: Durability, sabotage: Sabotage) -> Result<Summary, String> {
    let run = std::panic::catch_unwind(|| run_chaos(seed, durability, sabotage));
    run.map_err(|panic| panic.downcast_ref::<String>().cloned().unwrap_or_default())
}

fn run_all(durability: Durability) -> Summary {
    let (mut total, mut failed) = (Summary::default(), Vec::new());
    for seed in seeds() {
        match attempt(seed, durability, Sabotage::None) {
            Ok(run) => {
                total.acknowledged += run.acknowledged;
                total.lost += run.lost;
                total.moved_slots += run.moved_slots;
            }
            Err(_) => failed.push(seed),
        }
    }
    println!("{durability:?}, {} seeds: {total:?}", seeds().len());
    assert!(failed.is_empty(), "failed seeds: {failed:?}");
    assert!(total.acknowledged > 0 && total.moved_slots > 0, "the runs were idle");
    total
}

fn assert_caught(sabotage: Sabotage, symptom: &str) {
    let mut failures = (0..300).filter_map(|seed| attempt(seed, Durability::Async, sabotage).err());
    assert!(failures.any(|failure| failure.contains(symptom)));
}

#[test]
fn the_invariants_hold_under_async() {
    run_all(Durability::Async);
}

#[test]
fn no_acknowledged_write_is_lost_under_replicated() {
    assert_eq!(run_all(Durability::Replicated).lost, 0);
}

#[test]
fn nor_is_one_lost_while_shards_join_and_leave() {
    let fails = |seed: &u64| {
        let run = std::panic::catch_unwind(|| run_reshaping(*seed, Durability::Replicated));
        !run.is_ok_and(|summary| summary.acknowledged > 0 && summary.lost == 0)
    };
    assert_eq!(seeds().into_iter().filter(fails).collect::<Vec<_>>(), [0; 0], "failed seeds");
}

#[test]
fn the_same_check_finds_lost_writes_under_async() {
    assert!((0..20).any(|seed| run_chaos(seed, Durability::Async, Sabotage::None).lost > 0));
}

#[test]
fn a_voter_that_votes_twice_in_an_epoch_is_caught() {
    assert_caught(Sabotage::VoteRepeatedly, "two owners in epoch");
}

#[test]
fn sending_before_persisting_is_caught() {
    assert_caught(Sabotage::SendBeforePersist, "went back");
}

/// A late frame from a dead process once made a peer ignore the live one for good.
#[test]
fn a_peer_that_restarts_twice_in_a_row_is_heard_again() {
    assert!(run_chaos(365, Durability::Async, Sabotage::None).acknowledged > 0);
}

#[test]
fn a_seed_replays_exactly() {
    let run = || run_chaos(7, Durability::Replicated, Sabotage::None);
    assert_eq!(run(), run());
}
