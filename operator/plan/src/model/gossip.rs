//! How nodes learn of each other, with Redis Cluster's rules for slots and epochs.

use slotwise_types::{NodeId, SlotSet};

use super::World;
use crate::PeerView;

impl World {
    pub fn run_gossip(&mut self) {
        for id in self.reachable() {
            let known: Vec<_> = self.nodes[&id].peers.iter().map(|(id, it)| (*id, it.ip)).collect();
            for (other, ip) in known {
                let (own_ip, peer) = (self.nodes[&id].ip, &self.nodes[&other]);
                let calls_us = peer.peers.get(&id).is_some_and(|it| it.ip == Some(own_ip));
                let is_linked = self.is_reachable(other) && (ip == Some(peer.ip) || calls_us);
                if !self.happens_now() {
                    continue;
                }
                if is_linked {
                    self.hear(id, other);
                } else if let Some(peer) = self.node(id).peers.get_mut(&other) {
                    peer.healthy = false;
                }
            }
        }
    }

    /// `id` gets a heartbeat from `sender`.
    pub fn hear(&mut self, id: NodeId, sender: NodeId) {
        let (now, from) = (self.now, &self.nodes[&sender]);
        let (claimed, shard_id) = (from.slots.clone(), from.shard_id);
        let (ip, master, epoch) = (Some(from.ip), from.master, from.epoch);
        let known = &self.nodes[&id].peers;
        let is_news = |other: &NodeId| *other != id && !known.contains_key(other);
        let news: Vec<_> = (from.peers.iter().filter(|(other, _)| is_news(other)))
            .map(|(other, peer)| (*other, peer.ip))
            .collect();

        let node = self.node(id);
        let new_peer = |ip| PeerView {
            ip,
            port: 6379,
            master: None,
            epoch: 0,
            slots: SlotSet::default(),
            healthy: false,
        };
        for (other, ip) in news {
            if node.banned.get(&other).is_none_or(|until| *until <= now) {
                node.peers.insert(other, new_peer(ip));
            }
        }
        node.claims.insert(sender, claimed.clone());
        let peer = node.peers.entry(sender).or_insert(new_peer(ip));
        (peer.ip, peer.master, peer.epoch, peer.healthy) = (ip, master, epoch, true);
        if master.is_some() {
            peer.slots = SlotSet::default();
        } else if peer.slots != claimed {
            self.learn_claim(id, sender, epoch, &claimed, shard_id);
        }

        // Redis's UPDATE: the sender knows of a later claim to slots that this node still claims.
        let node = &self.nodes[&id];
        let update = self.nodes[&sender].peers.iter().find(|(other, peer)| {
            node.peers.contains_key(other)
                && !self.is_reachable(**other)
                && peer.epoch > node.epoch
                && !peer.slots.intersection(&node.slots).is_empty()
        });
        if let Some((&owner, peer)) = update {
            let (peer, shard_id) = (peer.clone(), self.nodes[&owner].shard_id);
            let slots = peer.slots.intersection(&self.nodes[&owner].slots);
            self.node(id).peers.insert(owner, peer.clone());
            self.learn_claim(id, owner, peer.epoch, &slots, shard_id);
        }

        let node = &self.nodes[&id];
        let both_claim = node.master.is_none() && !node.slots.is_empty() && !claimed.is_empty();
        if both_claim && node.epoch == epoch && id < sender {
            self.claim(id, &SlotSet::default());
        }
    }

    fn learn_claim(
        &mut self,
        id: NodeId,
        sender: NodeId,
        epoch: u64,
        claimed: &SlotSet,
        shard_id: NodeId,
    ) {
        let node = self.node(id);
        let stronger: Vec<_> = (node.peers.iter())
            .filter(|(other, peer)| **other != sender && peer.epoch >= epoch)
            .filter_map(|(other, peer)| Some(peer.slots.intersection(node.claims.get(other)?)))
            .collect();
        let own = Some(&node.slots).filter(|_| node.epoch >= epoch);
        let won = claimed.difference(&stronger.iter().chain(own).collect());
        for (other, peer) in &mut node.peers {
            peer.slots =
                if *other == sender { peer.slots.union(&won) } else { peer.slots.difference(&won) };
        }
        let lost = node.slots.intersection(&won);
        node.slots = node.slots.difference(&won);
        if node.shard_id == shard_id && !won.is_empty() {
            if node.master != Some(sender) {
                node.follow(sender, shard_id);
            }
        } else {
            node.data = node.data.difference(&lost);
            node.held &= !node.slots.is_empty();
        }
    }
}
