//! Publishing and subscribing.

use slotwise_engine::ChannelArguments::{All, AllAsPatterns, First};
use slotwise_engine::Nesting;
use slotwise_engine::messaging::Topic::{self, Channel, Pattern, ShardChannel};
use slotwise_engine::prelude::*;
use slotwise_types::glob;

const SUBSCRIBES: &[Flags] = &[Flags::PUBSUB, Flags::NOSCRIPT, Flags::ANYTIME, Flags::SUBSCRIBER];
const STARTS_LISTENING: &[Flags] =
    &[Flags::PUBSUB, Flags::NOSCRIPT, Flags::ANYTIME, Flags::SUBSCRIBER, Flags::KEEPS_ARGS];
const PUBLISHES: &[Flags] =
    &[Flags::PUBSUB, Flags::ANYTIME, Flags::FAST, Flags::MAY_REPLICATE, Flags::NOT_REPLAYED];
const INSPECTS: &[Flags] = &[Flags::PUBSUB, Flags::ANYTIME];
const SHARD_CHANNELS: &[KeySpec] = &[KeySpec::from(1, KeyFlags::NOT_KEY)];

#[rustfmt::skip]
pub const COMMANDS: Family = Family { group: "pubsub", categories: Categories::empty(), commands: &[
    Command::new("subscribe", -2, |cx, args| subscribe(cx, args, Channel), "Listens to channels.").flags(STARTS_LISTENING).channels(All),
    Command::new("psubscribe", -2, |cx, args| subscribe(cx, args, Pattern), "Listens to channels by pattern.").flags(STARTS_LISTENING).channels(AllAsPatterns),
    Command::new("ssubscribe", -2, |cx, args| subscribe(cx, args, ShardChannel), "Listens to shard channels.").flags(STARTS_LISTENING).channels(All).keys(SHARD_CHANNELS),
    Command::new("unsubscribe", -1, |cx, args| unsubscribe(cx, args, Channel), "Stops listening to channels.").flags(SUBSCRIBES),
    Command::new("punsubscribe", -1, |cx, args| unsubscribe(cx, args, Pattern), "Stops listening to patterns.").flags(SUBSCRIBES),
    Command::new("sunsubscribe", -1, |cx, args| unsubscribe(cx, args, ShardChannel), "Stops listening to shard channels.").flags(SUBSCRIBES).keys(SHARD_CHANNELS),
    Command::new("publish", 3, publish, "Sends a message to a channel's listeners on every node.").flags(PUBLISHES).channels(First),
    Command::new("spublish", 3, spublish, "Sends a message to a shard channel's listeners.").flags(PUBLISHES).channels(First).keys(&[KeySpec::at(1, KeyFlags::NOT_KEY)]),
    Command::container("pubsub", "Looks at this node's subscriptions."),
    Command::new("pubsub|channels", -2, |cx, args| channels(cx, args, Channel), "Lists the channels that have listeners.").flags(INSPECTS),
    Command::new("pubsub|shardchannels", -2, |cx, args| channels(cx, args, ShardChannel), "Lists the shard channels that have listeners.").flags(INSPECTS),
    Command::new("pubsub|numsub", -2, |cx, args| numsub(cx, args, Channel), "Counts channels' listeners.").flags(INSPECTS),
    Command::new("pubsub|shardnumsub", -2, |cx, args| numsub(cx, args, ShardChannel), "Counts shard channels' listeners.").flags(INSPECTS),
    Command::new("pubsub|numpat", 2, numpat, "Counts the patterns that have listeners.").flags(INSPECTS),
]};

fn subscribe(cx: &mut Context, args: Args, topic: Topic) -> Outcome {
    if topic == ShardChannel && cx.nesting != Nesting::None {
        return Err(Error::new("SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    let client = &mut *cx.client;
    for name in &args[1..] {
        cx.engine.pubsub.subscribe(&client.handle, &mut client.subscriptions, topic, name);
        topic.confirm(cx.out, "subscribe", Some(name), client.subscriptions.count_for(topic));
    }
    Ok(())
}

fn unsubscribe(cx: &mut Context, args: Args, topic: Topic) -> Outcome {
    let client = &*cx.client;
    let names = match args {
        [_] => client.subscriptions.names(topic),
        _ => args[1..].iter().map(|name| (*name).into()).collect(),
    };
    if names.is_empty() {
        topic.confirm(cx.out, "unsubscribe", None, client.subscriptions.count_for(topic));
    }
    for name in names {
        cx.engine.pubsub.unsubscribe(client.id(), topic, &name);
        // A RESP2 client would take a message after its last confirmation for a reply.
        if cx.nesting == Nesting::None {
            client.handle.collect_pushes(cx.out);
        }
        topic.confirm(cx.out, "unsubscribe", Some(&name), client.subscriptions.count_for(topic));
    }
    Ok(())
}

fn publish(cx: &mut Context, args: Args) -> Outcome {
    let receivers = cx.engine.pubsub.deliver(args[1], args[2]);
    pass_on(cx, args, Channel, receivers)
}

fn spublish(cx: &mut Context, args: Args) -> Outcome {
    let receivers = cx.engine.pubsub.deliver_shard(args[1], args[2]);
    pass_on(cx, args, ShardChannel, receivers)
}

/// Other nodes hear of a message over the bus, or, with no cluster, through replication.
fn pass_on(cx: &mut Context, args: Args, topic: Topic, receivers: usize) -> Outcome {
    if !cx.config.cluster_enabled {
        cx.db.propagate(args);
    }
    let congestion = cx.engine.hooks().publish(cx.config, topic == ShardChannel, args[1], args[2]);
    // The late reply is what slows a publisher to the pace of the bus.
    if let Some(congestion) = congestion.filter(|_| cx.may_wait()) {
        return cx.defer(|mut out| async move {
            congestion.await;
            out.integer(receivers);
            Ok(out)
        });
    }
    cx.out.integer(receivers);
    Ok(())
}

fn channels(cx: &mut Context, args: Args, topic: Topic) -> Outcome {
    let mut names = cx.engine.pubsub.names(topic);
    match args[2..] {
        [] => {}
        [pattern] => names.retain(|name| glob::matches(pattern, name)),
        _ => return Err(Error::arity(cx.command.name)),
    }
    cx.out.bulks(names);
    Ok(())
}

fn numsub(cx: &mut Context, args: Args, topic: Topic) -> Outcome {
    cx.out.array(2 * args[2..].len());
    for name in &args[2..] {
        cx.out.bulk(name);
        cx.out.integer(cx.engine.pubsub.count_subscribers(topic, name));
    }
    Ok(())
}

fn numpat(cx: &mut Context, _: Args) -> Outcome {
    cx.out.integer(cx.engine.pubsub.count_names(Pattern));
    Ok(())
}
