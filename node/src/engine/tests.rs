use std::panic::{AssertUnwindSafe, catch_unwind};

use slotwise_resp::encode_request;

use super::dispatch::admit_and_call;
use super::prelude::*;
use super::{Nesting, Next, commands, execute};
use crate::client::{Client, Origin};
use crate::config::Config;
use crate::node::Node;

const WRITE: &[&[u8]] = &[b"MSET", b"a", b"1", b"b", b"2"];

fn write_and_panic(cx: &mut Context, _: Args) -> Outcome {
    cx.call(commands().find(WRITE)?, WRITE, Nesting::Transaction, None)?;
    panic!("a fault in a handler");
}

#[test]
fn a_panic_in_a_command_frees_its_locks_and_logs_what_it_changed() {
    static FAULTY: Command =
        Command::new("faulty", 1, write_and_panic, "").flags(&[Flags::WRITE, Flags::WIDE]);
    let node = Node::new(Config::from_text("threads 1").unwrap(), None).unwrap();
    node.log.activate();
    let mut log = node.log.follow();
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        let mut client = Client::internal(node, Origin::Socket);
        admit_and_call(node, &mut client, &mut Reply::default(), &FAULTY, &[b"faulty"]).map(drop)
    }));
    assert_eq!(outcome.unwrap_err().downcast_ref(), Some(&"a fault in a handler"));

    let (mut client, mut reply) = (Client::internal(node, Origin::Socket), Reply::default());
    assert!(matches!(
        execute(node, &mut client, &mut reply, [&b"MGET"[..], b"a", b"b"].as_slice().into()),
        Next::Continue
    ));
    assert_eq!(reply.as_bytes(), b"*2\r\n$1\r\n1\r\n$1\r\n2\r\n");
    let (mut logged, mut expected) = (Vec::new(), Vec::new());
    log.read(&mut logged, usize::MAX).unwrap();
    encode_request(&mut expected, WRITE);
    assert_eq!(logged, expected);
}
