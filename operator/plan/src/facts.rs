use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use slotwise_types::{NodeId, SlotSet};

use crate::{MemberId, ShardIndex};

/// The operator's own state, which the nodes cannot hold. The platform stores it for as long as the
/// volumes last, and must never give the planner an older version than it last wrote.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Facts {
    pub phase: ClusterPhase,
    /// Where each node was last reachable. It maps the ID of a node that is gone to its pod.
    #[serde(with = "keys_as_text")]
    pub nodes: BTreeMap<NodeId, LastSeen>,
    /// Members marked for removal. No other member's volume is ever deleted.
    pub retired: BTreeSet<MemberId>,
    /// Slots whose data loss was accepted, until the shard serves them again.
    #[serde(with = "values_as_text")]
    pub reclaiming: BTreeMap<ShardIndex, SlotSet>,
    /// Live options that the operator has set, so that it can restore their defaults.
    pub options: BTreeSet<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum ClusterPhase {
    /// Slots are being assigned for the first time. Clients are kept out.
    #[default]
    Forming,
    /// The initial data is being loaded. Clients are still kept out.
    Restoring,
    /// The cluster may hold users' data. It never leaves this phase.
    Formed,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LastSeen {
    pub member: MemberId,
    /// [`crate::PodView::uid`].
    #[serde(rename = "instance")]
    pub pod_uid: String,
    pub host: Option<String>,
    pub ip: IpAddr,
}

/// Node IDs are stored in hex, not in the bus's binary form.
mod keys_as_text {
    use super::*;

    type ByNode = BTreeMap<NodeId, LastSeen>;

    pub fn serialize<S: Serializer>(map: &ByNode, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(map.iter().map(|(id, value)| (id.to_string(), value)))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<ByNode, D::Error> {
        let stored = BTreeMap::<String, LastSeen>::deserialize(deserializer)?;
        stored.into_iter().map(|(id, value)| Ok((parse(&id)?, value))).collect()
    }
}

/// Slots are stored as `0-99,200`, not in the bus's binary form.
mod values_as_text {
    use super::*;

    type ByShard = BTreeMap<ShardIndex, SlotSet>;

    pub fn serialize<S: Serializer>(map: &ByShard, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(map.iter().map(|(shard, slots)| (shard, slots.to_string())))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<ByShard, D::Error> {
        let stored = BTreeMap::<ShardIndex, String>::deserialize(deserializer)?;
        stored.into_iter().map(|(shard, slots)| Ok((shard, parse(&slots)?))).collect()
    }
}

fn parse<T: FromStr<Err: Display>, E: serde::de::Error>(text: &str) -> Result<T, E> {
    text.parse().map_err(|problem| E::custom(format_args!("{text:?}: {problem}")))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn facts_are_stored_as_in_the_first_release_and_damage_is_named() {
        let id = "0123456789abcdef0123456789abcdef01234567";
        let stored = json!({
            "phase": "formed",
            "nodes": {id: {"member": "shard-1-0", "instance": "u", "host": "h", "ip": "10.0.0.1"}},
            "retired": ["shard-2-1"],
            "reclaiming": {"1": "0-99,200"},
            "options": ["hz"],
        });
        let facts: Facts = serde_json::from_str(&stored.to_string()).unwrap();
        assert_eq!(facts.reclaiming[&1].len(), 101);
        assert_eq!(json!(facts), stored);
        for (good, bad) in [(id, "xyz"), ("0-99,200", "0-99999")] {
            let error = serde_json::from_str::<Facts>(&stored.to_string().replace(good, bad));
            assert!(error.unwrap_err().to_string().contains(bad));
        }
    }
}
