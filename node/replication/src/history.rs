//! Replication IDs: which history a log's offsets count in.

use slotwise_persistence::Lineage;
use slotwise_runtime::random;
use slotwise_types::Offset;

fn random_id() -> String {
    // An ID must be unique, not secret, so a weaker source will do if the system's fails.
    let bytes = random::bytes::<20>();
    hex::encode(bytes.unwrap_or_else(|_| std::array::from_fn(|_| fastrand::u8(..))))
}

/// A history that no other node shares.
pub fn fresh(epoch: u64) -> Lineage {
    Lineage { id: random_id(), epoch, previous: None }
}

/// A history that is `old` up to `end`, and goes on under `id`.
pub fn renamed(old: &Lineage, id: String, end: Offset) -> Lineage {
    Lineage { id, epoch: old.epoch, previous: Some((old.id.clone(), end)) }
}

/// A new master's history: its replicas may hold anything of the old one beyond `end`.
pub fn branched(old: &Lineage, epoch: u64, end: Offset) -> Lineage {
    Lineage { epoch, ..renamed(old, random_id(), end) }
}

/// Whether a copy that holds history `id` up to `offset` holds a beginning of this one.
pub fn includes(history: &Lineage, id: &str, offset: Offset) -> bool {
    let before_branch =
        |(old, end): &(String, Offset)| old.eq_ignore_ascii_case(id) && offset <= *end;
    history.id.eq_ignore_ascii_case(id) || history.previous.as_ref().is_some_and(before_branch)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_branch_includes_the_old_history_only_up_to_where_it_left_it() {
        let old = fresh(1);
        let new = branched(&old, 2, 100);
        assert!(includes(&new, &old.id, 100));
        assert!(!includes(&new, &old.id, 101));
        assert!(includes(&new, &new.id, 101));
        assert!(!includes(&new, &fresh(2).id, 0));
    }
}
