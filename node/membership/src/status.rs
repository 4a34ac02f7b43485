//! What `CLUSTER INFO`, the metrics and `/readyz` say about this member.

use std::fmt::Display;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_cluster::{BusVersion, Role};
use slotwise_engine::stats::{Fields, Sink};
use slotwise_types::SlotSet;

use super::Membership;

impl Membership {
    /// The lines of `CLUSTER INFO`. No value may hold a colon, as redis-py splits a line at each.
    pub fn info(&self, fields: &mut Fields) {
        let (routes, traffic) = (self.routes.load(), &self.traffic);
        let (view, coverage) = (&routes.view, routes.view.coverage());
        let mut add = |name: &str, value: &dyn Display| fields.add(name.to_owned(), value);

        add("cluster_state", &if routes.up { "ok" } else { "fail" });
        add("cluster_slots_assigned", &coverage.assigned);
        add("cluster_slots_ok", &coverage.ok);
        add("cluster_slots_pfail", &coverage.pfail);
        add("cluster_slots_fail", &coverage.fail);
        add("cluster_known_nodes", &view.nodes.len());
        add("cluster_size", &coverage.size);
        add("cluster_current_epoch", &view.current_epoch);
        add("cluster_my_epoch", &routes.myself().map_or(0, |myself| myself.info.config_epoch.0));
        for (direction, counts) in [("sent", &traffic.sent), ("received", &traffic.received)] {
            for (kind, count) in counts.by_name().filter(|&(_, count)| count > 0) {
                add(&format!("cluster_stats_messages_{kind}_{direction}"), &count);
            }
            add(&format!("cluster_stats_messages_{direction}"), &counts.total());
        }
        add("total_cluster_links_buffer_limit_exceeded", &traffic.overflows.load(Relaxed));

        add("slotwise_dropped_publications", &traffic.dropped_publications.load(Relaxed));
        add("slotwise_unreadable_messages", &self.unreadable_messages());
        add("slotwise_bus_version", &BusVersion::LATEST);
        add("slotwise_lowest_bus_version", &view.lowest_bus_version);
        let electable = view
            .electable
            .map(|position| format!("epoch={},offset={}", position.epoch.0, position.offset));
        add("slotwise_electable", &electable.unwrap_or_default());
        add(
            "slotwise_role",
            &match view.role {
                Role::Master => "master",
                Role::Held => "held",
                Role::Replica { .. } => "replica",
            },
        );
        let ranges = |slots: &SlotSet| slots.to_string().replace(',', " ");
        add("slotwise_frozen_slots", &ranges(&view.frozen));
        add("slotwise_arriving_slots", &ranges(&view.arriving));
        for (number, record) in view.in_sync_records.iter().enumerate() {
            let members: Vec<_> = record.members.iter().map(ToString::to_string).collect();
            let (master, epoch, version) = (record.master, record.epoch, record.version);
            let text = format!(
                "master={master},epoch={epoch},version={version},members={}",
                members.join(" ")
            );
            add(&format!("slotwise_in_sync_{number}"), &text);
        }
    }

    /// Frames that ended their link, and payloads that the state machine dropped.
    fn unreadable_messages(&self) -> u64 {
        let payloads = self.routes.load().view.counters.unreadable_messages;
        self.traffic.malformed_frames.load(Relaxed) + payloads
    }

    /// The series that redis_exporter has no name for.
    pub fn metrics(&self, sink: &mut Sink) {
        let routes = self.routes.load();
        let owned = routes.myself().map_or(0, |myself| myself.info.slots.len());
        sink.gauge(
            "slotwise_slots_owned",
            "Slots that this node is the master of.",
            &[],
            owned as f64,
        );
        sink.gauge(
            "slotwise_lowest_bus_version",
            "The latest bus version that every known node speaks.",
            &[],
            routes.view.lowest_bus_version.0.into(),
        );
        let dropped = self.traffic.dropped_publications.load(Relaxed);
        for (name, help, count) in [
            (
                "slotwise_elections_total",
                "Elections that this node stood in.",
                routes.view.counters.elections_started,
            ),
            (
                "slotwise_failovers_total",
                "Times that this node was promoted.",
                routes.view.counters.failovers,
            ),
            (
                "slotwise_dropped_publications_total",
                "Published messages that a full bus link did not take.",
                dropped,
            ),
            (
                "slotwise_unreadable_messages_total",
                "Bus messages that were dropped because they could not be read.",
                self.unreadable_messages(),
            ),
        ] {
            sink.counter(name, help, &[], count as f64);
        }
    }

    /// Whether this node holds a current copy of some slots. Other shards' health plays no part, or one
    /// failure would take every pod out of service.
    pub fn readiness(&self) -> Result<(), &'static str> {
        let routes = self.routes.load();
        match routes.view.role {
            _ if routes.shard_slots().is_empty() => Err("this node's shard owns no slots"),
            Role::Held => Err("this restarted master is waiting to hear what its replicas hold"),
            Role::Master if !routes.leading => Err("this node is not serving as a master"),
            Role::Replica { .. } if !routes.streaming => {
                Err("this replica is not in sync with its master")
            }
            Role::Master | Role::Replica { .. } => Ok(()),
        }
    }
}
