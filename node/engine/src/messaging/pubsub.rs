//! This node's subscribers.

use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::sync::Arc;

use slotwise_config::EventClass;
use slotwise_resp::Reply;
use slotwise_runtime::collections::HashMap;
use slotwise_runtime::sync::{RwLock, order};
use slotwise_store::Loan;
use slotwise_types::{Slot, glob};

use crate::clients::{ClientHandle, ClientId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    ShardChannel,
}

impl Topic {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];

    /// What stands before `subscribe` and `unsubscribe` in a confirmation.
    fn prefix(self) -> &'static str {
        match self {
            Self::Channel => "",
            Self::Pattern => "p",
            Self::ShardChannel => "s",
        }
    }

    pub fn confirm(self, out: &mut Reply, verb: &str, name: Option<&[u8]>, count: usize) {
        out.push(3);
        out.bulk([self.prefix(), verb].concat());
        out.bulk_or_null(name);
        out.integer(count);
    }
}

/// One client's subscriptions. They are shared, because a slot that leaves ends some of them.
#[derive(Default)]
pub struct Subscriptions(Option<Arc<Subscriber>>);

struct Subscriber {
    handle: Arc<ClientHandle>,
    names: RwLock<[BTreeSet<Box<[u8]>>; 3], order::Subscriptions>,
}

impl Subscriptions {
    #[inline]
    pub fn counts(&self) -> [usize; 3] {
        self.0.as_ref().map_or([0; 3], |own| own.names.read().each_ref().map(BTreeSet::len))
    }

    #[inline]
    pub fn any(&self) -> bool {
        self.0.is_some() && self.counts() != [0; 3]
    }

    /// The number in a confirmation: channels and patterns count together, shard channels apart.
    pub fn count_for(&self, topic: Topic) -> usize {
        let [channels, patterns, shard_channels] = self.counts();
        if topic == Topic::ShardChannel { shard_channels } else { channels + patterns }
    }

    pub fn names(&self, topic: Topic) -> Vec<Box<[u8]>> {
        let names =
            |own: &Arc<Subscriber>| own.names.read()[topic as usize].iter().cloned().collect();
        self.0.as_ref().map(names).unwrap_or_default()
    }
}

type Directory = HashMap<Box<[u8]>, HashMap<ClientId, Arc<Subscriber>>>;

#[derive(Default)]
pub struct PubSub {
    directories: [RwLock<Directory, order::ClientSet>; 3],
}

impl PubSub {
    pub fn subscribe(
        &self,
        handle: &Arc<ClientHandle>,
        own: &mut Subscriptions,
        topic: Topic,
        name: &[u8],
    ) {
        let new = || Arc::new(Subscriber { handle: handle.clone(), names: RwLock::default() });
        let subscriber = own.0.get_or_insert_with(new);
        let mut directory = self.directories[topic as usize].write();
        subscriber.names.write()[topic as usize].insert(name.into());
        directory.entry(name.into()).or_default().insert(handle.id, subscriber.clone());
    }

    pub fn unsubscribe(&self, client: ClientId, topic: Topic, name: &[u8]) {
        let mut directory = self.directories[topic as usize].write();
        let Some(subscribers) = directory.get_mut(name) else { return };
        if let Some(subscriber) = subscribers.remove(&client) {
            subscriber.names.write()[topic as usize].remove(name);
        }
        if subscribers.is_empty() {
            directory.remove(name);
        }
    }

    pub fn unsubscribe_all(&self, client: ClientId, own: &mut Subscriptions) {
        for topic in Topic::ALL {
            own.names(topic).iter().for_each(|name| self.unsubscribe(client, topic, name));
        }
        own.0 = None;
    }

    /// Ends the subscriptions to the shard channels of slots that this shard no longer has.
    pub fn drop_shard_channels(&self, is_lost: impl Fn(Slot) -> bool) {
        let topic = Topic::ShardChannel;
        let mut directory = self.directories[topic as usize].write();
        for (name, subscribers) in directory.extract_if(|name, _| is_lost(Slot::of_key(name))) {
            for subscriber in subscribers.values() {
                let names = &mut subscriber.names.write()[topic as usize];
                names.remove(&name);
                subscriber
                    .handle
                    .send(|out| topic.confirm(out, "unsubscribe", Some(&name), names.len()));
            }
        }
    }

    /// To this node's subscribers only. Returns how many there were.
    pub fn deliver(&self, channel: &[u8], message: &[u8]) -> usize {
        let message = &MessageBody::new(message);
        let mut receivers = self.deliver_exact(Topic::Channel, b"message", channel, message);
        for (pattern, subscribers) in self.directories[Topic::Pattern as usize].read().iter() {
            if glob::matches(pattern, channel) {
                receivers += send_to(subscribers, &[b"pmessage", pattern, channel], message);
            }
        }
        receivers
    }

    pub fn deliver_shard(&self, channel: &[u8], message: &[u8]) -> usize {
        self.deliver_exact(Topic::ShardChannel, b"smessage", channel, &MessageBody::new(message))
    }

    fn deliver_exact(
        &self,
        topic: Topic,
        kind: &[u8],
        channel: &[u8],
        message: &MessageBody,
    ) -> usize {
        let directory = self.directories[topic as usize].read();
        directory
            .get(channel)
            .map_or(0, |subscribers| send_to(subscribers, &[kind, channel], message))
    }

    /// Publishes a keyspace event in the forms that `notify-keyspace-events` asks for.
    pub fn announce(&self, forms: EventClass, event: &str, key: &[u8]) {
        if forms.contains(EventClass::KEYSPACE) {
            self.deliver(&[b"__keyspace@0__:", key].concat(), event.as_bytes());
        }
        if forms.contains(EventClass::KEYEVENT) {
            self.deliver(["__keyevent@0__:", event].concat().as_bytes(), key);
        }
    }

    pub fn names(&self, topic: Topic) -> Vec<Box<[u8]>> {
        self.directories[topic as usize].read().keys().cloned().collect()
    }

    pub fn for_each_subscription(&self, mut visit: impl FnMut(&ClientHandle, Topic, &[u8])) {
        for topic in Topic::ALL {
            for (name, subscribers) in self.directories[topic as usize].read().iter() {
                subscribers.values().for_each(|subscriber| visit(&subscriber.handle, topic, name));
            }
        }
    }

    pub fn count_names(&self, topic: Topic) -> usize {
        self.directories[topic as usize].read().len()
    }

    pub fn count_subscribers(&self, topic: Topic, name: &[u8]) -> usize {
        self.directories[topic as usize].read().get(name).map_or(0, |subscribers| subscribers.len())
    }
}

/// A message's text. Subscribers share a long one, so that many of them cost no more than one.
struct MessageBody<'a> {
    bytes: &'a [u8],
    shared: OnceCell<Loan>,
}

impl<'a> MessageBody<'a> {
    const LONG: usize = 2048;

    fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, shared: OnceCell::new() }
    }

    fn write(&self, out: &mut Reply) {
        if self.bytes.len() < Self::LONG {
            return out.bulk(self.bytes);
        }
        out.bulk_shared(self.shared.get_or_init(|| self.bytes.to_vec().into()).clone());
    }
}

fn send_to(
    subscribers: &HashMap<ClientId, Arc<Subscriber>>,
    head: &[&[u8]],
    payload: &MessageBody,
) -> usize {
    for subscriber in subscribers.values() {
        subscriber.handle.send(|out| {
            out.push(head.len() + 1);
            head.iter().for_each(|part| out.bulk(part));
            payload.write(out);
        });
    }
    subscribers.len()
}
