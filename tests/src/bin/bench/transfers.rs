//! Moving a whole data set: to another shard, to a replica, and from disk.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use slotwise_tests::{Node, WAIT_TIMEOUT, wait_eq, wait_within};

use crate::load::{MILLION, fill_strings};
use crate::report::{Figure, Report, for_all, medians};
use crate::subject::{Subject, single_node_cluster, standalone};

const ROUNDS: usize = 3;

/// Seconds from `started` until `done`, which is asked every few milliseconds.
pub fn seconds_until(started: Instant, mut done: impl FnMut() -> bool) -> Result<Figure> {
    while !done() {
        ensure!(started.elapsed() < WAIT_TIMEOUT, "it did not finish in {WAIT_TIMEOUT:?}");
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok(started.elapsed().as_secs_f64().into())
}

pub fn migration(report: &mut Report) -> Result<()> {
    let mut pairs = for_all(|server| {
        let (source, target) =
            (single_node_cluster(standalone(server)), standalone(server).clustered().start());
        target.ok(&format!("CLUSTER MEET 127.0.0.1 {}", source.port()));
        wait_eq("the target has joined", "ok", || target.cluster_info("cluster_state"));
        fill_strings(&source, MILLION, 500)?;
        Ok((source, target, 0))
    })?;
    let figures = medians(ROUNDS, |server| {
        let (source, target, first) = pairs.get_mut(&server).context("it was not started")?;
        let (id, slots) = (target.id(), format!("{first} {}", *first + 4095));
        let (asked, request) = match server {
            Subject::Redis => (&*target, format!("CLUSTER MIGRATION IMPORT {slots}")),
            _ => (&*source, format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slots} NODE {id}")),
        };
        wait_within(WAIT_TIMEOUT, "the migration is accepted", || match asked.call(&request) {
            refusal if refusal.starts_with('-') => Err(refusal),
            _ => Ok(()),
        });
        let moved = |node: &Node| node.owner_of(*first).as_ref() == Some(&id);
        let figure = seconds_until(Instant::now(), || moved(source) && moved(target))?;
        wait_eq("the source has dropped the keys", MILLION, || {
            [&*source, &*target]
                .iter()
                .map(|node| node.client().query::<usize>("DBSIZE"))
                .sum::<usize>()
        });
        *first += 4096;
        Ok(figure)
    })?;
    report.compare("Moving 4,096 slots with 250,000 keys", "s", Some(0.7), figures);
    Ok(())
}

pub fn sync_and_start(report: &mut Report) -> Result<()> {
    let mut nodes = for_all(|server| {
        let node = single_node_cluster(standalone(server));
        fill_strings(&node, MILLION, 64)?;
        Ok(node)
    })?;
    let figures = medians(ROUNDS, |server| {
        let (master, replica) = (&nodes[&server], standalone(server).clustered().start());
        replica.ok(&format!("CLUSTER MEET 127.0.0.1 {}", master.port()));
        wait_eq("the replica follows", "OK", || {
            replica.call(&format!("CLUSTER REPLICATE {}", master.id()))
        });
        // From the master's side, since Valkey's replica may wait up to a second before it asks.
        seconds_until(Instant::now(), || master.info("connected_slaves") == "1")?;
        let figure = seconds_until(Instant::now(), || replica.info("master_link_status") == "up")?;
        drop(replica);
        wait_eq("the replica is gone", "0", || master.info("connected_slaves"));
        Ok(figure)
    })?;
    report.compare("A replica's full sync of 1,000,000 keys", "s", Some(1.0), figures);

    nodes.values().for_each(|node| node.ok("SAVE"));
    let figures = medians(ROUNDS, |server| {
        let node = nodes.get_mut(&server).context("it was not started")?;
        node.kill();
        let started = Instant::now();
        node.respawn();
        let keys = || node.try_client().and_then(|mut client| client.try_call("DBSIZE"));
        seconds_until(started, || keys().is_ok_and(|keys| keys == MILLION.to_string()))
    })?;
    report.compare("A start from a dump.rdb of 1,000,000 keys", "s", Some(1.0), figures);
    Ok(())
}
