//! The simulated system does what the real one would, through the interface that the node uses.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::io::{ErrorKind, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{DiskFault, Host, block_on, network, now, run, spawn};
use crate::fs::{self, File};
use crate::sync::{Mutex, watch};
use crate::thread::sleep;
use crate::time::timeout;
use crate::{net, task};

const SECOND: Duration = Duration::from_secs(1);

fn simulate<R: Send + 'static>(seed: u64, main: impl FnOnce() -> R + Send + 'static) -> R {
    run(seed, main).result.unwrap()
}

fn one_worker() -> task::Runtime {
    let threads = task::Threads { name: "worker", count: 1, spare: 1, stack_size: 0 };
    task::start_runtime(threads, || {}).unwrap()
}

fn start_echo(host: Host) -> SocketAddr {
    host.start(|| {
        let listener = net::listen(([0, 0, 0, 0], 7).into(), 8).unwrap();
        let listener = net::TcpListener::from_std(listener).unwrap();
        loop {
            let (mut source, mut sink) = tokio::io::split(block_on(listener.accept()).unwrap().0);
            spawn(move || drop(block_on(tokio::io::copy(&mut source, &mut sink))));
        }
    });
    sleep(SECOND);
    SocketAddr::new(host.ip(), 7)
}

fn echo(stream: &mut net::TcpStream) -> Option<Result<u8, ErrorKind>> {
    let exchange = async { stream.write_u8(9).await.and(stream.read_u8().await) };
    Some(block_on(timeout(SECOND, exchange)).ok()?.map_err(|error| error.kind()))
}

#[test]
fn the_seed_alone_decides_the_order_of_tasks() {
    let order = |seed| {
        simulate(seed, || {
            let (runtime, order) = (one_worker(), Arc::new(Mutex::<Vec<u8>>::default()));
            let signal = watch::Sender::new(());
            for number in 0..20 {
                let (mut signal, order) = (signal.subscribe(), order.clone());
                runtime.spawn(async move {
                    signal.changed().await.unwrap();
                    let number = crate::select! { () = async {} => number, () = async {} => 0 };
                    order.lock().push(number);
                });
            }
            sleep(SECOND);
            signal.send_replace(());
            sleep(SECOND);
            order.lock().clone()
        })
    };
    assert_eq!(order(1).len(), 20);
    assert_eq!(order(1), order(1));
    assert_ne!(order(1), order(2));
}

#[test]
fn a_task_that_blocks_keeps_its_thread_unless_it_is_off_the_worker() {
    let delay_behind = |block: fn()| {
        simulate(0, move || {
            let runtime = one_worker();
            runtime.spawn(async move { block() });
            sleep(SECOND);
            block_on(runtime.spawn(async { now().as_secs() })).unwrap()
        })
    };
    assert_eq!(delay_behind(|| sleep(5 * SECOND)), 5);
    assert_eq!(delay_behind(|| task::off_worker(|| sleep(5 * SECOND))), 1);
}

#[test]
fn a_lock_is_waited_for_in_virtual_time() {
    simulate(0, || {
        let lock = Rc::new(Mutex::<()>::default());
        let holder = lock.clone();
        spawn(move || drop((holder.lock(), sleep(10 * SECOND))));
        sleep(SECOND);
        assert!(lock.try_lock_for(SECOND).is_none());
        drop(lock.lock());
        assert_eq!(now().as_secs(), 10);
    });
}

#[test]
fn a_panic_ends_the_run_even_if_it_is_caught() {
    let outcome = run(0, || {
        Host::add("node").start(|| drop(std::panic::catch_unwind(|| panic!("a fault"))));
        sleep(SECOND);
    });
    assert!(outcome.result.unwrap_err().contains("a fault"));
}

#[test]
fn a_kill_runs_no_destructor_and_frees_the_locks_on_files() {
    struct Tidy(Rc<Cell<bool>>);
    impl Drop for Tidy {
        fn drop(&mut self) {
            self.0.set(true);
        }
    }
    simulate(0, || {
        let (host, was_dropped) = (Host::add("node"), Rc::new(Cell::new(false)));
        for _ in 0..2 {
            let tidy = Tidy(was_dropped.clone());
            host.start(move || {
                let (_tidy, file) = (tidy, File::create("lock").unwrap());
                file.try_lock().unwrap();
                assert!(File::open("lock").unwrap().try_lock().is_err());
                sleep(100 * SECOND);
            });
            sleep(SECOND);
            host.kill();
        }
        assert!(!was_dropped.get());
    });
}

#[test]
fn a_peer_hears_of_a_kill_but_not_of_a_stop_a_cut_or_a_power_cut() {
    simulate(0, || {
        let host = Host::add("echo");
        let address = start_echo(host);
        let mut stream = block_on(net::connect(address, None)).unwrap();
        host.stop();
        assert_eq!(echo(&mut stream), None);
        host.resume();
        assert_eq!(block_on(stream.read_u8()).unwrap(), 9);
        network::cut(host, Host::current(), None);
        assert_eq!(echo(&mut stream), None);
        network::heal();
        assert_eq!(block_on(stream.read_u8()).unwrap(), 9);

        host.cut_power();
        assert_eq!(echo(&mut stream), None);
        start_echo(host);
        assert_eq!(echo(&mut stream), Some(Err(ErrorKind::BrokenPipe)));

        let mut stream = block_on(net::connect(address, None)).unwrap();
        host.kill();
        assert_eq!(block_on(stream.read(&mut [0])).unwrap(), 0);
        let refusal = block_on(net::connect(address, None)).err().unwrap();
        assert_eq!(refusal.kind(), ErrorKind::ConnectionRefused);
    });
}

#[test]
fn a_power_cut_keeps_what_was_synced_and_may_tear_the_rest() {
    let left = |seed| {
        simulate(seed, || {
            let host = Host::add("node");
            host.start(|| {
                let mut log = File::create("log").unwrap();
                log.write_all(b"ab").and_then(|()| log.sync_data()).unwrap();
                File::open("/").unwrap().sync_all().unwrap();
                log.write_all(b"cd").unwrap();
                File::create("new").unwrap().sync_all().unwrap();
            });
            sleep(SECOND);
            host.cut_power();
            (host.read_file("/log").unwrap(), host.read_file("/new").is_some())
        })
    };
    let (logs, names): (BTreeSet<_>, BTreeSet<_>) = (0..200).map(left).unzip();
    let expected = [&b"ab"[..], b"abc", b"abcd", b"ab\0\0", b"abc\0"];
    assert_eq!(logs, expected.map(<[u8]>::to_vec).into());
    assert_eq!(names, [false, true].into());
}

#[test]
fn a_full_disk_takes_part_of_a_write_and_all_that_was_reserved() {
    simulate(0, || {
        let (mut spare, mut log) = (File::create("spare").unwrap(), File::create("log").unwrap());
        fs::reserve(&spare, 4);
        Host::current().set_disk_fault(Some(DiskFault::Full { free: 3 }));
        assert_eq!(log.write(b"12345").unwrap(), 3);
        assert_eq!(log.write(b"45").unwrap_err().kind(), ErrorKind::StorageFull);
        spare.write_all(b"1234").unwrap();
        drop(spare);
        fs::remove_file("spare").unwrap();
        assert_eq!(fs::space(Path::new("/")).unwrap().free, 4);
    });
}
