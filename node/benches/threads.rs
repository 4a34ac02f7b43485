//! How many commands one worker executes, and how many two do. It runs in process, since a load
//! generator would need a core of its own.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

use std::time::{Duration, Instant};

use slotwise_config::Config;
use slotwise_engine::clients::{Endpoints, Origin};
use slotwise_engine::{Client, Engine, Next, execute};
use slotwise_memory::CountingAllocator;
use slotwise_node::Node;
use slotwise_resp::Reply;

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator::DEFAULT;

const KEYS: usize = 1_000_000;
const VALUE: &[u8] = &[b'v'; 64];
const TIME: Duration = Duration::from_secs(2);
const ROUNDS: usize = 3;

struct Worker {
    engine: &'static Engine,
    client: Client,
    out: Reply,
}

impl Worker {
    fn new(engine: &'static Engine, index: usize) -> Self {
        let client = Client::new(
            engine,
            engine.clients.new_handle(Endpoints::default()),
            Origin::Socket,
            Some(index),
        );
        Self { engine, client, out: Reply::default() }
    }

    fn run(&mut self, writes: bool, number: usize) {
        let mut key = *b"key:000000000000";
        key[8..].copy_from_slice(&(number as u64).to_be_bytes());
        let args: &[&[u8]] = if writes { &[b"SET", &key, VALUE] } else { &[b"GET", &key] };
        while !matches!(
            execute(self.engine, &mut self.client, &mut self.out, args.into()),
            Next::Continue
        ) {}
        assert!(
            matches!(self.out.as_bytes(), [b'+', ..] | [b'$', b'6', b'4', ..]),
            "a command failed"
        );
        self.out.clear();
    }
}

fn millions_per_second(engine: &'static Engine, workers: usize, writes: bool) -> f64 {
    const BETWEEN_LOOKS: usize = 1000;
    let started = Instant::now();
    let work = |index: usize| {
        let (mut worker, mut rng, mut done) = (Worker::new(engine, index), fastrand::Rng::new(), 0);
        while started.elapsed() < TIME {
            (0..BETWEEN_LOOKS).for_each(|_| worker.run(writes, rng.usize(..KEYS)));
            done += BETWEEN_LOOKS;
        }
        done
    };
    let done: usize = std::thread::scope(|threads| {
        let running: Vec<_> =
            (0..workers).map(|index| threads.spawn(move || work(index))).collect();
        running.into_iter().map(|thread| thread.join().expect("no command fails")).sum()
    });
    done as f64 / started.elapsed().as_secs_f64() / 1e6
}

fn main() -> anyhow::Result<()> {
    let mut config = Config::default();
    config.threads = 2;
    let engine = Node::new(config, slotwise_node::commands())?.0.engine;
    let mut filler = Worker::new(engine, 0);
    (0..KEYS).for_each(|number| filler.run(true, number));

    println!("| In process | One worker | Two workers | Ratio |\n| --- | --- | --- | --- |");
    for (name, writes) in [("GET", false), ("SET", true)] {
        let mut rounds = [(); ROUNDS]
            .map(|()| [1, 2].map(|workers| millions_per_second(engine, workers, writes)));
        rounds.sort_by(|[a1, a2], [b1, b2]| (a2 / a1).total_cmp(&(b2 / b1)));
        let [one, two] = rounds[ROUNDS / 2];
        println!("| {name} | {one:.2} M/s | {two:.2} M/s | {:.2} |", two / one);
    }
    Ok(())
}
