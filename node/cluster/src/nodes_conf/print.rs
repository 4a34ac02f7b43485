//! Writing lines.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use super::{FLAG_NAMES, PrimaryPort, STATE_PREFIX, is_safe_name};
use crate::{DurableState, NodeFlags, NodeId, NodeInfo, Slot, payload};

/// One node's line, without a line end.
pub struct NodeLine<'a, A> {
    pub node: &'a NodeInfo,
    /// The second word, which depends on who reads it.
    pub address: A,
    /// Shown on this node's own line only.
    pub migrating: &'a BTreeMap<Slot, NodeId>,
    pub importing: &'a BTreeMap<Slot, NodeId>,
}

impl<A: Display> Display for NodeLine<'_, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let node = self.node;
        write!(f, "{} {}", node.id, self.address)?;
        let mut flags = FLAG_NAMES.iter().filter(|(flag, _)| node.flags.contains(*flag));
        write!(f, " {}", flags.next().map_or("noflags", |(_, name)| name))?;
        flags.try_for_each(|(_, name)| write!(f, ",{name}"))?;
        match node.master {
            Some(master) => write!(f, " {master}")?,
            None => f.write_str(" -")?,
        }
        let link = if node.connected { "connected" } else { "disconnected" };
        write!(f, " {} {} {} {link}", node.ping_sent, node.pong_received, node.config_epoch)?;
        for (first, last) in node.slots.ranges() {
            if first == last { write!(f, " {first}")? } else { write!(f, " {first}-{last}")? }
        }
        if node.flags.contains(NodeFlags::MYSELF) {
            let migrating = self.migrating.iter().map(|(slot, peer)| (slot, "->-", peer));
            let importing = self.importing.iter().map(|(slot, peer)| (slot, "-<-", peer));
            let mut open: Vec<_> = migrating.chain(importing).collect();
            open.sort();
            open.iter().try_for_each(|(slot, arrow, peer)| write!(f, " [{slot}{arrow}{peer}]"))?;
        }
        Ok(())
    }
}

pub fn print(state: &DurableState, primary: PrimaryPort) -> String {
    let mut text = String::new();
    for node in state.nodes.iter().filter(|node| !node.flags.contains(NodeFlags::HANDSHAKE)) {
        let (migrating, importing) = (&state.migrating, &state.importing);
        let line = NodeLine { node, address: stored_address(node, primary), migrating, importing };
        text += &format!("{line}\n");
    }
    let DurableState { current_epoch, last_vote_epoch, slotwise, .. } = state;
    let slotwise = STATE_PREFIX.to_owned() + &hex::encode(payload::encode_state(slotwise));
    // Redis and Valkey skip a variable that they do not know.
    text + &format!(
        "vars currentEpoch {current_epoch} lastVoteEpoch {last_vote_epoch} slotwise {slotwise}\n"
    )
}

fn stored_address(node: &NodeInfo, primary: PrimaryPort) -> impl Display {
    fmt::from_fn(move |f| {
        let address = node.address;
        if let Some(ip) = address.ip {
            write!(f, "{ip}")?;
        }
        let hostname = node.hostname.as_deref().filter(|name| is_safe_name(name));
        write!(f, ":{}@{},{}", address.port, address.bus_port, hostname.unwrap_or_default())?;
        let other_kind = if primary == PrimaryPort::Tls { "tcp-port" } else { "tls-port" };
        write!(f, ",{other_kind}={}", address.secondary_port)?;
        // Redis refuses a file with punctuation here. The node's next heartbeat brings the name.
        let plain =
            |name: &&str| name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b));
        if let Some(name) = node.human_name.as_deref().filter(plain) {
            write!(f, ",nodename={name}")?;
        }
        node.shard.map_or(Ok(()), |shard| write!(f, ",shard-id={shard}"))
    })
}
