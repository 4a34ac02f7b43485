//! Building the machine, afresh or from `nodes.conf`.

use std::collections::BTreeMap;

use super::Cluster;
use super::hold::Hold;
use super::nodes::{ClusterNode, NodeTable};
use crate::{
    Address, BusVersion, ClusterConfig, DurableState, Epoch, InvalidState, Millis, NodeFlags,
    NodeId, NodeInfo, ShardId, SlotSet,
};

impl Cluster {
    /// A node with a new identity, which comes from `seed`.
    pub fn new(config: ClusterConfig, seed: [u8; 32], now: Millis) -> Self {
        let id = NodeId(std::array::from_fn(|index| seed[index]));
        let me = ClusterNode::new(id, config.address, NodeFlags::MYSELF | NodeFlags::MASTER, now);
        let mut cluster = Self::with_myself(me, config, seed, now);
        cluster.nodes.me_mut().shard = ShardId::random(&mut cluster.rng);
        cluster
    }

    pub fn restore(
        config: ClusterConfig,
        state: DurableState,
        seed: [u8; 32],
        now: Millis,
    ) -> Result<Self, InvalidState> {
        let (mine, others): (Vec<_>, Vec<_>) =
            state.nodes.into_iter().partition(|info| info.flags.contains(NodeFlags::MYSELF));
        let mut mine = mine.into_iter();
        let mut me = restored(mine.next().ok_or(InvalidState::NoMyself)?, now);
        if mine.next().is_some() {
            return Err(InvalidState::SeveralMyselves);
        }
        if me.master.is_none() {
            me.make_master();
        }

        let mut assigned = me.slots.clone();
        let mut cluster = Self::with_myself(me, config, seed, now);
        for info in others.into_iter().filter(|info| !info.flags.contains(NodeFlags::HANDSHAKE)) {
            let node = restored(info, now);
            if let Some(slot) = node.slots.intersection(&assigned).first() {
                return Err(InvalidState::DuplicateSlot(slot));
            }
            assigned = assigned.union(&node.slots);
            let id = node.id;
            if !cluster.nodes.insert(node) {
                return Err(InvalidState::DuplicateNode(id));
            }
        }
        cluster.link_replicas_to_masters();

        let highest = cluster.highest_config_epoch();
        cluster.current_epoch = state.current_epoch.max(state.last_vote_epoch).max(highest);
        cluster.last_vote_epoch = state.last_vote_epoch;
        cluster.migrating = state.migrating;
        cluster.importing = state.importing;
        cluster.slotwise = state.slotwise;
        if cluster.me().is_master() {
            cluster.inherit_transfer();
            if cluster.is_voter() {
                cluster.hold = Some(Hold::default());
                cluster.health.delay_after_restart(now);
            }
        }
        Ok(cluster)
    }

    fn with_myself(me: ClusterNode, config: ClusterConfig, seed: [u8; 32], now: Millis) -> Self {
        let folded =
            seed.as_chunks::<8>().0.iter().fold(0, |sum: u64, word| {
                sum.rotate_left(17).wrapping_add(u64::from_le_bytes(*word))
            });
        let mut rng = fastrand::Rng::with_seed(folded);
        let mut cluster = Self {
            sender: super::send::SendState::new(rng.u32(..)),
            role_state: super::roles::RoleState::new(now),
            nodes: NodeTable::new(me),
            config,
            rng,
            now,
            current_epoch: Epoch::ZERO,
            last_vote_epoch: Epoch::ZERO,
            migrating: BTreeMap::new(),
            importing: BTreeMap::new(),
            slotwise: Default::default(),
            data: Default::default(),
            topology: Default::default(),
            links: Default::default(),
            membership: Default::default(),
            detector: Default::default(),
            health: Default::default(),
            hold: None,
            campaign: Default::default(),
            handover: Default::default(),
            proposer: Default::default(),
            in_sync: Default::default(),
            transfer: None,
            incoming: Default::default(),
            counters: Default::default(),
            next_unreadable_log: now,
            bus_version: BusVersion::LATEST,
            output: Default::default(),
            changed: false,
            next_cron: now,
            last_hard_state: None,
            #[cfg(any(test, feature = "harness"))]
            votes_repeatedly: false,
        };
        // The saved IP may belong to someone else by now. The first ping tells the real one.
        cluster.nodes.me_mut().address.ip = None;
        cluster.describe_myself();
        cluster
    }

    /// Copies what the configuration says about this node into its entry.
    pub(super) fn describe_myself(&mut self) {
        let (me, config) = (self.nodes.me_mut(), &self.config);
        me.address = Address { ip: config.address.ip.or(me.address.ip), ..config.address };
        me.hostname.clone_from(&config.hostname);
        me.human_name.clone_from(&config.human_name);
        me.external_address.clone_from(&config.external_address);
        me.flags.set(NodeFlags::NO_FAILOVER, config.replica_no_failover);
        self.mark_dirty();
    }

    fn link_replicas_to_masters(&mut self) {
        let all = self.nodes.all().iter();
        let pairs: Vec<_> = all.filter_map(|node| Some((node.id, node.master?))).collect();
        for (replica, master) in pairs {
            let unlisted = NodeFlags::MASTER | NodeFlags::NO_ADDRESS;
            self.nodes.insert(ClusterNode::new(master, Address::default(), unlisted, self.now));
            let Some(master) = self.nodes.get_mut(master).filter(|node| node.is_master()) else {
                continue;
            };
            master.flags.insert(NodeFlags::MIGRATE_TO);
            let shard = master.shard;
            // A file from Redis 7.0 names no shards.
            if let Some(replica) = self.nodes.get_mut(replica)
                && replica.shard == ShardId(replica.id.0)
            {
                replica.shard = shard;
            }
        }
    }
}

/// Suspicions are not restored: they are as old as the file.
fn restored(info: NodeInfo, now: Millis) -> ClusterNode {
    let lasting = NodeFlags::MYSELF | NodeFlags::MASTER | NodeFlags::NO_FAILOVER;
    let mut node = ClusterNode::new(info.id, info.address, info.flags & lasting, now);
    node.hostname = info.hostname;
    node.human_name = info.human_name;
    node.shard = info.shard.unwrap_or(node.shard);
    node.config_epoch = info.config_epoch;
    node.slots = info.slots;
    if info.flags.contains(NodeFlags::REPLICA) {
        let _: SlotSet = node.make_replica(info.master.filter(|&master| master != info.id));
    }
    if !info.flags.contains(NodeFlags::MYSELF) && info.address.ip.is_none() {
        node.flags.insert(NodeFlags::NO_ADDRESS);
    }
    node
}
