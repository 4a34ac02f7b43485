//! The commands of replication.

use slotwise_engine::clients::{Origin, ReplicaOptions};
use slotwise_engine::prelude::*;
use slotwise_runtime::probe;
use slotwise_shard::{LinkPhase, ResumePoint};
use slotwise_types::{NodeId, Offset};

use super::master::{self, SyncRequest};
use super::{failover, report, wait};
use crate::failover::{MAX_HOST, host_and_port};
use crate::replication::Replication;

const SYNCS: &[Flags] = &[Flags::ADMIN, Flags::NOSCRIPT, Flags::NO_ASYNC_LOADING, Flags::NO_MULTI];
const CHANGES_ROLE: &[Flags] =
    &[Flags::ADMIN, Flags::NOSCRIPT, Flags::STALE, Flags::NO_ASYNC_LOADING];

#[rustfmt::skip]
pub const COMMANDS: Family = Family { group: "server", categories: Categories::empty(), commands: &[
    Command::new("failover", -1, failover::command, "Makes a replica the master, losing no write.")
        .flags(&[Flags::ADMIN, Flags::NOSCRIPT, Flags::STALE]),
    Command::new("psync", -3, psync, "Starts or resumes replication from this node.").flags(SYNCS),
    Command::new("replconf", -1, replconf, "Describes a replica to its master.")
        .flags(&[Flags::ADMIN, Flags::NOSCRIPT, Flags::ANYTIME, Flags::ALLOW_BUSY, Flags::NOT_REPLAYED]),
    Command::new("replicaof", 3, replicaof, "Makes this node a replica, or a master.").flags(CHANGES_ROLE),
    Command::new("role", 1, report::role, "Returns the node's part in replication.")
        .flags(&[Flags::NOSCRIPT, Flags::ANYTIME, Flags::FAST]).acl(&[Categories::ADMIN, Categories::DANGEROUS]),
    Command::new("slaveof", 3, replicaof, "An old name of REPLICAOF.").flags(CHANGES_ROLE),
    Command::new("sync", 1, sync, "Starts replication from this node, with no way to resume it.").flags(SYNCS),
    Command::new("wait", 3, wait::wait, "Waits until replicas have this connection's writes.").flags(&[Flags::WAITS_ON_REQUEST])
        .acl(&[Categories::CONNECTION]).tips(&["request_policy:all_shards", "response_policy:agg_min"]),
    Command::new("waitaof", 4, wait::wait_for_disks, "Waits until this connection's writes are on disk.")
        .flags(&[Flags::NOSCRIPT, Flags::WAITS_ON_REQUEST]).acl(&[Categories::CONNECTION]).tips(&["request_policy:all_shards", "response_policy:agg_min"]),
]};

fn sync(cx: &mut Context, _: Args) -> Outcome {
    start_sync(cx, SyncRequest::Legacy)
}

fn psync(cx: &mut Context, args: Args) -> Outcome {
    let id = parse::shown(args[1]).into_owned();
    // The replica names the first byte that it lacks, counting from 1.
    let held = parse::integer(args[2])?.checked_sub(1).and_then(|held| held.try_into().ok());
    let request = match held {
        Some(offset) if id != "?" => SyncRequest::Resume(ResumePoint { id: id.clone(), offset }),
        _ => SyncRequest::Full,
    };
    if !args.get(3).is_some_and(|word| word.is("failover")) {
        return start_sync(cx, request);
    }
    let replication = Replication::of(cx.engine);
    if cx.config.cluster_enabled {
        return Err(failover::NOT_IN_CLUSTER);
    }
    if !replication.engine.status.is_replica() {
        return Err(Error::new("PSYNC FAILOVER can't be sent to a master."));
    }
    if !replication.shard().history().id.eq_ignore_ascii_case(&id) {
        return Err(Error::new("PSYNC FAILOVER replid must match my replid."));
    }
    replication.replicate(None, None);
    cx.take_over(move |connection| async move {
        replication.role_requests.carried_out().await;
        master::serve(replication, connection, request).await;
    })
}

fn start_sync(cx: &mut Context, request: SyncRequest) -> Outcome {
    let replication = Replication::of(cx.engine);
    let greeting = cx.client.replica_options.get_or_insert_default();
    if (greeting.wants_no_keys || greeting.wants_no_functions) && !greeting.wants_snapshot_only {
        return Err(Error::new("Filtered replica must have rdb-only"));
    }
    master::check(replication, &replication.shard(), greeting)?;
    cx.take_over(move |connection| master::serve(replication, connection, request))
}

fn replconf(cx: &mut Context, args: Args) -> Outcome {
    let (pairs, []) = args[1..].as_chunks::<2>() else { return Err(Error::SYNTAX) };
    for &[option, value] in pairs {
        // Neither has a reply. Their place is on a replication link, which acts on them itself.
        if option.is("ack") || option.is("getack") {
            return Ok(());
        }
        if option.is("slotwise-confirm") && cx.client.origin == Origin::Socket {
            return confirm(cx, value);
        }
        describe(cx.client.replica_options.get_or_insert_default(), option, value)?;
    }
    match pairs {
        [[option, _]] if option.is("slotwise-node") => {
            let myself = Replication::of(cx.engine).view().map(|view| view.myself.to_string());
            cx.out.simple(myself.as_deref().unwrap_or("-"));
        }
        _ => cx.out.ok(),
    }
    Ok(())
}

fn describe(greeting: &mut ReplicaOptions, option: &[u8], value: &[u8]) -> Outcome {
    match option.to_ascii_lowercase().as_slice() {
        b"listening-port" => greeting.port = parse::integer_in(value, 0..=65535)? as u16,
        b"ip-address" => {
            let is_name = |byte: &u8| byte.is_ascii_graphic() && !b",=".contains(byte);
            if value.len() > MAX_HOST || !value.iter().all(is_name) {
                return Err(Error::new(
                    "REPLCONF ip-address provided by replica instance is not a host",
                ));
            }
            greeting.ip = Some(String::from_utf8_lossy(value).into_owned());
        }
        // A capability is an offer, which a master is free not to take up.
        b"capa" => {
            greeting.takes_marked_end |= value.is("eof");
            greeting.takes_new_id |= value.is("psync2");
        }
        b"rdb-only" => greeting.wants_snapshot_only = parse::integer_in(value, 0..=1)? == 1,
        b"rdb-filter-only" => {
            let filters = slotwise_resp::split_words(value)
                .ok_or(Error::new("Missing rdb-filter-only values"))?;
            if let Some(unknown) =
                filters.iter().find(|filter| !filter.eq_ignore_ascii_case(b"functions"))
            {
                return Err(Error::new(format_args!(
                    "Unsupported rdb-filter-only option: {}",
                    parse::shown(unknown)
                )));
            }
            (greeting.wants_no_keys, greeting.wants_no_functions) = (true, filters.is_empty());
        }
        b"slotwise-node" => {
            let id = (value != b"-").then(|| NodeId::from_hex(value)).transpose();
            (greeting.is_slotwise, greeting.id) = (true, id.map_err(Error::new)?);
        }
        _ => {
            return Err(Error::new(format_args!(
                "Unrecognized REPLCONF option: {}",
                parse::shown(option)
            )));
        }
    }
    Ok(())
}

/// Answers like a read of the log up to the offset in `ID:OFFSET`, and so is held like one.
fn confirm(cx: &mut Context, question: &[u8]) -> Outcome {
    let question = parse::shown(question);
    let (id, offset) = question.split_once(':').ok_or(Error::SYNTAX)?;
    let offset: Offset = offset.parse().map_err(|_| Error::NOT_INTEGER)?;
    let (replication, point) =
        (Replication::of(cx.engine), ResumePoint { id: id.to_owned(), offset });
    let shard = replication.shard();
    if shard.is_replica() || !shard.includes(&point, replication.log_state()) {
        return Err(Error::new("This node is not the master of that history"));
    }
    cx.client.required.add(offset, 0);
    // With no replica in sync, only this node's file keeps what the asker is about to show.
    if !probe::fault("a confirmation does not wait for the AOF") {
        cx.client.last_seen = cx.client.last_seen.max(offset);
    }
    cx.out.ok();
    Ok(())
}

fn replicaof(cx: &mut Context, args: Args) -> Outcome {
    let replication = Replication::of(cx.engine);
    if cx.config.cluster_enabled {
        return Err(Error::new("REPLICAOF not allowed in cluster mode."));
    }
    if replication.failover.is_running() {
        return Err(Error::new("REPLICAOF not allowed while failing over."));
    }
    let master = match args {
        [_, no, one] if no.is("no") && one.is("one") => None,
        _ => Some(host_and_port(args[1], args[2])?),
    };
    let has_stopped =
        replication.shard().master_link().is_some_and(|link| link.phase() == LinkPhase::Stopped);
    if master == cx.config.replicaof && !has_stopped {
        cx.out.simple(if master.is_some() {
            "OK Already connected to specified master"
        } else {
            "OK"
        });
        return Ok(());
    }
    replication.replicate(master, None);
    if !cx.may_wait() {
        // Sentinel sends it in a transaction. The role changes as soon as that ends.
        cx.out.ok();
        return Ok(());
    }
    cx.defer(|mut out| async move {
        replication.role_requests.carried_out().await;
        out.ok();
        Ok(out)
    })
}
