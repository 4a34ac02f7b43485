//! Stating what a node's data path reports. A report stands until a test changes it.

use super::{Harness, HostId};
use crate::{DataPosition, Holding, Input, ReplicaProgress, Role};

impl Harness {
    pub fn position(&self, host: HostId) -> Option<DataPosition> {
        self.hosts[host].data.holding.position()
    }

    /// Also for a host that is down: this is then what it finds when it starts.
    pub fn report_holding(&mut self, host: HostId, holding: Holding) {
        self.log(host, || format!("HOLDS {holding:?}"));
        self.hosts[host].data.holding = holding;
        self.input(host, Input::Tick);
    }

    /// States that the host's offset has grown by `bytes`.
    pub fn report_writes(&mut self, host: HostId, bytes: u64) {
        if let Holding::Copy { position, .. } = &mut self.hosts[host].data.holding {
            position.offset += bytes;
        }
        self.input(host, Input::Tick);
    }

    /// States on both that `replica` streams from `master`, and has confirmed all that it has.
    pub fn report_synced(&mut self, replica: HostId, master: HostId) {
        let Some(position) = self.position(master) else { return };
        let (node, master_id) = (self.id(replica), self.id(master));
        let data = &mut self.hosts[replica].data;
        data.holding = Holding::Copy { position, intact: true };
        data.streaming_from = Some(master_id);
        let replicas = &mut self.hosts[master].data.replicas;
        replicas.retain(|progress| progress.node != node);
        replicas.push(ReplicaProgress { node, confirmed_offset: position.offset });
        self.input(replica, Input::Tick);
        self.input(master, Input::Tick);
    }

    /// States it of every running replica that can reach its master, and that the master knows.
    pub fn report_all_synced(&mut self) {
        for replica in self.hosts() {
            let Some(master) = self.master_of(replica) else { continue };
            let accepts = self.hosts[master]
                .awake()
                .is_some_and(|process| process.leads && process.view().may_sync(self.id(replica)));
            if accepts && self.network.joins(replica, master) && !self.is_synced(replica, master) {
                self.report_synced(replica, master);
            }
        }
    }

    pub(super) fn is_synced(&self, replica: HostId, master: HostId) -> bool {
        let (ours, theirs) = (&self.hosts[replica].data, &self.hosts[master].data);
        ours.streaming_from == Some(self.id(master))
            && ours.holding == theirs.holding
            && theirs.replicas.iter().any(|progress| progress.node == self.id(replica))
    }

    pub(super) fn master_of(&self, replica: HostId) -> Option<HostId> {
        match self.hosts[replica].awake()?.cluster.role() {
            Role::Replica { master } => self.hosts.iter().position(|host| host.id == master),
            Role::Master | Role::Held => None,
        }
    }
}
