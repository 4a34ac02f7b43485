//! `CLUSTER`, and the commands with which a client steers its own routing.

mod membership;
mod slots;
mod topology;

use slotwise_cluster::{ClusterCommand, ClusterReply};
use slotwise_engine::prelude::*;
use slotwise_types::NodeId;

use super::{CommandError, Membership};

const REPORTS: &[Flags] = &[Flags::ANYTIME];
const INSPECTS: &[Flags] = &[Flags::ADMIN, Flags::STALE];
const CHANGES: &[Flags] =
    &[Flags::ADMIN, Flags::STALE, Flags::NO_ASYNC_LOADING, Flags::CHANGES_CLUSTER];
const VARIES: &[&str] = &["nondeterministic_output"];

#[rustfmt::skip]
pub const COMMANDS: Family = Family { group: "cluster", categories: Categories::empty(), commands: &[
    Command::new("asking", 1, asking, "Lets the next command use a slot that is being imported.").flags(&[Flags::FAST, Flags::SETS_ASKING]).acl(&[Categories::CONNECTION]),
    Command::new("readonly", 1, |cx, _| set_readonly(cx, true), "Lets this connection read from a replica.").flags(&[Flags::FAST, Flags::ANYTIME]).acl(&[Categories::CONNECTION]),
    Command::new("readwrite", 1, |cx, _| set_readonly(cx, false), "Ends READONLY.").flags(&[Flags::FAST, Flags::ANYTIME]).acl(&[Categories::CONNECTION]),
    Command::container("cluster", "Looks at the cluster, and changes it."),

    Command::new("cluster|info", 2, topology::info, "Gives the cluster's state and this node's bus statistics.").flags(REPORTS).tips(VARIES),
    Command::new("cluster|myid", 2, topology::my_id, "Gives this node's ID.").flags(REPORTS),
    Command::new("cluster|myshardid", 2, topology::my_shard_id, "Gives the ID of this node's shard.").flags(REPORTS).tips(VARIES),
    Command::new("cluster|nodes", 2, topology::nodes, "Lists every node, one on each line.").flags(REPORTS).tips(VARIES),
    Command::new("cluster|slots", 2, topology::slots, "Lists each range of slots with the nodes that serve it.").flags(REPORTS).tips(VARIES),
    Command::new("cluster|shards", 2, topology::shards, "Lists each shard with its slots and its nodes.").flags(REPORTS).tips(VARIES),
    Command::new("cluster|links", 2, topology::links, "Lists this node's bus links.").flags(REPORTS).tips(VARIES),
    Command::new("cluster|replicas", 3, topology::replicas, "Lists a master's replicas.").flags(INSPECTS).tips(VARIES),
    Command::new("cluster|slaves", 3, topology::replicas, "Lists a master's replicas.").flags(INSPECTS).tips(VARIES),
    Command::new("cluster|count-failure-reports", 3, topology::count_failure_reports, "Counts the masters that suspect a node.").flags(INSPECTS).tips(VARIES),

    Command::new("cluster|keyslot", 3, slots::key_slot, "Gives a key's slot.").flags(REPORTS),
    Command::new("cluster|countkeysinslot", 3, slots::count_keys, "Counts this node's keys in a slot.").flags(&[Flags::STALE, Flags::ROAMS]),
    Command::new("cluster|getkeysinslot", 4, slots::get_keys, "Lists some of this node's keys in a slot.").flags(&[Flags::STALE, Flags::ROAMS]).tips(VARIES),
    Command::new("cluster|addslots", -3, |cx, args| submit(cx, |_| Ok(ClusterCommand::AddSlots(slots::listed(args)?))), "Takes slots that have no owner.").flags(CHANGES),
    Command::new("cluster|addslotsrange", -4, |cx, args| submit(cx, |cx| Ok(ClusterCommand::AddSlots(slots::in_ranges(cx, args)?))), "Takes ranges of slots that have no owner.").flags(CHANGES),
    Command::new("cluster|delslots", -3, |cx, args| submit(cx, |_| Ok(ClusterCommand::DelSlots(slots::listed(args)?))), "Forgets who owns these slots.").flags(CHANGES),
    Command::new("cluster|delslotsrange", -4, |cx, args| submit(cx, |cx| Ok(ClusterCommand::DelSlots(slots::in_ranges(cx, args)?))), "Forgets who owns these ranges of slots.").flags(CHANGES),
    Command::new("cluster|flushslots", 2, |cx, _| submit(cx, |cx| Ok(ClusterCommand::FlushSlots { has_keys: has_keys(cx) })), "Gives up all slots of an empty node.").flags(CHANGES).flags(&[Flags::WIDE]),
    Command::new("cluster|setslot", -4, |cx, args| submit(cx, |cx| slots::set_slot(cx, args)), "Marks a slot as migrating, importing or stable, or names its owner.").flags(CHANGES).flags(&[Flags::WIDE]).slot_argument(2),

    Command::new("cluster|meet", -4, |cx, args| submit(cx, |_| membership::meet(args)), "Joins this node and another into one cluster.").flags(CHANGES),
    Command::new("cluster|forget", 3, |cx, args| submit(cx, |_| Ok(ClusterCommand::Forget(node_id(args[2])?))), "Removes a node from the cluster.").flags(CHANGES),
    Command::new("cluster|replicate", 3, |cx, args| submit(cx, |cx| membership::replicate(cx, args)), "Makes this node a replica of a master.").flags(CHANGES).flags(&[Flags::WIDE]),
    Command::new("cluster|failover", -2, |cx, args| submit(cx, |_| membership::failover(args)), "Makes this replica its shard's master.").flags(CHANGES),
    Command::new("cluster|reset", -2, |cx, args| submit(cx, |cx| membership::reset(cx, args)), "Forgets all other nodes and all slots.").flags(INSPECTS).flags(&[Flags::NOSCRIPT, Flags::WIDE, Flags::CHANGES_CLUSTER]),
    Command::new("cluster|bumpepoch", 2, |cx, _| submit(cx, |_| Ok(ClusterCommand::BumpEpoch)), "Takes the highest config epoch, without a vote.").flags(CHANGES).tips(VARIES),
    Command::new("cluster|set-config-epoch", 3, |cx, args| submit(cx, |_| membership::set_config_epoch(args)), "Sets a new node's config epoch.").flags(CHANGES),
    Command::new("cluster|saveconfig", 2, |cx, _| submit(cx, |_| Ok(ClusterCommand::SaveConfig)), "Writes nodes.conf now.").flags(CHANGES),
]};

/// The node's membership, or the refusal of a node that has none.
pub fn membership_of(cx: &Context) -> Result<&'static Membership, Error> {
    cx.engine.optional_layer().ok_or(Error::fixed("ERR This instance has cluster support disabled"))
}

impl From<CommandError> for Error {
    fn from(error: CommandError) -> Self {
        Self::new(error)
    }
}

fn asking(cx: &mut Context, _: Args) -> Outcome {
    membership_of(cx)?;
    cx.client.asking = true;
    cx.out.ok();
    Ok(())
}

fn set_readonly(cx: &mut Context, readonly: bool) -> Outcome {
    membership_of(cx)?;
    cx.client.readonly = readonly;
    cx.out.ok();
    Ok(())
}

/// Has the state machine carry out a change. Any slot that `parse` locked stays locked until the
/// routes have it, so what `parse` saw of the keys is still true then.
fn submit(
    cx: &mut Context,
    parse: impl FnOnce(&mut Context) -> Result<ClusterCommand, Error>,
) -> Outcome {
    let membership = membership_of(cx)?;
    let reply = membership.bus.command_blocking(parse(cx)?)?;
    let write = move |out: &mut Reply| match reply {
        ClusterReply::Ok => out.ok(),
        ClusterReply::Bumped(epoch) => out.simple(format!("BUMPED {epoch}")),
        ClusterReply::Still(epoch) => out.simple(format!("STILL {epoch}")),
    };
    if !cx.may_wait() {
        write(cx.out);
        return Ok(());
    }
    // The client's next command finds the new role taken up, and the lost keys gone.
    cx.defer(|mut out| async move {
        membership.settled().await;
        write(&mut out);
        Ok(out)
    })
}

/// Keeps every slot locked, so no write that is under way can make the answer false.
fn has_keys(cx: &mut Context) -> bool {
    slotwise_types::Slot::all().any(|slot| !cx.db.slot(slot).table.is_empty())
}

fn node_id(word: &[u8]) -> Result<NodeId, Error> {
    NodeId::from_hex(word).map_err(|_| unknown_node(word))
}

fn unknown_node(word: &[u8]) -> Error {
    Error::new(format_args!("Unknown node {}", parse::shown(word)))
}
