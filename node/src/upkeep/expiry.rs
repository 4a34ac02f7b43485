//! Removes expired keys that nobody asks for.

use std::time::{Duration, Instant};

use slotwise_store::SlotId;

use crate::config::Config;
use crate::engine::Db;
use crate::node::Node;

/// A slot's lock is not fair, so its waiters get no turn unless the sweep rests now and then.
const STRETCH: Duration = Duration::from_millis(1);
const REST: Duration = Duration::from_micros(100);

/// Goes round the slots that may hold an expired key, one segment for each turn of a slot's lock.
#[derive(Default)]
pub struct Sweeper {
    next_slot: usize,
}

impl Sweeper {
    /// Spends a little time in any case, and more while a good share of the keys are expired.
    pub fn run(&mut self, node: &'static Node, config: &Config) {
        if node.status.is_replica() || node.status.is_loading() || node.status.is_expiry_stopped() {
            return;
        }
        let effort = config.active_expire_effort;
        let (least, most) =
            (Duration::from_millis(2) * effort, Duration::from_millis(23 + 2 * u64::from(effort)));
        let (started, now) = (Instant::now(), crate::clock::now());
        let (mut seen, mut removed) = (0, 0);
        let round =
            (self.next_slot..SlotId::COUNT).chain(0..self.next_slot).filter_map(SlotId::new);
        for id in round.filter(|id| node.keyspace.next_expiry(*id) < now) {
            let mut unfinished = !node.keyspace.summary(id).is_hidden();
            let mut rested = Instant::now();
            while unfinished {
                if rested.elapsed() > STRETCH {
                    std::thread::sleep(REST);
                    rested = Instant::now();
                }
                let step = Db::with_slot(node, id, |db| sweep_segment(db, id));
                (seen, removed, unfinished) =
                    (seen + step.seen, removed + step.removed, step.unfinished);
                let took = started.elapsed();
                if took > if removed * 10 >= seen { most } else { least } {
                    self.next_slot = id.index() + 1;
                    return node.latency.consider(config, "expire-cycle", took);
                }
            }
        }
    }
}

#[derive(Default)]
struct Step {
    seen: usize,
    removed: usize,
    unfinished: bool,
}

fn sweep_segment(db: &mut Db, id: SlotId) -> Step {
    if !db.may_remove_unasked(id) {
        return Step::default();
    }
    let (now, mut expired) = (db.now(), Vec::new());
    let seen = db.slot(id).table.sweep(now, &mut expired);
    expired.iter().for_each(|key| db.expire(key));
    Step { seen, removed: expired.len(), unfinished: db.slot(id).table.is_mid_sweep() }
}
