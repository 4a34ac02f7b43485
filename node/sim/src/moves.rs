//! Moving slots between masters: atomically, or key by key as `redis-cli` does.

use slotwise_runtime::sim::Host;
use slotwise_runtime::thread::sleep;
use slotwise_types::{Slot, SlotSet};

use crate::choices::{millis, one_in, pick};
use crate::cluster::Cluster;
use crate::connection::{Reply, command};
use crate::history::Tag;
use crate::settings::PORT;

impl Cluster {
    pub fn slots(&self, host: Host) -> SlotSet {
        self.myself(host).map(|myself| myself.slots).unwrap_or_default()
    }

    /// Two masters, and a slot of the first that has keys.
    pub fn choose_move(&self) -> Option<(Host, Host, Slot)> {
        let (mut masters, slot) = (self.masters(), Tag::random().slot());
        let source = masters.iter().position(|master| self.slots(*master).contains(slot))?;
        let source = masters.swap_remove(source);
        (!masters.is_empty()).then(|| (source, pick(&masters), slot))
    }

    /// Says whether the source began.
    pub fn migrate(&self, source: Host, target: Host, slots: &SlotSet) -> bool {
        let mut words = command!["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE"];
        words.extend(slots.ranges().flat_map(|(first, last)| command![first, last]));
        words.extend(command!["NODE", self.id(target)]);
        !slots.is_empty() && self.order(source, words)
    }

    /// Sometimes moves all of a master's slots, and often hits a side while ownership is passing.
    pub fn migrate_at_random(&self) {
        let Some((source, target, slot)) = self.choose_move() else { return };
        let mut slots = self.slots(source);
        if !one_in(8) {
            let last = Slot::new(slot.number() + fastrand::u16(..200)).unwrap_or(Slot::LAST);
            slots = slots.intersection(&SlotSet::range(slot, last));
        }
        let begin = || _ = self.migrate(source, target, &slots);
        if one_in(3) {
            return begin();
        }
        let point = pick(&["import ready", "export ready"]);
        let Some(trapped) = self.monitor.trap_during(point, millis(150), begin) else { return };
        self.monitor.add("side of a migration hit", 1);
        if one_in(4) {
            return self.hit_trapped(trapped);
        }
        // The two-phase commit takes a few round trips and syncs.
        trapped.resume();
        sleep(millis(15).mul_f64(fastrand::f64()));
        let side = pick(&[source, target]);
        if !side.is_stopped() {
            self.hit_trapped(side);
        }
    }

    /// `SETSLOT … NODE` bypasses the vote, so nothing is promised of this amid faults.
    pub fn move_key_by_key(&self, source: Host, target: Host, slot: Slot) {
        tracing::info!("Moving slot {slot} from {} to {}", source.name(), target.name());
        let set_slot = |host, state: &str, node| {
            self.insist(host, command!["CLUSTER", "SETSLOT", slot, state, self.id(node)])
        };
        set_slot(target, "IMPORTING", source);
        set_slot(source, "MIGRATING", target);
        loop {
            let count = fastrand::u8(1..8);
            let keys = self.insist(source, command!["CLUSTER", "GETKEYSINSLOT", slot, count]);
            if keys.items().is_empty() {
                break;
            }
            let mut words = command!["MIGRATE", target.ip(), PORT, "", 0, 5_000, "KEYS"];
            words.extend(keys.items().iter().map(Reply::text).map(str::to_owned));
            self.insist(source, words);
        }
        set_slot(target, "NODE", target);
        set_slot(source, "NODE", target);
        self.monitor.add("slot moved key by key", 1);
    }
}
