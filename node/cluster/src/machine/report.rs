//! Describing the state to the driver.

use super::Cluster;
use super::nodes::ClusterNode;
use crate::{DurableState, InSyncRecord, LinkInfo, NodeFlags, NodeInfo, NodeView, Role, View};

impl Cluster {
    pub fn view(&self) -> View {
        let mut owners = Vec::new();
        for (index, node) in self.nodes.all().iter().enumerate() {
            owners.extend(node.slots.ranges().map(|(first, last)| (first, last, index)));
        }
        owners.sort_unstable();
        let (transfer, frozen) = self.frozen().unzip();
        View {
            myself: self.id(),
            role: self.role(),
            cluster_ok: self.health.ok,
            current_epoch: self.current_epoch,
            nodes: self.nodes.all().iter().map(|node| self.node_view(node)).collect(),
            migrating: self.migrating.clone(),
            importing: self.importing.clone(),
            frozen: frozen.unwrap_or_default(),
            transfer,
            arriving: self.arriving(),
            acknowledge: self.acknowledge(),
            electable: self.electable(),
            in_sync_records: self.in_sync_records(),
            lowest_bus_version: self.lowest_bus_version(),
            counters: self.counters,
            owners,
        }
    }

    pub fn role(&self) -> Role {
        match self.me().master {
            Some(master) => Role::Replica { master },
            None if self.hold.is_some() => Role::Held,
            None => Role::Master,
        }
    }

    pub fn durable_state(&self) -> DurableState {
        let describe = |node: &ClusterNode| {
            let mut info = self.node_info(node);
            // Leave out a peer's disowned slots. After a restart they would count as claimed, in an
            // epoch in which it never claimed them.
            if node.id != self.id() {
                info.slots = node.claimed();
            }
            info
        };
        let nodes = self.nodes.all().iter().filter(|node| !node.in_handshake());
        DurableState {
            current_epoch: self.current_epoch,
            last_vote_epoch: self.last_vote_epoch,
            nodes: nodes.map(describe).collect(),
            migrating: self.migrating.clone(),
            importing: self.importing.clone(),
            slotwise: self.slotwise.clone(),
        }
    }

    pub fn links(&self) -> Vec<LinkInfo> {
        let links = self.links.bound.iter();
        links
            .filter_map(|(&link, info)| {
                Some(LinkInfo { link, node: info.node?, created: info.created })
            })
            .collect()
    }

    fn node_info(&self, node: &ClusterNode) -> NodeInfo {
        let master = node.master.and_then(|master| self.nodes.get(master));
        NodeInfo {
            id: node.id,
            address: node.address,
            hostname: node.hostname.clone(),
            human_name: node.human_name.clone(),
            shard: Some(node.shard),
            flags: node.flags - NodeFlags::MEET - NodeFlags::MIGRATE_TO,
            master: node.master,
            ping_sent: node.contact.ping_sent,
            pong_received: node.contact.pong_received,
            config_epoch: master.unwrap_or(node).config_epoch,
            connected: node.contact.connected || node.id == self.id(),
            slots: node.slots.clone(),
        }
    }

    fn node_view(&self, node: &ClusterNode) -> NodeView {
        let is_me = node.id == self.id();
        NodeView {
            info: self.node_info(node),
            external_address: node.external_address.clone(),
            offset: if is_me { self.offset() } else { node.reported.offset },
            has_copy: if is_me { self.holding().position().is_some() } else { node.has_copy() },
            is_slotwise: is_me || node.is_slotwise(),
            in_sync: self.me().is_master() && self.is_in_sync(node.id),
            failure_reports: node.suspicion.reports.len(),
        }
    }

    fn in_sync_records(&self) -> Vec<InSyncRecord> {
        let registers = self.slotwise.ledger.registers.iter();
        registers
            .filter_map(|(&shard, register)| {
                let record = register.record.as_ref()?;
                Some(InSyncRecord {
                    shard,
                    master: record.master,
                    epoch: record.stamp.ballot,
                    version: record.stamp.version,
                    members: record.in_sync.clone()?,
                })
            })
            .collect()
    }
}
