//! Listing and closing connections.

use slotwise_engine::clients::{ClientHandle, ClientId, ClientKind};
use slotwise_engine::messaging::describe_client;
use slotwise_engine::prelude::*;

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
    cx.out.text(describe_client(&cx.engine.tracking, &cx.client.handle) + "\n");
    Ok(())
}

pub fn list(cx: &mut Context, args: Args) -> Outcome {
    refresh_own_profile(cx, args);
    let clients = &cx.engine.clients;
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
    cx.out.text(
        handles
            .iter()
            .map(|handle| describe_client(&cx.engine.tracking, handle) + "\n")
            .collect::<String>(),
    );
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
    if let Some(name) = filter.user.filter(|name| cx.engine.acl.user(name).is_none()) {
        return Err(Error::new(format_args!("No such user '{}'", parse::shown(name))));
    }
    if let Some(name) = filter.user.filter(|name| cx.engine.acl.user(name).is_none()) {
        return Err(Error::new(format_args!("No such user '{}'", parse::shown(name))));
    }
    let mut killed = 0;
    for handle in cx.engine.clients.all().iter().filter(|handle| filter.matches(handle)) {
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
