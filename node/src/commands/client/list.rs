//! Listing and closing connections.

use slotwise_resp::Protocol;

use crate::client::{ClientHandle, ClientId, ClientKind};
use crate::engine::prelude::*;
use crate::node::Node;

fn kind_named(name: &[u8]) -> Result<ClientKind, Error> {
    let kinds = [
        ("normal", ClientKind::Normal),
        ("pubsub", ClientKind::PubSub),
        ("replica", ClientKind::Replica),
        ("slave", ClientKind::Replica),
        ("master", ClientKind::Master),
    ];
    let found = kinds.into_iter().find(|(word, _)| name.is(word)).map(|(_, kind)| kind);
    found.ok_or_else(|| Error::new(format_args!("Unknown client type '{}'", parse::shown(name))))
}

/// One line of `CLIENT LIST`, without its line break.
pub fn describe(node: &Node, handle: &ClientHandle) -> String {
    let tracker = node.tracking.get(handle.id);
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
        profile.last_command.map_or("NULL", |command| command.name),
        profile.user,
        super::tracking::redirect_id(tracker.as_ref()),
        if handle.protocol() == Protocol::Resp3 { 3 } else { 2 },
        profile.library_name,
        profile.library_version,
    )
}

/// The connection refreshes its profile between batches, which would leave out this request.
fn refresh_own_profile(cx: &Context, args: Args) {
    let (mut profile, mut request) = (cx.client.handle.profile(), Vec::new());
    slotwise_resp::encode_request(&mut request, args);
    (profile.input_bytes, profile.output_bytes) = (request.len(), cx.out.len());
    cx.client.describe(&mut profile);
    (profile.blocked, profile.last_active) = (false, cx.db.now());
}

pub fn info(cx: &mut Context, args: Args) -> Outcome {
    refresh_own_profile(cx, args);
    cx.out.text(describe(cx.node, &cx.client.handle) + "\n");
    Ok(())
}

pub fn list(cx: &mut Context, args: Args) -> Outcome {
    refresh_own_profile(cx, args);
    let clients = &cx.node.clients;
    let handles = match args[2..] {
        [] => clients.all(),
        [filter, name] if filter.is("type") => {
            let kind = kind_named(name)?;
            clients.all().into_iter().filter(|handle| handle.profile().kind() == kind).collect()
        }
        [filter, _, ..] if filter.is("id") => {
            let id = |arg: &&[u8]| parse::integer_or(arg, i64::MIN..=i64::MAX, "Invalid client ID");
            let ids: Vec<_> = args[3..].iter().map(id).collect::<Result<_, _>>()?;
            ids.into_iter().filter_map(|id| clients.get(id as ClientId)).collect()
        }
        _ => return Err(Error::SYNTAX),
    };
    cx.out.text(handles.iter().map(|handle| describe(cx.node, handle) + "\n").collect::<String>());
    Ok(())
}

#[derive(Default)]
struct Filter<'a> {
    id: Option<ClientId>,
    kind: Option<ClientKind>,
    peer: Option<&'a [u8]>,
    local: Option<&'a [u8]>,
    user: Option<&'a [u8]>,
    includes_self: bool,
}

impl<'a> Filter<'a> {
    fn parse(words: Args<'a>) -> Result<Self, Error> {
        let mut filter = Self::default();
        for pair in words.chunks(2) {
            let &[name, value] = pair else { return Err(Error::SYNTAX) };
            match name {
                _ if name.is("id") => {
                    filter.id = Some(parse::integer_or(
                        value,
                        1..=i64::MAX,
                        "client-id should be greater than 0",
                    )? as ClientId);
                }
                _ if name.is("type") => filter.kind = Some(kind_named(value)?),
                _ if name.is("addr") => filter.peer = Some(value),
                _ if name.is("laddr") => filter.local = Some(value),
                _ if name.is("user") => filter.user = Some(value),
                _ if name.is("skipme") => {
                    filter.includes_self = super::either(value, "no", "yes").ok_or(Error::SYNTAX)?
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(filter)
    }

    fn matches(&self, handle: &ClientHandle) -> bool {
        let profile = handle.profile();
        let agrees = |wanted: Option<&[u8]>, actual: &str| {
            wanted.is_none_or(|wanted| wanted == actual.as_bytes())
        };
        self.id.is_none_or(|id| id == handle.id)
            && self.kind.is_none_or(|kind| kind == profile.kind())
            && agrees(self.peer, &handle.endpoints.peer_text)
            && agrees(self.local, &handle.endpoints.local_text)
            && agrees(self.user, &profile.user)
    }
}

pub fn kill(cx: &mut Context, args: Args) -> Outcome {
    let filter = match args[2..] {
        [peer] => Filter { peer: Some(peer), includes_self: true, ..Filter::default() },
        _ => Filter::parse(&args[2..])?,
    };
    if let Some(name) = filter.user.filter(|name| cx.node.acl.user(name).is_none()) {
        return Err(Error::new(format_args!("No such user '{}'", parse::shown(name))));
    }
    if let Some(name) = filter.user.filter(|name| cx.node.acl.user(name).is_none()) {
        return Err(Error::new(format_args!("No such user '{}'", parse::shown(name))));
    }
    let mut killed = 0;
    for handle in cx.node.clients.all().iter().filter(|handle| filter.matches(handle)) {
        match handle.id == cx.client.id() {
            false => handle.kill(),
            true if filter.includes_self => cx.close_after_reply(),
            true => continue,
        }
        killed += 1;
    }
    match args.len() {
        3 if killed == 0 => return Err(Error::new("No such client")),
        3 => cx.out.ok(),
        _ => cx.out.integer(killed),
    }
    Ok(())
}
