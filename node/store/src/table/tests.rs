use std::collections::{BTreeMap, BTreeSet};

use super::*;

fn key(n: u32) -> Box<[u8]> {
    n.to_be_bytes().into()
}

#[test]
fn it_agrees_with_a_model_while_it_grows_and_shrinks() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut table, mut model) = (Table::<Box<[u8]>>::new(), BTreeSet::new());
    for inserts_in_ten in [9, 5, 0, 8, 0] {
        for _ in 0..20_000 {
            let key = key(rng.u32(..3_000));
            if rng.u8(..10) < inserts_in_ten {
                assert_eq!(table.insert(key.clone()).is_none(), model.insert(key));
            } else {
                assert_eq!(table.remove(&key).is_some(), model.remove(&key));
            }
        }
        assert_eq!(table.len(), model.len());
        assert_eq!(table.iter().cloned().collect::<BTreeSet<_>>(), model);
    }
    assert!(table.memory_usage() < 2_000, "an emptied table gives its memory back");
}

#[test]
fn a_scan_visits_each_lasting_item_once_despite_splits_and_merges() {
    let mut table: Table<_> = (0..600).map(key).collect();
    let (mut seen, mut cursor) = (BTreeMap::new(), 0);
    for step in 0.. {
        cursor = table.scan(cursor, |item| *seen.entry(item.clone()).or_insert(0) += 1);
        if cursor == 0 {
            break;
        }
        for n in 1_000..9_000 {
            if step % 2 == 0 {
                table.insert(key(n))
            } else {
                table.remove(&key(n))
            };
        }
    }
    assert!((0..600).all(|n| seen.get(&key(n)) == Some(&1)));
}

#[test]
fn random_picks_are_even_across_segments_of_unequal_size() {
    let table: Table<_> = (0..230).map(key).collect();
    let mut rng = fastrand::Rng::with_seed(2);
    let mut picks = BTreeMap::new();
    for _ in 0..230 * 400 {
        *picks.entry(table.random(&mut rng).unwrap()).or_insert(0) += 1;
    }
    assert_eq!(picks.len(), 230);
    assert!(picks.values().all(|count| (280..520).contains(count)), "{picks:?}");
}
