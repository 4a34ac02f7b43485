//! The data path: logs, replication, and clients that write.

use std::collections::{BTreeMap, BTreeSet};

use super::{HostId, Sim};
use crate::{
    Acknowledge, DataEpoch, DataStatus, Holding, Millis, Position, ReplicaProgress, Slot, SlotSet,
};

/// Each write makes a key of its own.
pub(super) type Keys = BTreeMap<u64, Slot>;

#[derive(Clone)]
pub(super) enum Op {
    Put(Keys),
    Drop(SlotSet),
    /// An import begins. If it comes to nothing, the data path drops its keys by itself.
    Hide(SlotSet),
    Show(SlotSet),
}

#[derive(Clone, Default)]
pub(super) struct Dataset {
    /// Entries have unique serials, so two logs that share one share all before it.
    log: Vec<(u64, Op)>,
    pub epoch: DataEpoch,
    pub intact: bool,
}

/// A replica's link to its master.
#[derive(Clone, Copy)]
pub(super) struct Stream {
    reign: u64,
    /// Where the master was at the handshake.
    goal: u64,
    full_sync_ends: Option<Millis>,
}

#[derive(Default)]
pub(super) struct Clients {
    pub writing: bool,
    waiting: Vec<Write>,
    pub acknowledged: Keys,
    /// Those that every copy had before the first fault.
    pub fully_replicated: Keys,
    /// Replicas whose stream does not move, although their bus works.
    pub stalled: BTreeSet<HostId>,
}

struct Write {
    host: HostId,
    reign: u64,
    offset: u64,
    key: u64,
    slot: Slot,
}

impl Dataset {
    pub fn end(&self) -> u64 {
        self.log.len() as u64
    }

    pub fn append(&mut self, serial: u64, op: Op) {
        self.log.push((serial, op));
    }

    /// The keys in `fsynced` reached the disk long ago, or when their import ended.
    pub fn lose_tail(&mut self, entries: usize, fsynced: &Keys) {
        let is_fsynced = |op: &Op| match op {
            Op::Put(keys) => keys.keys().any(|key| fsynced.contains_key(key)),
            Op::Drop(_) | Op::Hide(_) | Op::Show(_) => false,
        };
        let lost =
            self.log.iter().rev().take(entries).take_while(|(_, op)| !is_fsynced(op)).count();
        // The first entry stands for the file's base, which is synced before it is used.
        self.log.truncate((self.log.len() - lost).max(1));
        self.intact = false;
    }

    pub fn keys(&self) -> Keys {
        let mut keys = Keys::new();
        for (_, op) in &self.log {
            match op {
                Op::Put(more) => keys.extend(more),
                Op::Drop(slots) => keys.retain(|_, slot| !slots.contains(*slot)),
                Op::Hide(_) | Op::Show(_) => {}
            }
        }
        keys
    }

    pub fn hidden(&self) -> SlotSet {
        self.log.iter().fold(SlotSet::new(), |hidden, (_, op)| match op {
            Op::Hide(slots) => hidden.union(slots),
            Op::Show(slots) => hidden.difference(slots),
            Op::Put(_) | Op::Drop(_) => hidden,
        })
    }

    fn is_prefix_of(&self, other: &Self) -> bool {
        let Some((serial, _)) = self.log.last() else { return true };
        other.log.get(self.log.len() - 1).is_some_and(|entry| entry.0 == *serial)
    }
}

impl Sim {
    pub fn set_writing(&mut self, writing: bool) {
        self.clients.writing = writing;
    }

    pub fn set_stalled(&mut self, replica: HostId, stalled: bool) {
        self.log(replica, || format!("STALLED {stalled}"));
        if stalled {
            self.clients.stalled.insert(replica);
        } else {
            self.clients.stalled.remove(&replica);
        }
    }

    pub fn acknowledged_writes(&self) -> usize {
        self.clients.acknowledged.len()
    }

    /// `None` if the host is down or frozen.
    pub(super) fn data_status(&self, host: HostId) -> Option<DataStatus> {
        let process = self.hosts[host].awake()?;
        let holding = match &self.hosts[host].data {
            _ if self.now < process.loaded_at => Holding::Loading,
            None => Holding::Nothing,
            Some(data) => {
                let position = Position { epoch: data.epoch, offset: data.end() };
                Holding::Copy { position, intact: data.intact }
            }
        };
        let is_streaming = process.stream.is_some_and(|stream| stream.full_sync_ends.is_none());
        let progress = |(&node, &confirmed_offset)| ReplicaProgress { node, confirmed_offset };
        Some(DataStatus {
            holding,
            streaming_from: process.follows.filter(|_| is_streaming).map(|master| self.id(master)),
            replicas: process.confirmed.iter().map(progress).collect(),
        })
    }

    pub(super) fn step_data(&mut self) {
        self.hosts().for_each(|host| self.replicate_once(host));
        if self.clients.writing {
            let host = self.rng.usize(self.hosts());
            self.write(host);
        }
        let waiting = std::mem::take(&mut self.clients.waiting);
        self.clients.waiting = waiting.into_iter().filter(|write| !self.settle(write)).collect();
    }

    fn write(&mut self, host: HostId) {
        let ranges: Vec<_> = self.writable_slots(host).ranges().collect();
        let Some((first, last)) = self.rng.choice(ranges) else { return };
        let slot = Slot::from_hash(self.rng.u16(first.number()..=last.number()));
        let key = self.next_serial();
        let machine = &mut self.hosts[host];
        if let (Some(process), Some(data)) = (&machine.process, &mut machine.data) {
            data.append(key, Op::Put(Keys::from([(key, slot)])));
            let write = Write { host, reign: process.reign, offset: data.end(), key, slot };
            self.clients.waiting.push(write);
        }
    }

    /// Says whether the client has stopped waiting, with an answer or without.
    fn settle(&mut self, write: &Write) -> bool {
        let process = self.hosts[write.host].process.as_ref();
        let Some(process) = process.filter(|process| process.reign == write.reign) else {
            return true;
        };
        let is_acknowledged = process.backlog.is_none()
            && match &process.view().acknowledge {
                Acknowledge::AtOnce => true,
                Acknowledge::NotYet => false,
                Acknowledge::Confirmed { awaited, .. } => {
                    awaited.iter().all(|node| process.confirmed.get(node) >= Some(&write.offset))
                }
            };
        if is_acknowledged {
            self.clients.acknowledged.insert(write.key, write.slot);
        }
        is_acknowledged
    }

    fn replicate_once(&mut self, replica: HostId) {
        let Some(master) = self.hosts[replica].awake().and_then(|process| process.follows) else {
            return;
        };
        let is_blocked =
            !self.network.joins(replica, master) || self.clients.stalled.contains(&replica);
        let (now, sync_time, batch) = (self.now, self.rng.u64(10..300), self.rng.usize(..20));
        let Ok([follower, leader]) = self.hosts.get_disjoint_mut([replica, master]) else { return };
        let Some(process) = &mut follower.process else { return };
        let reign = leader.process.as_ref().map(|process| process.reign);
        process.stream.take_if(|stream| Some(stream.reign) != reign);
        let source = leader.process.as_mut().filter(|p| p.leads && p.backlog.is_none());
        let (Some(source), Some(original), false) = (source, &leader.data, is_blocked) else {
            return;
        };

        let Some(stream) = &mut process.stream else {
            source.confirmed.remove(&follower.id);
            if source.view().may_sync(follower.id) {
                follower.data.take_if(|data| !data.is_prefix_of(original));
                let full_sync_ends = follower.data.is_none().then_some(now + sync_time);
                process.stream =
                    Some(Stream { reign: source.reign, goal: original.end(), full_sync_ends });
            }
            return;
        };
        if stream.full_sync_ends.take_if(|end| *end <= now).is_some() {
            follower.data = Some(original.clone());
        }
        let Some(copy) = &mut follower.data else { return };
        // A confirmation lags one step behind what it confirms.
        source.confirmed.insert(follower.id, copy.end());
        copy.log.extend(original.log.iter().skip(copy.log.len()).take(batch).cloned());
        if copy.end() >= stream.goal {
            (copy.epoch, copy.intact) = (original.epoch, true);
        }
    }
}
