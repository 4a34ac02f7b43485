//! Clients that write and read, follow redirects, and record what they are told.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use slotwise_runtime::sim::{self, Host};
use slotwise_runtime::thread::sleep;
use slotwise_runtime::time::since_epoch;

use crate::choices::{millis, one_in, pick};
use crate::cluster::Cluster;
use crate::connection::{Command, Connections, Reply, command};
use crate::history::{Fate, History, Losses, Seen, Tag, Target, WriteId, ids};
use crate::settings::NODE_TIMEOUT;

const CLIENTS: usize = 5;
const LONGEST_PAUSE: Duration = millis(30);
const LONGEST_BRIEF_MILLIS: u64 = 300;
const MOST_REDIRECTS: usize = 3;
/// The errors with which a node says that it has not run a command. Any other fails the run.
const REFUSALS: [&str; 11] = [
    "MOVED",
    "ASK",
    "TRYAGAIN",
    "CLUSTERDOWN",
    "LOADING",
    "MISCONF",
    "NOREPLICAS",
    "READONLY",
    "EXECABORT",
    "UNBLOCKED",
    "ERR Script attempted to access a",
];

const APPEND_TO_PAIR: &str =
    "redis.call('APPEND', KEYS[2], ARGV[1] .. ',') return redis.call('RPUSH', KEYS[1], ARGV[1])";
const LIST_KEYS: &str = "return redis.call('KEYS', '*key:*')";

pub struct Workload {
    pub cluster: Rc<Cluster>,
    pub history: RefCell<History>,
    /// `MIGRATE` stretches an expiry by its own time, and takes a slot from a replica bit by bit.
    moves_single_keys: bool,
    is_ending: Cell<bool>,
    running_clients: Cell<usize>,
}

impl Workload {
    pub fn new(cluster: &Rc<Cluster>, moves_single_keys: bool) -> Rc<Self> {
        let (history, is_ending, running_clients) = Default::default();
        let cluster = cluster.clone();
        Rc::new(Self { cluster, history, moves_single_keys, is_ending, running_clients })
    }

    pub fn client(self: &Rc<Self>) -> Client {
        Client {
            workload: self.clone(),
            connections: Connections::default(),
            owners: BTreeMap::new(),
        }
    }

    /// Returns once every copy has them. It also shows that every tag can be written.
    pub fn write_first_keys(self: &Rc<Self>) {
        self.write_to_each_tag("first");
        self.cluster.wait_until("the replicas catch up", || self.cluster.have_replicas_caught_up());
    }

    fn write_to_each_tag(self: &Rc<Self>, name: &str) {
        let mut client = self.client();
        for key in Tag::all().map(|tag| (tag, tag.key(name))) {
            self.cluster.wait_until("a write is taken", || {
                match client.send(key.0, None, &[command!["SET", key.1, 0]]) {
                    Some(Reply::Text(_)) => Ok(()),
                    other => Err(format!("{}: {other:?}", key.1)),
                }
            });
        }
    }

    pub fn start_clients(self: &Rc<Self>) {
        for _ in 0..CLIENTS {
            let (workload, mut client) = (self.clone(), self.client());
            self.running_clients.update(|count| count + 1);
            sim::spawn(move || {
                while !workload.is_ending.get() {
                    client.act_at_random();
                    sleep(LONGEST_PAUSE.mul_f64(fastrand::f64()));
                }
                workload.running_clients.update(|count| count - 1);
            });
        }
    }

    /// For a cluster whose faults are repaired: it must recover, and agree with the history.
    pub fn finish(self: &Rc<Self>, allowed: Losses) {
        let cluster = &self.cluster;
        self.is_ending.set(true);
        cluster.wait_until("the clients end", || match self.running_clients.get() {
            0 => Ok(()),
            count => Err(format!("{count} are left")),
        });
        // Requests that were given up on may still arrive.
        sleep(millis(LONGEST_BRIEF_MILLIS + 100));
        cluster.settle();
        self.write_to_each_tag("padding");
        let data = cluster.audit();

        let history = self.history.borrow();
        history.check_integrity(&data);
        let losses = history.losses(&data);
        if let (Losses::Forbidden, Some(first)) = (allowed, losses.first()) {
            losses.iter().for_each(|loss| tracing::info!("{loss}"));
            panic!("{first}");
        }
        cluster.monitor.add("write acknowledged", history.acknowledged() as u64);
        cluster.monitor.add("read", history.reads() as u64);
        cluster.monitor.add("write or read lost under async", losses.len() as u64);
    }
}

pub struct Client {
    workload: Rc<Workload>,
    connections: Connections,
    /// Where each tag was last served.
    owners: BTreeMap<Tag, Host>,
}

impl Client {
    fn act_at_random(&mut self) {
        let tag = self.choose_tag();
        match fastrand::u8(..32) {
            0..=3 => _ = self.write(tag, Target::Log),
            4 => self.write_pipeline(tag),
            5 | 6 => _ = self.write(tag, Target::Count),
            7..=10 => _ = self.write(tag, Target::Pair),
            11 | 12 => _ = self.write(tag, Target::Queue),
            13..=15 => _ = self.write(tag, Target::Key),
            16 => self.take_from_queue(tag),
            17 => self.write_brief_key(tag),
            18 => {
                let padding = "x".repeat(fastrand::usize(..20_000));
                self.send(tag, None, &[command!["SET", tag.key("padding"), padding]]);
            }
            choice => {
                let node = self.any_copy_of(tag);
                match choice {
                    19..=23 => self.read_log(tag, node),
                    24 | 25 => self.read_pair(tag, node),
                    26 => self.read_count(tag, node),
                    27 => self.read_brief_key(tag, node),
                    // A transaction that lists keys locks every slot, which takes long.
                    28..=30 => self.list_keys(tag, node, !one_in(200)),
                    _ => self.read_key(tag, node),
                }
            }
        }
    }

    fn choose_tag(&self) -> Tag {
        let cluster = &self.workload.cluster;
        let shard = cluster.victim.get().and_then(|victim| cluster.first_shard_of(victim));
        let near_victim =
            self.owners.iter().filter(|(_, it)| cluster.first_shard_of(**it) == shard);
        let favoured: Vec<_> = near_victim.map(|(tag, _)| *tag).collect();
        fastrand::choice(favoured).filter(|_| !one_in(3)).unwrap_or_else(Tag::random)
    }

    fn owner(&mut self, tag: Tag) -> Host {
        *self.owners.entry(tag).or_insert_with(|| pick(&self.workload.cluster.nodes()))
    }

    fn any_copy_of(&mut self, tag: Tag) -> Host {
        let (owner, cluster) = (self.owner(tag), &self.workload.cluster);
        cluster.first_shard_of(owner).map_or(owner, |shard| pick(&cluster.shard(shard)))
    }

    fn exchange(&mut self, host: Host, commands: &[Command]) -> Vec<Reply> {
        let limit = pick(&[millis(20), millis(50), millis(100), millis(100), 3 * NODE_TIMEOUT]);
        let replies = self.connections.exchange(host, commands, limit);
        for error in replies.iter().filter_map(Reply::error) {
            let is_refusal = REFUSALS.iter().any(|refusal| error.starts_with(refusal));
            assert!(is_refusal, "{:?} got the error {error}", commands[0][0]);
        }
        replies
    }

    /// Sends one command or one transaction, and returns its last reply.
    fn send(&mut self, tag: Tag, first_node: Option<Host>, commands: &[Command]) -> Option<Reply> {
        let (mut host, mut asks) = (first_node.unwrap_or_else(|| self.owner(tag)), false);
        for redirects in 0.. {
            let asking = asks.then(|| [&[command!["ASKING"]], commands].concat());
            let sent = asking.as_deref().unwrap_or(commands);
            let mut replies = self.exchange(host, sent);
            if replies.len() < sent.len() {
                // Some clients stay with a node that is slow to answer.
                if one_in(3) || !host.is_running() {
                    self.owners.remove(&tag);
                }
                break;
            }
            let error = replies.iter().find_map(Reply::error);
            let Some((is_ask, next)) = error.and_then(|error| self.redirect(error)) else {
                if error.is_some() {
                    self.owners.remove(&tag);
                }
                return replies.pop();
            };
            (host, asks) = (next, is_ask);
            self.workload.cluster.monitor.add(if asks { "ASK" } else { "MOVED" }, 1);
            if !asks {
                self.owners.insert(tag, host);
            }
            if redirects == MOST_REDIRECTS {
                return replies.pop();
            }
        }
        None
    }

    fn redirect(&self, error: &str) -> Option<(bool, Host)> {
        let [code @ ("ASK" | "MOVED"), _, address] = error.split(' ').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let ip = address.parse::<SocketAddr>().ok()?.ip();
        let host = self.workload.cluster.nodes().into_iter().find(|host| host.ip() == ip)?;
        Some((code == "ASK", host))
    }

    fn begin(&self, tag: Tag, target: Target) -> WriteId {
        self.workload.history.borrow_mut().begin(tag, target)
    }

    fn end(&self, id: WriteId, target: Target, reply: Option<&Reply>) -> Fate {
        let fate = match reply {
            None => Fate::Unknown,
            Some(Reply::Error(_)) => Fate::Refused,
            Some(_) if matches!(target, Target::Queue | Target::Key) => Fate::Acknowledged(None),
            Some(Reply::Array(replies)) => Fate::Acknowledged(Some(replies[0].integer() as usize)),
            Some(place) => Fate::Acknowledged(Some(place.integer() as usize)),
        };
        self.workload.history.borrow_mut().end(id, fate);
        fate
    }

    pub fn write(&mut self, tag: Tag, target: Target) -> Fate {
        let id = self.begin(tag, target);
        let (left, right) = (tag.key("left"), tag.key("right"));
        let commands = match target {
            Target::Log => vec![command!["RPUSH", tag.key("log"), id]],
            Target::Count => vec![command!["INCR", tag.key("count")]],
            Target::Queue => vec![command!["RPUSH", tag.key("queue"), id]],
            Target::Key => {
                vec![command!["SET", tag.key(format_args!("key:{id}")), id, "EX", 100_000]]
            }
            Target::Pair if one_in(4) => vec![command!["EVAL", APPEND_TO_PAIR, 2, left, right, id]],
            Target::Pair => vec![
                command!["MULTI"],
                command!["RPUSH", left, id],
                command!["APPEND", right, format_args!("{id},")],
                command!["EXEC"],
            ],
        };
        let reply = self.send(tag, None, &commands);
        self.end(id, target, reply.as_ref())
    }

    fn write_pipeline(&mut self, tag: Tag) {
        let ids = [(); 4].map(|()| self.begin(tag, Target::Log));
        let owner = self.owner(tag);
        let replies = self.exchange(owner, &ids.map(|id| command!["RPUSH", tag.key("log"), id]));
        for (index, id) in ids.into_iter().enumerate() {
            self.end(id, Target::Log, replies.get(index));
        }
    }

    /// `None` if no answer came, or a refusal.
    fn ask(&mut self, tag: Tag, node: Option<Host>, commands: &[Command]) -> Option<Reply> {
        self.send(tag, node, commands).filter(|reply| reply.error().is_none())
    }

    fn see(&self, seen: Seen) {
        self.workload.history.borrow_mut().see(seen);
    }

    fn take_from_queue(&mut self, tag: Tag) {
        let take = command!["BLMOVE", tag.key("queue"), tag.key("done"), "LEFT", "RIGHT", 0.08];
        if let Some(id) = self.ask(tag, None, &[take]).and_then(|taken| ids(&taken).pop()) {
            self.see(Seen::Moved(tag, id));
        }
    }

    fn write_brief_key(&mut self, tag: Tag) {
        let expiry = since_epoch().as_millis() + u128::from(fastrand::u64(1..LONGEST_BRIEF_MILLIS));
        self.send(tag, None, &[command!["SET", tag.key("brief"), expiry, "PXAT", expiry]]);
    }

    fn read_brief_key(&mut self, tag: Tag, node: Host) {
        let asked_at = since_epoch().as_millis() as usize;
        let value = self.ask(tag, Some(node), &[command!["GET", tag.key("brief")]]);
        if let Some(expiry) = value.and_then(|value| ids(&value).pop()) {
            assert!(
                asked_at <= expiry || self.workload.moves_single_keys,
                "an expired key was read"
            );
        }
    }

    pub fn read_log(&mut self, tag: Tag, node: Host) {
        if let Some(log) = self.ask(tag, Some(node), &[command!["LRANGE", tag.key("log"), 0, -1]]) {
            self.see(Seen::List(tag.key("log"), ids(&log)));
        }
    }

    /// The key of the tag's latest such write, whose reply may still be held.
    fn read_key(&mut self, tag: Tag, node: Host) {
        let Some(id) = self.workload.history.borrow().latest(tag, Target::Key) else { return };
        let key = tag.key(format_args!("key:{id}"));
        if self.ask(tag, Some(node), &[command!["EXISTS", key]]) == Some(Reply::Integer(1)) {
            self.see(Seen::Keys(vec![key]));
        }
    }

    fn read_count(&mut self, tag: Tag, node: Host) {
        if let Some(count) = self.ask(tag, Some(node), &[command!["GET", tag.key("count")]]) {
            self.see(Seen::Count(tag, ids(&count).pop().unwrap_or(0)));
        }
    }

    fn read_pair(&mut self, tag: Tag, node: Host) {
        let (left, right) =
            (command!["LRANGE", tag.key("left"), 0, -1], command!["GET", tag.key("right")]);
        let node = Some(node).filter(|_| !self.workload.moves_single_keys);
        let Some(pair) = self.ask(tag, node, &[command!["MULTI"], left, right, command!["EXEC"]])
        else {
            return;
        };
        let [left, right] = [0, 1].map(|side| ids(&pair.items()[side]));
        assert_eq!(left, right, "a reader saw a part of a write to {tag:?}");
        self.see(Seen::List(tag.key("left"), left));
    }

    /// Beside a key of one slot, so that the request as a whole is not one without keys.
    pub fn list_keys(&mut self, tag: Tag, node: Host, in_script: bool) {
        let first = tag.key("first");
        let commands = match in_script {
            true => vec![command!["EVAL_RO", LIST_KEYS, 1, first]],
            false => {
                vec![
                    command!["MULTI"],
                    command!["KEYS", "*key:*"],
                    command!["GET", first],
                    command!["EXEC"],
                ]
            }
        };
        let Some(reply) = self.ask(tag, Some(node), &commands) else { return };
        let keys = if in_script { &reply } else { &reply.items()[0] };
        self.see(Seen::Keys(keys.items().iter().map(|key| key.text().to_owned()).collect()));
    }
}
