//! `CLIENT TRACKING` and its relatives.

use std::sync::Arc;

use slotwise_engine::clients::ClientId;
use slotwise_engine::messaging::{Caching, CachingMode, Tracker, redirect_id};
use slotwise_engine::prelude::*;

#[derive(Default)]
struct TrackingOptions<'a> {
    redirect: Option<ClientId>,
    prefixes: Vec<&'a [u8]>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
}

impl<'a> TrackingOptions<'a> {
    fn parse(words: Args<'a>) -> Result<Self, Error> {
        let (mut options, mut words) = (Self::default(), words.iter());
        while let Some(word) = words.next() {
            match word {
                _ if word.is("bcast") => options.broadcast = true,
                _ if word.is("optin") => options.opt_in = true,
                _ if word.is("optout") => options.opt_out = true,
                _ if word.is("noloop") => options.no_loop = true,
                _ if word.is("prefix") => options.prefixes.push(words.next().ok_or(Error::SYNTAX)?),
                _ if word.is("redirect") => {
                    let id = parse::integer(words.next().ok_or(Error::SYNTAX)?)?;
                    if options.redirect.replace(id as ClientId).is_some() {
                        return Err(Error::new(
                            "A client can only redirect to a single other client",
                        ));
                    }
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    fn mode(&self, before: Option<CachingMode>) -> Result<CachingMode, Error> {
        use CachingMode::{Broadcast, OptIn, OptOut, Reads};
        let refuse = |reason| Err(Error::new(reason));
        if !self.broadcast && !self.prefixes.is_empty() {
            return refuse("PREFIX option requires BCAST mode to be enabled");
        }
        if before.is_some_and(|mode| (mode == Broadcast) != self.broadcast) {
            return refuse(
                "You can't switch BCAST mode on/off before disabling tracking for this client, and then re-enabling it with a different mode.",
            );
        }
        match (self.broadcast, self.opt_in, self.opt_out, before) {
            (true, false, false, _) => Ok(Broadcast),
            (true, ..) => refuse("OPTIN and OPTOUT are not compatible with BCAST"),
            (_, true, true, _) => refuse("You can't use both OPTIN and OPTOUT"),
            (_, true, _, Some(OptOut)) | (_, _, true, Some(OptIn)) => refuse(
                "You can't switch OPTIN/OPTOUT mode before disabling tracking for this client, and then re-enabling it with a different mode.",
            ),
            (_, true, ..) => Ok(OptIn),
            (_, _, true, _) => Ok(OptOut),
            _ => Ok(Reads),
        }
    }

    /// The client's prefixes with the new ones added. None may start with another.
    fn add_prefixes(&self, mut prefixes: Vec<Box<[u8]>>) -> Result<Vec<Box<[u8]>>, Error> {
        for (place, new) in self.prefixes.iter().enumerate() {
            let overlaps = |other: &&[u8]| new.starts_with(other) || other.starts_with(new);
            let existing = prefixes
                .iter()
                .map(|other| &**other)
                .find(overlaps)
                .map(|other| ("an existing", other));
            let given = self.prefixes[place + 1..]
                .iter()
                .copied()
                .find(overlaps)
                .map(|other| ("another provided", other));
            if let Some((which, other)) = existing.or(given) {
                let (new, other) = (parse::shown(new), parse::shown(other));
                return Err(Error::new(format_args!(
                    "Prefix '{new}' overlaps with {which} prefix '{other}'. Prefixes for a single client must not overlap."
                )));
            }
        }
        prefixes.extend(self.prefixes.iter().map(|prefix| (*prefix).into()));
        if self.broadcast && self.prefixes.is_empty() {
            prefixes = vec![Box::default()];
        }
        prefixes.sort();
        Ok(prefixes)
    }
}

pub fn tracking(cx: &mut Context, args: Args) -> Outcome {
    let options = TrackingOptions::parse(&args[3..])?;
    let redirect = options.redirect.map(|id| {
        let target = cx.engine.clients.get(id).map(|target| (id, Arc::downgrade(&target)));
        target.ok_or(Error::fixed("ERR The client ID you want redirect to does not exist"))
    });
    let redirect = redirect.transpose()?;
    if super::on_or_off(args[2])? {
        let mode = options.mode(cx.client.caching.as_ref().map(|caching| caching.mode))?;
        let old = cx.engine.tracking.get(cx.client.id());
        let prefixes = options.add_prefixes(old.map(|old| old.prefixes).unwrap_or_default())?;
        cx.engine.tracking.start(Tracker {
            handle: cx.client.handle.clone(),
            redirect,
            no_loop: options.no_loop,
            prefixes,
        });
        cx.client.caching = Some(Caching { mode, exception: false });
    } else {
        cx.engine.tracking.stop(cx.client.id());
        cx.client.caching = None;
    }
    cx.out.ok();
    Ok(())
}

pub fn caching(cx: &mut Context, args: Args) -> Outcome {
    let caching = cx.client.caching.as_mut().ok_or(Error::fixed(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    ))?;
    let (word, mode, name) = match super::either(args[2], "yes", "no").ok_or(Error::SYNTAX)? {
        true => ("YES", CachingMode::OptIn, "OPTIN"),
        false => ("NO", CachingMode::OptOut, "OPTOUT"),
    };
    if caching.mode != mode {
        return Err(Error::new(format_args!(
            "CLIENT CACHING {word} is only valid when tracking is enabled in {name} mode."
        )));
    }
    caching.exception = true;
    cx.out.ok();
    Ok(())
}

/// -1 without tracking, and 0 without a redirection.
pub fn getredir(cx: &mut Context, _: Args) -> Outcome {
    cx.out.integer(redirect_id(cx.engine.tracking.get(cx.client.id()).as_ref()));
    Ok(())
}

pub fn trackinginfo(cx: &mut Context, _: Args) -> Outcome {
    let tracker = cx.engine.tracking.get(cx.client.id());
    let mode = cx.client.caching.as_ref().map(|caching| caching.mode);
    let exception = cx.client.caching.as_ref().is_some_and(|caching| caching.exception);
    let flags = [
        ("off", mode.is_none()),
        ("on", mode.is_some()),
        ("bcast", mode == Some(CachingMode::Broadcast)),
        ("optin", mode == Some(CachingMode::OptIn)),
        ("caching-yes", mode == Some(CachingMode::OptIn) && exception),
        ("optout", mode == Some(CachingMode::OptOut)),
        ("caching-no", mode == Some(CachingMode::OptOut) && exception),
        ("noloop", tracker.as_ref().is_some_and(|tracker| tracker.no_loop)),
        ("broken_redirect", tracker.as_ref().is_some_and(Tracker::is_redirect_broken)),
    ];
    let flags: Vec<_> = flags.into_iter().filter(|(_, set)| *set).collect();
    cx.out.map(3);
    cx.out.bulk("flags");
    cx.out.set(flags.len());
    flags.iter().for_each(|(name, _)| cx.out.bulk(name));
    cx.out.bulk("redirect");
    cx.out.integer(redirect_id(tracker.as_ref()));
    cx.out.bulk("prefixes");
    cx.out.bulks(tracker.map(|tracker| tracker.prefixes).unwrap_or_default());
    Ok(())
}
