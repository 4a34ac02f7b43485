//! A client as `CLIENT LIST` and `ACL LOG` show it.

use slotwise_resp::Protocol;

use super::{Tracker, Tracking};
use crate::clients::{ClientHandle, ClientKind};

/// One line of `CLIENT LIST`, without its line break.
pub fn describe_client(tracking: &Tracking, handle: &ClientHandle) -> String {
    let tracker = tracking.get(handle.id);
    let (profile, endpoints) = (handle.profile().clone(), &handle.endpoints);
    let flags = [
        ('O', profile.monitoring),
        ('S', profile.link == Some(ClientKind::Replica)),
        ('M', profile.link == Some(ClientKind::Master)),
        ('P', profile.kind() == ClientKind::PubSub),
        ('x', profile.queued.is_some()),
        ('b', profile.blocked),
        ('t', tracker.is_some()),
        ('R', tracker.as_ref().is_some_and(|tracker| tracker.is_redirect_broken())),
        ('B', tracker.as_ref().is_some_and(|tracker| !tracker.prefixes.is_empty())),
        ('d', handle.is_watch_broken()),
        ('U', endpoints.peer.is_none() && endpoints.fd.is_some()),
        ('r', profile.readonly),
        ('e', profile.no_evict),
        ('T', profile.no_touch),
    ];
    let flags: String =
        flags.into_iter().filter(|(_, set)| *set).map(|(letter, _)| letter).collect();
    let seconds_since = |time| crate::clock::now().saturating_sub(time) / 1000;
    let [channels, patterns, shard_channels] = profile.subscriptions;
    format!(
        "id={} addr={} laddr={} fd={} name={} age={} idle={} flags={} db=0 \
         sub={channels} psub={patterns} ssub={shard_channels} multi={} \
         qbuf={} qbuf-free={} argv-mem=0 multi-mem={} rbs={} rbp={} obl={} oll=0 omem={} tot-mem={} \
         events={} cmd={} user={} redir={} resp={} lib-name={} lib-ver={}",
        handle.id,
        endpoints.peer_text,
        endpoints.local_text,
        endpoints.fd.unwrap_or(-1),
        profile.name,
        seconds_since(handle.created),
        seconds_since(profile.last_active),
        if flags.is_empty() { "N" } else { &flags },
        profile.queued.map_or(-1, |queued| queued as i64),
        profile.input_bytes,
        profile.input_capacity.saturating_sub(profile.input_bytes),
        profile.queued_bytes,
        profile.output_capacity,
        profile.output_capacity,
        profile.output_bytes,
        profile.output_bytes,
        profile.memory_usage(),
        if profile.output_bytes > 0 { "rw" } else { "r" },
        profile.last_command.map_or("NULL", |command| command.name.as_str()),
        profile.user,
        redirect_id(tracker.as_ref()),
        if handle.protocol() == Protocol::Resp3 { 3 } else { 2 },
        profile.library_name,
        profile.library_version,
    )
}

pub fn redirect_id(tracker: Option<&Tracker>) -> i64 {
    tracker.map_or(-1, |tracker| tracker.redirect.as_ref().map_or(0, |(id, _)| *id as i64))
}
