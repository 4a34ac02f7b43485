//! The data path's half of an atomic slot migration.

use super::data::Op;
use super::{HostId, Sim};
use crate::{Command, Millis, SlotSet, TransferId};

/// How long each side waits for the other before it asks to abort.
const PATIENCE: Millis = 1_500;

pub(super) struct Migration {
    id: TransferId,
    slots: SlotSet,
    /// Each side's host and reign.
    source: (HostId, u64),
    target: (HostId, u64),
    /// Where the import ends in the target's log.
    offset: u64,
    stage: Stage,
    deadline: Millis,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Replicating,
    Ready,
    /// The cores have it now.
    Passing,
}

impl Migration {
    pub fn paused_at(&self, host: HostId) -> Option<&SlotSet> {
        (self.source.0 == host && self.stage != Stage::Passing).then_some(&self.slots)
    }
}

impl Sim {
    /// Copies the slots' keys and starts the transfer, unless either side would refuse.
    pub fn migrate(&mut self, source: HostId, target: HostId, slots: SlotSet) -> bool {
        let (Some(giver), Some(taker)) = (self.hosts[source].awake(), self.hosts[target].awake())
        else {
            return false;
        };
        let is_importing =
            |other: &Migration| other.target.0 == target && other.slots.intersects(&slots);
        let can_start = !slots.is_empty()
            && slots.is_subset(&self.writable_slots(source))
            && self.network.joins(source, target)
            && taker.leads
            && !taker.is_paused
            && !taker.own_slots().union(&taker.view().arriving).intersects(&slots)
            && !self.migrations.iter().any(is_importing);
        let Some(original) = self.hosts[source].data.as_ref().filter(|_| can_start) else {
            return false;
        };
        let mut keys = original.keys();
        keys.retain(|_, slot| slots.contains(*slot));
        let (source, target) = ((source, giver.reign), (target, taker.reign));
        let id = TransferId::random(&mut self.rng);
        self.log(source.0, || format!("MIGRATE {id:?} {slots} to {}", target.0));
        let mut offset = 0;
        for (host, op) in [
            (source.0, Op::Show(slots.clone())),
            (target.0, Op::Drop(slots.clone())),
            (target.0, Op::Hide(slots.clone())),
            (target.0, Op::Put(keys)),
        ] {
            let serial = self.next_serial();
            let data = self.hosts[host].data.get_or_insert_default();
            data.append(serial, op);
            offset = data.end();
        }
        let (stage, deadline) = (Stage::Replicating, self.now + PATIENCE);
        self.migrations.push(Migration { id, slots, source, target, offset, stage, deadline });
        true
    }

    pub(super) fn step_migrations(&mut self) {
        for place in (0..self.migrations.len()).rev() {
            let mut migration = self.migrations.swap_remove(place);
            if self.advance_migration(&mut migration) {
                self.migrations.push(migration);
            }
        }
    }

    /// Says whether there is more to do.
    fn advance_migration(&mut self, migration: &mut Migration) -> bool {
        let Migration { id, source, target, offset, .. } = *migration;
        let process = |(host, reign): (HostId, u64)| {
            self.hosts[host].process.as_ref().filter(|process| process.reign == reign)
        };
        let Some(taker) = process(target) else { return false };
        let is_replicated = taker.confirmed.values().all(|&confirmed| confirmed >= offset);
        if process(source).is_none() || self.now > migration.deadline {
            migration.stage = Stage::Passing;
            return self.command(target.0, Command::CancelTransfer(id)).is_none();
        }
        let slots = migration.slots.clone();
        let (host, command, next) = match migration.stage {
            Stage::Replicating if is_replicated => {
                (target.0, Command::ImportReady { id, slots, offset }, Stage::Ready)
            }
            Stage::Ready if self.network.joins(source.0, target.0) => (
                source.0,
                Command::Transfer { id, slots, target: self.id(target.0) },
                Stage::Passing,
            ),
            _ => return true,
        };
        if matches!(self.command(host, command), Some(Ok(_))) {
            migration.stage = next;
        }
        true
    }
}
