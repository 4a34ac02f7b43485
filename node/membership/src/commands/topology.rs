//! The subcommands that describe the cluster. They read the published view, and wait for nothing.

use std::collections::BTreeMap;

use slotwise_cluster::nodes_conf::NodeLine;
use slotwise_cluster::{LinkId, NodeFlags, NodeView, View};
use slotwise_config::EndpointType;
use slotwise_engine::prelude::*;
use slotwise_engine::stats::Fields;
use slotwise_types::NodeId;

use super::{membership_of, node_id, unknown_node};
use crate::addresses::Addressing;

pub fn info(cx: &mut Context, _: Args) -> Outcome {
    let mut fields = Fields::default();
    membership_of(cx)?.info(&mut fields);
    cx.out.text(fields.to_string());
    Ok(())
}

pub fn my_id(cx: &mut Context, _: Args) -> Outcome {
    let id = membership_of(cx)?.view().myself;
    cx.out.bulk(id.to_string());
    Ok(())
}

pub fn my_shard_id(cx: &mut Context, _: Args) -> Outcome {
    let view = membership_of(cx)?.view();
    let shard = view.node(view.myself).and_then(|myself| myself.info.shard);
    cx.out.bulk_or_null(shard.map(|shard| shard.to_string()));
    Ok(())
}

pub fn nodes(cx: &mut Context, _: Args) -> Outcome {
    let (view, addressing) = (membership_of(cx)?.view(), Addressing::of(cx.config, cx.client));
    let text: String = view.nodes.iter().map(|node| line(&view, node, addressing) + "\n").collect();
    cx.out.text(text);
    Ok(())
}

pub fn replicas(cx: &mut Context, args: Args) -> Outcome {
    let (view, addressing) = (membership_of(cx)?.view(), Addressing::of(cx.config, cx.client));
    let master = find_node(&view, args[2])?;
    if master.info.flags.contains(NodeFlags::REPLICA) {
        return Err(Error::fixed("ERR The specified node is not a master"));
    }
    let replicas = view.replicas_of(master.info.id);
    cx.out.bulks(replicas.map(|node| line(&view, node, addressing)).collect::<Vec<_>>());
    Ok(())
}

pub fn count_failure_reports(cx: &mut Context, args: Args) -> Outcome {
    let view = membership_of(cx)?.view();
    cx.out.integer(find_node(&view, args[2])?.failure_reports);
    Ok(())
}

pub fn slots(cx: &mut Context, _: Args) -> Outcome {
    let (view, addressing) = (membership_of(cx)?.view(), Addressing::of(cx.config, cx.client));
    let shards = by_master(&view);
    let serves = |node: &&&NodeView| node.has_copy && !node.info.flags.contains(NodeFlags::FAIL);
    cx.out.array(view.ranges().count());
    for (first, last, owner) in view.ranges() {
        let members = shards.get(&owner.info.id).into_iter().flatten();
        let replicas: Vec<_> =
            members.filter(|node| node.info.id != owner.info.id).filter(serves).collect();
        cx.out.array(3 + replicas.len());
        cx.out.integer(first.number());
        cx.out.integer(last.number());
        for node in std::iter::once(&owner).chain(replicas) {
            write_slot_server(cx.out, node, addressing);
        }
    }
    Ok(())
}

pub fn shards(cx: &mut Context, _: Args) -> Outcome {
    let (view, addressing) = (membership_of(cx)?.view(), Addressing::of(cx.config, cx.client));
    let shards = by_master(&view);
    cx.out.array(shards.len());
    for members in shards.values() {
        let ranges = members.iter().flat_map(|node| node.info.slots.ranges());
        let bounds: Vec<_> = ranges.flat_map(<[_; 2]>::from).collect();
        cx.out.map(2);
        cx.out.bulk("slots");
        cx.out.array(bounds.len());
        bounds.iter().for_each(|slot| cx.out.integer(slot.number()));
        cx.out.bulk("nodes");
        cx.out.array(members.len());
        members.iter().for_each(|node| write_shard_member(cx.out, node, addressing));
    }
    Ok(())
}

pub fn links(cx: &mut Context, _: Args) -> Outcome {
    let routes = membership_of(cx)?.routes.load();
    cx.out.array(routes.links.len());
    for &(info, unsent) in &routes.links {
        let direction = if matches!(info.link, LinkId::Outbound(_)) { "to" } else { "from" };
        write_map(
            cx.out,
            &[
                ("direction", Some(Field::Text(direction))),
                ("node", Some(Field::Text(&info.node.to_string()))),
                ("create-time", Some(Field::Number(info.created))),
                ("events", Some(Field::Text(if unsent == 0 { "r" } else { "rw" }))),
                ("send-buffer-allocated", Some(Field::Number(unsent as u64))),
                ("send-buffer-used", Some(Field::Number(unsent as u64))),
            ],
        );
    }
    Ok(())
}

fn find_node<'a>(view: &'a View, word: &[u8]) -> Result<&'a NodeView, Error> {
    view.node(node_id(word)?).ok_or_else(|| unknown_node(word))
}

fn line(view: &View, node: &NodeView, addressing: Addressing) -> String {
    let location = addressing.locate(node);
    let mut address = format!("{}:{}@{}", location.ip, location.port, node.info.address.bus_port);
    address.extend(location.hostname.into_iter().flat_map(|hostname| [",", hostname]));
    let (migrating, importing) = (&view.migrating, &view.importing);
    NodeLine { node: &node.info, address, migrating, importing }.to_string()
}

/// Each master with its replicas, the master first. Redis 7.0 has no shard IDs to group by.
fn by_master(view: &View) -> BTreeMap<NodeId, Vec<&NodeView>> {
    let mut shards = BTreeMap::<_, Vec<_>>::new();
    for node in view.nodes.iter().filter(|node| !node.info.flags.contains(NodeFlags::HANDSHAKE)) {
        let members = shards.entry(node.info.master.unwrap_or(node.info.id)).or_default();
        members.insert(if node.info.master.is_none() { 0 } else { members.len() }, node);
    }
    shards
}

fn write_slot_server(out: &mut Reply, node: &NodeView, addressing: Addressing) {
    let location = addressing.locate(node);
    out.array(4);
    out.bulk_or_null(location.endpoint().host.as_deref());
    out.integer(location.port);
    out.bulk(node.info.id.to_string());
    let unless =
        |shown, text: Option<_>| text.filter(|_| location.preferred != shown).map(Field::Text);
    write_map(
        out,
        &[
            ("ip", unless(EndpointType::Ip, Some(&*location.ip))),
            ("hostname", unless(EndpointType::Hostname, location.hostname)),
        ],
    );
}

fn write_shard_member(out: &mut Reply, node: &NodeView, addressing: Addressing) {
    let location = addressing.locate(node);
    let port = |tls| {
        let port = if tls == addressing.tls { location.port } else { location.other_port };
        (port != 0).then_some(Field::Number(port.into()))
    };
    let is_replica = node.info.flags.contains(NodeFlags::REPLICA);
    let health = match node.info.flags.contains(NodeFlags::FAIL) {
        true => "fail",
        false if is_replica && !node.has_copy => "loading",
        false => "online",
    };
    write_map(
        out,
        &[
            ("id", Some(Field::Text(&node.info.id.to_string()))),
            ("port", port(false)),
            ("tls-port", port(true)),
            ("ip", Some(Field::Text(&location.ip))),
            ("endpoint", Some(Field::Text(&location.endpoint().host.unwrap_or_default()))),
            ("hostname", location.hostname.map(Field::Text)),
            ("role", Some(Field::Text(if is_replica { "replica" } else { "master" }))),
            ("replication-offset", Some(Field::Number(node.offset))),
            ("health", Some(Field::Text(health))),
        ],
    );
}

#[derive(Clone, Copy)]
enum Field<'a> {
    Text(&'a str),
    Number(u64),
}

fn write_map(out: &mut Reply, fields: &[(&str, Option<Field>)]) {
    let present = || fields.iter().filter_map(|&(name, field)| Some((name, field?)));
    out.map(present().count());
    for (name, field) in present() {
        out.bulk(name);
        match field {
            Field::Text(text) => out.bulk(text),
            Field::Number(number) => out.integer(number),
        }
    }
}
