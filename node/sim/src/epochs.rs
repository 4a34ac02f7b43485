//! What must hold of every frame on the bus: one owner of a slot in each epoch, and no epoch that
//! goes back.

use std::collections::BTreeMap;

use slotwise_cluster::wire::{self, Frame};
use slotwise_cluster::{Epoch, Header};
use slotwise_types::{NodeId, SlotSet};

#[derive(Default)]
pub struct Epochs {
    /// By socket.
    links: BTreeMap<usize, Link>,
    /// Everything that any master has claimed.
    claims: BTreeMap<Epoch, BTreeMap<NodeId, SlotSet>>,
    /// The highest that each node has sent, in any of its processes.
    highest: BTreeMap<NodeId, Sent>,
    /// The same, before the node's present process.
    before_restart: BTreeMap<NodeId, Sent>,
}

#[derive(Default)]
struct Link {
    unparsed: Vec<u8>,
    last: Sent,
}

#[derive(Clone, Copy, Default)]
struct Sent {
    current_epoch: Epoch,
    /// As a master.
    config_epoch: Epoch,
}

impl Sent {
    fn max(self, other: Self) -> Self {
        Self {
            current_epoch: self.current_epoch.max(other.current_epoch),
            config_epoch: self.config_epoch.max(other.config_epoch),
        }
    }
}

impl Epochs {
    pub fn note_restart(&mut self, node: NodeId) {
        self.before_restart.extend(self.highest.get(&node).map(|sent| (node, *sent)));
    }

    /// Takes the next bytes that a socket sends.
    pub fn check(&mut self, socket: usize, bytes: &[u8]) {
        let mut unparsed = std::mem::take(&mut self.links.entry(socket).or_default().unparsed);
        unparsed.extend_from_slice(bytes);
        while let Some(length) = wire::frame_len(&unparsed, wire::MAX_CONTROL_FRAME_LEN)
            .expect("a node sends only frames")
            .filter(|length| *length <= unparsed.len())
        {
            let frame = wire::decode(&unparsed[..length]).expect("a node sends only valid frames");
            if let Frame::Control(message) = frame {
                self.check_order(socket, &message.header);
                self.check_claim(&message.header);
            }
            unparsed.drain(..length);
        }
        self.links.entry(socket).or_default().unparsed = unparsed;
    }

    /// A frame may wait for its link while later ones leave on others. So it is compared only with
    /// those of the same link, and of earlier processes.
    fn check_order(&mut self, socket: usize, header: &Header) {
        let (sender, link) = (header.sender, self.links.entry(socket).or_default());
        let least = link.last.max(self.before_restart.get(&sender).copied().unwrap_or_default());
        let config_epoch =
            if header.master.is_none() { header.config_epoch } else { least.config_epoch };
        assert!(
            header.current_epoch >= least.current_epoch && config_epoch >= least.config_epoch,
            "an epoch of {sender} went back"
        );
        link.last = Sent { current_epoch: header.current_epoch, config_epoch };
        let highest = self.highest.entry(sender).or_default();
        *highest = highest.max(link.last);
    }

    fn check_claim(&mut self, header: &Header) {
        let Header { sender, config_epoch, ref slots, master: None, .. } = *header else { return };
        let claims = self.claims.entry(config_epoch).or_default();
        if claims.get(&sender) == Some(slots) {
            return;
        }
        for (rival, theirs) in claims.iter().filter(|(id, _)| **id != sender) {
            assert!(
                !theirs.intersects(slots),
                "two owners in epoch {config_epoch}: {sender} and {rival}"
            );
        }
        let own = claims.entry(sender).or_default();
        *own = own.union(slots);
    }
}
