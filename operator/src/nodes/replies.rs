//! Reads a node's replies into a view. What cannot be read makes the node unknown, never empty.

use std::collections::{BTreeMap, BTreeSet};
use std::str::FromStr;
use std::time::Duration;

use redis::FromRedisValue;
use slotwise_plan::{InSyncRecord, MemoryUsage, NodeView, OpenSlot, PeerView, ReplicaState};
use slotwise_types::{NodeId, Slot, SlotSet};

use super::NodeError;

/// One entry of `CLUSTER GETSLOTMIGRATIONS`.
pub(super) type MigrationEntry = BTreeMap<String, redis::Value>;

pub(super) struct NodeReplies {
    pub migrations: Vec<MigrationEntry>,
    pub cluster_info: String,
    pub cluster_nodes: String,
    pub info: String,
    pub options: BTreeMap<String, String>,
}

/// `CLUSTER NODES`.
pub(super) struct NodeTable {
    pub id: NodeId,
    pub myself: PeerView,
    pub open_slots: BTreeMap<Slot, OpenSlot>,
    pub peers: BTreeMap<NodeId, PeerView>,
}

fn unreadable(what: &str) -> NodeError {
    let shown: String = what.chars().take(120).collect();
    NodeError::Unexpected(format!("its reply is unreadable at {shown:?}"))
}

fn parse<T: FromStr>(text: &str) -> Result<T, NodeError> {
    text.parse().map_err(|_| unreadable(text))
}

/// Slots and ranges in any order, separated by spaces or commas.
fn parse_slots(text: &str) -> Result<SlotSet, NodeError> {
    text.split([' ', ',']).map(parse::<SlotSet>).collect()
}

/// The `name:value` lines of `INFO`, or the `name=value` parts of one such value.
struct InfoFields<'a>(BTreeMap<&'a str, &'a str>);

impl<'a> InfoFields<'a> {
    fn of_lines(text: &'a str) -> Self {
        Self(text.lines().filter_map(|line| line.split_once(':')).collect())
    }

    fn of_value(text: &'a str) -> Self {
        Self(text.split(',').filter_map(|part| part.split_once('=')).collect())
    }

    fn text(&self, name: &str) -> Option<&'a str> {
        self.0.get(name).copied()
    }

    fn optional<T: FromStr>(&self, name: &str) -> Result<Option<T>, NodeError> {
        self.text(name).map(parse).transpose()
    }

    /// Empty if there is no such field.
    fn slots(&self, name: &str) -> Result<SlotSet, NodeError> {
        parse_slots(self.text(name).unwrap_or_default())
    }

    fn required<T: FromStr>(&self, name: &str) -> Result<T, NodeError> {
        self.optional(name)?.ok_or_else(|| NodeError::Unexpected(format!("its reply lacks {name}")))
    }
}

const AOF_INCOMPLETE_SIGNS: [(&str, &str); 4] = [
    ("aof_rewrite_in_progress", "1"),
    ("aof_rewrite_scheduled", "1"),
    ("aof_last_bgrewrite_status", "err"),
    ("aof_last_write_status", "err"),
];
/// About how long a replica may be disconnected and still be elected, with the default
/// `cluster-replica-validity-factor`.
const RECENT_LINK_SECONDS: i64 = 60;

pub(super) fn view(mut replies: NodeReplies) -> Result<NodeView, NodeError> {
    let (info, cluster) =
        (InfoFields::of_lines(&replies.info), InfoFields::of_lines(&replies.cluster_info));
    if info.text("loading") == Some("1") {
        return Err(NodeError::Loading);
    }
    let table = node_table(&replies.cluster_nodes)?;
    let keys = info.text("db0").map(|db| InfoFields::of_value(db).required("keys")).transpose()?;
    let (mut migrating, migration_failure) = migrations(&replies.migrations)?;
    migrating = migrating.union(&cluster.slots("slotwise_frozen_slots")?);
    // A node that cannot tell which slots may be arriving, such as a replica, lists every slot that
    // it lacks. That is no migration.
    let arriving = cluster.slots("slotwise_arriving_slots")?;
    if arriving.union(&table.myself.slots) != SlotSet::all() {
        migrating = migrating.union(&arriving);
    }
    let is_secret = |name: &str| name == "masterauth" || name.ends_with("pass");
    replies.options.retain(|name, _| !is_secret(name));
    let replica = table.myself.master.map(|master| replica_state(master, &info, &cluster));
    Ok(NodeView {
        id: table.id,
        epoch: table.myself.epoch,
        slots: table.myself.slots,
        replica: replica.transpose()?,
        peers: table.peers,
        cluster_ok: cluster.text("cluster_state") == Some("ok"),
        held: cluster.text("slotwise_role") == Some("held"),
        keys: keys.unwrap_or(0),
        aof_is_complete: AOF_INCOMPLETE_SIGNS
            .iter()
            .all(|(field, value)| info.text(field) != Some(value)),
        memory: memory(&info)?,
        uptime: Duration::from_secs(info.required("uptime_in_seconds")?),
        options: replies.options,
        migrating,
        migration_failure,
        open_slots: table.open_slots,
        open_slots_unchanged: Duration::ZERO,
        since_slots_moved_out: Duration::ZERO,
        in_sync: in_sync_records(&cluster)?,
    })
}

fn memory(info: &InfoFields) -> Result<MemoryUsage, NodeError> {
    let uncounted = info.optional("mem_not_counted_for_evict")?.unwrap_or(0);
    let used = info.required::<u64>("used_memory")?.saturating_sub(uncounted);
    let dataset = info.optional("used_memory_dataset")?.unwrap_or(used);
    let policy = info.text("maxmemory_policy").unwrap_or_default();
    let evictable = match info.text("db0").map(InfoFields::of_value) {
        _ if policy.starts_with("allkeys-") => dataset,
        // Keys with an expiry are taken to be as large as the others.
        Some(db) if policy.starts_with("volatile-") => {
            let (keys, expiring): (u128, u64) = (db.required("keys")?, db.required("expires")?);
            let share = u128::from(dataset) * u128::from(expiring) / keys.max(1);
            u64::try_from(share).unwrap_or(dataset).min(dataset)
        }
        _ => 0,
    };
    Ok(MemoryUsage { used, dataset, evictable, max: info.required("maxmemory")? })
}

fn replica_state(
    master: NodeId,
    info: &InfoFields,
    cluster: &InfoFields,
) -> Result<ReplicaState, NodeError> {
    let has_copy = info.text("slotwise_synced") != Some("0");
    let follows_it = info.optional("slotwise_master_id")?.is_none_or(|id: NodeId| id == master);
    let link_up = info.text("master_link_status") == Some("up");
    let down_for: Option<i64> = info.optional("master_link_down_since_seconds")?;
    Ok(ReplicaState {
        master,
        synced: has_copy && follows_it && link_up,
        has_copy,
        // Release 0.1.0 writes the position in another form, but leaves it empty in the same cases.
        electable: cluster.text("slotwise_electable") != Some(""),
        linked_recently: link_up
            || down_for.is_some_and(|it| (0..=RECENT_LINK_SECONDS).contains(&it)),
        offset: info.optional::<i64>("slave_repl_offset")?.map_or(0, |it| it.max(0).unsigned_abs()),
    })
}

/// The slots that are moving, and why the latest export failed. The newest entry comes first.
fn migrations(entries: &[MigrationEntry]) -> Result<(SlotSet, Option<String>), NodeError> {
    let text = |entry: &MigrationEntry, field: &str| {
        let value = entry.get(field).and_then(|value| String::from_redis_value_ref(value).ok());
        value.ok_or_else(|| unreadable(field))
    };
    let mut moving = SlotSet::default();
    for entry in entries {
        if !matches!(text(entry, "state")?.as_str(), "success" | "failed" | "cancelled") {
            moving = moving.union(&parse_slots(&text(entry, "slot_ranges")?)?);
        }
    }
    let has = |entry: &MigrationEntry, field, value| text(entry, field).is_ok_and(|it| it == value);
    let latest = entries.iter().find(|entry| has(entry, "operation", "EXPORT"));
    let failed = latest.filter(|entry| has(entry, "state", "failed"));
    Ok((moving, failed.map(|entry| text(entry, "message")).transpose()?))
}

fn in_sync_records(cluster: &InfoFields) -> Result<BTreeMap<NodeId, InSyncRecord>, NodeError> {
    let records = (0..).map_while(|index| cluster.text(&format!("slotwise_in_sync_{index}")));
    let read = |fields: InfoFields| {
        let members = fields.text("members").unwrap_or_default().split_whitespace();
        let record = InSyncRecord {
            version: (fields.required("epoch")?, fields.required("version")?),
            replicas: members.map(parse).collect::<Result<BTreeSet<_>, _>>()?,
        };
        Ok((fields.required("master")?, record))
    };
    records.map(InfoFields::of_value).map(read).collect()
}

pub(super) fn node_table(text: &str) -> Result<NodeTable, NodeError> {
    let (mut own, mut peers, mut open_slots) = (None, BTreeMap::new(), BTreeMap::new());
    for line in text.lines().filter(|line| !line.is_empty()) {
        let words: Vec<_> = line.split_whitespace().collect();
        let [id, address, flags, master, _ping, _pong, epoch, link_state, slots @ ..] = &words[..]
        else {
            return Err(unreadable(line));
        };
        let has_flag = |wanted: &[&str]| flags.split(',').any(|flag| wanted.contains(&flag));
        if has_flag(&["handshake"]) {
            continue;
        }
        let client_address = address.split(['@', ',']).next().unwrap_or_default();
        let (ip, port) = client_address.rsplit_once(':').ok_or_else(|| unreadable(address))?;
        let (marks, ranges): (Vec<&str>, Vec<&str>) =
            slots.iter().partition(|it| it.starts_with('['));
        let peer = PeerView {
            ip: ip.parse().ok(),
            port: parse(port)?,
            master: Some(*master).filter(|it| *it != "-").map(parse).transpose()?,
            epoch: parse(epoch)?,
            slots: parse_slots(&ranges.join(" "))?,
            healthy: *link_state == "connected" && !has_flag(&["fail", "fail?", "noaddr"]),
        };
        if has_flag(&["myself"]) {
            open_slots = marks.into_iter().map(open_slot).collect::<Result<_, _>>()?;
            own = Some((parse(id)?, peer));
        } else {
            peers.insert(parse(id)?, peer);
        }
    }
    let (id, myself) =
        own.ok_or_else(|| unreadable("CLUSTER NODES, which lacks the node itself"))?;
    Ok(NodeTable { id, myself, open_slots, peers })
}

/// `[93->-ID]` or `[93-<-ID]`.
fn open_slot(mark: &str) -> Result<(Slot, OpenSlot), NodeError> {
    let inner = mark.trim_matches(['[', ']']);
    let (slot, state) = match (inner.split_once("->-"), inner.split_once("-<-")) {
        (Some((slot, target)), _) => (slot, OpenSlot::MigratingTo(parse(target)?)),
        (_, Some((slot, source))) => (slot, OpenSlot::ImportingFrom(parse(source)?)),
        _ => return Err(unreadable(mark)),
    };
    let slot = slot.parse::<u16>().ok().and_then(Slot::new);
    Ok((slot.ok_or_else(|| unreadable(mark))?, state))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(digit: char) -> NodeId {
        digit.to_string().repeat(40).parse().unwrap()
    }

    fn replies() -> NodeReplies {
        let [a, b, c, d] = ['a', 'b', 'c', 'd'].map(id);
        let migration = |fields: [(&str, &str); 4]| {
            fields.map(|(name, it)| (name.to_owned(), redis::Value::BulkString(it.into()))).into()
        };
        let export = |state, slots, message| {
            migration([
                ("operation", "EXPORT"),
                ("state", state),
                ("slot_ranges", slots),
                ("message", message),
            ])
        };
        NodeReplies {
            migrations: vec![export("failed", "1-2", "no room"), export("replicating", "5-6 9-9", "")],
            cluster_info: format!(
                "cluster_state:ok\r\nslotwise_role:held\r\nslotwise_frozen_slots:7-7\r\n\
                 slotwise_arriving_slots:100-199 201-16383\r\n\
                 slotwise_in_sync_0:master={a},epoch=3,version=8,members={a} {c}\r\n"
            ),
            cluster_nodes: format!(
                "{a} 10.0.0.1:6379@16379,,nodename=x myself,master - 0 0 3 connected 0-99 200 [93->-{b}] [300-<-{b}]\n\
                 {b} fd00::2:6379@16379 master,fail? - 0 0 4 connected 100-199\n\
                 {c} :0@0 slave,noaddr {a} 0 0 3 disconnected\n\
                 {d} 10.0.0.4:6379@16379 handshake - 0 0 0 connected\n"
            ),
            info: "# Server\r\nuptime_in_seconds:12\r\nused_memory:900\r\nmaxmemory:0\r\nloading:0\r\n\
                   db0:keys=41,expires=0,avg_ttl=0\r\n"
                .to_owned(),
            options: [("masterauth", "secret"), ("hz", "10")].map(|(n, v)| (n.into(), v.into())).into(),
        }
    }

    #[test]
    fn a_view_has_the_slots_peers_migrations_and_records_but_no_secret() {
        let view = view(replies()).unwrap();
        assert_eq!((view.id, view.epoch, view.keys, view.held), (id('a'), 3, 41, true));
        assert_eq!(view.slots.to_string(), "0-99,200");
        assert_eq!(view.open_slots[&Slot::new(93).unwrap()], OpenSlot::MigratingTo(id('b')));
        assert_eq!(view.open_slots[&Slot::new(300).unwrap()], OpenSlot::ImportingFrom(id('b')));
        assert_eq!(view.peers.keys().copied().collect::<Vec<_>>(), [id('b'), id('c')]);
        let suspect = &view.peers[&id('b')];
        assert_eq!((suspect.ip, suspect.healthy), ("fd00::2".parse().ok(), false));
        assert_eq!(view.peers[&id('c')].master, Some(id('a')));
        assert_eq!(view.migrating.to_string(), "5-7,9");
        assert_eq!(view.migration_failure.as_deref(), Some("no room"));
        assert_eq!(view.in_sync[&id('a')].version, (3, 8));
        assert!(view.in_sync[&id('a')].replicas.contains(&id('c')));
        assert_eq!(view.options.keys().collect::<Vec<_>>(), ["hz"]);
    }

    #[test]
    fn a_replica_that_restarted_or_lost_its_link_long_ago_has_only_an_old_copy() {
        for (down_for, recently) in [(-1, false), (3, true), (7200, false)] {
            let info = format!("slotwise_synced:1\nmaster_link_down_since_seconds:{down_for}");
            let cluster = InfoFields::of_lines("slotwise_electable:\r\n");
            let state = replica_state(id('a'), &InfoFields::of_lines(&info), &cluster).unwrap();
            assert!(!state.electable);
            assert_eq!(
                (state.has_copy, state.synced, state.linked_recently),
                (true, false, recently)
            );
        }
    }

    #[test]
    fn a_replica_is_electable_in_the_words_of_either_release() {
        for position in ["3:4711", "epoch=3,offset=4711"] {
            let line = format!("slotwise_electable:{position}\r\n");
            let (info, cluster) = (InfoFields::of_lines(""), InfoFields::of_lines(&line));
            assert!(replica_state(id('a'), &info, &cluster).unwrap().electable, "{position}");
        }
    }

    #[test]
    fn the_policy_says_how_much_may_be_evicted_and_buffers_do_not_count() {
        for (policy, evictable) in [("noeviction", 0), ("allkeys-lfu", 800), ("volatile-ttl", 200)]
        {
            let info = format!(
                "used_memory:1000\nmem_not_counted_for_evict:100\nused_memory_dataset:800\n\
                 maxmemory:950\nmaxmemory_policy:{policy}\ndb0:keys=40,expires=10,avg_ttl=0"
            );
            let expected = MemoryUsage { used: 900, dataset: 800, evictable, max: 950 };
            assert_eq!(memory(&InfoFields::of_lines(&info)).unwrap(), expected);
        }
    }

    #[test]
    fn a_damaged_key_count_or_slot_range_is_an_error_and_not_an_empty_node() {
        let mut bad_keys = replies();
        bad_keys.info = bad_keys.info.replace("keys=41", "keys=many");
        assert!(view(bad_keys).is_err());
        assert!(node_table(&replies().cluster_nodes.replace("0-99", "0-99999")).is_err());
    }

    #[test]
    fn no_damage_to_a_node_table_panics() {
        let mut rng = fastrand::Rng::with_seed(3);
        let table = replies().cluster_nodes.into_bytes();
        let refused = (0..2000).filter(|_| {
            let mut damaged = table.clone();
            for _ in 0..3 {
                damaged[rng.usize(..table.len())] = rng.choice(*b" \n-[]:@,<>9x\xff").unwrap();
            }
            node_table(&String::from_utf8_lossy(&damaged)).is_err()
        });
        assert!(refused.count() > 1000);
    }
}
