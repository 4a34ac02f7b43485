//! How far the resident size rises above `maxmemory`, which decides how large a pod must be.

use std::time::Duration;

use anyhow::{Result, ensure};
use slotwise_tests::{Node, WriteLoad};

use crate::load::{fill, key, noise};
use crate::report::{Figure, Report, for_all};
use crate::subject::{Subject, single_node_cluster, standalone};

const LIMIT: usize = 256 << 20;
const MAXMEMORY: usize = LIMIT / 4 * 3;
const LOAD_TIME: Duration = Duration::from_secs(20);
/// What a server gets for defragmenting between the deletions and the new keys.
const QUIET_TIME: Duration = Duration::from_secs(12);
const FILL_STEP: usize = 2000;

/// As in a pod of 256Mi. Each server is given the means that it has to stay in one.
fn cache(subject: Subject) -> Result<Node> {
    let builder = standalone(subject).option("maxmemory", MAXMEMORY);
    let node = single_node_cluster(builder.option("maxmemory-policy", "allkeys-lfu"));
    if subject.is_peer() {
        node.ok("CONFIG SET activedefrag yes active-defrag-ignore-bytes 20mb");
    } else {
        let reply = node.call(&format!("CONFIG SET memory-limit {LIMIT}"));
        // Release 0.1.0 has no such option.
        ensure!(reply == "OK" || subject == Subject::Baseline, "memory-limit: {reply}");
    }
    Ok(node)
}

fn peak(node: &Node, detail: String) -> Figure {
    let peak = node.peak_resident();
    Figure {
        value: peak as f64 / MAXMEMORY as f64,
        detail: format!("{} MiB, {detail}", peak >> 20),
    }
}

fn under_mixed_sizes(subject: Subject) -> Result<Figure> {
    let node = cache(subject)?;
    let flood = WriteLoad::through(&node, WriteLoad::ENDLESS);
    std::thread::sleep(LOAD_TIME);
    flood.wait_for_more_bytes(MAXMEMORY);
    let flooded = flood.stop();
    let refused: u64 = flooded.refusals.values().sum();
    Ok(peak(&node, format!("{} MiB written, {refused} writes refused", flooded.bytes >> 20)))
}

/// Adds keys from number `first` until one is evicted, and returns the next number.
fn fill_up(node: &Node, first: usize, value_len: usize) -> Result<usize> {
    let (value, evicted, mut next) = (noise(value_len, 0), node.info("evicted_keys"), first);
    while node.info("evicted_keys") == evicted {
        fill(node, FILL_STEP, |number| format!("SET {} {value}", key(next + number)))?;
        next += FILL_STEP;
    }
    Ok(next)
}

fn after_fragmentation(subject: Subject) -> Result<Figure> {
    let node = cache(subject)?;
    let count = fill_up(&node, 0, 400)?;
    let mut rng = fastrand::Rng::with_seed(1);
    let doomed: Vec<_> = (0..count).filter(|_| rng.u8(..10) > 0).collect();
    fill(&node, doomed.len(), |index| format!("DEL {}", key(doomed[index])))?;
    std::thread::sleep(QUIET_TIME);
    fill_up(&node, count, 1500)?;
    Ok(peak(&node, format!("{} keys", node.call("DBSIZE"))))
}

pub fn measure(report: &mut Report) -> Result<()> {
    let name = "Peak resident size over `maxmemory`";
    let figures = for_all(under_mixed_sizes)?;
    report.compare(&format!("{name}, under SETs of mixed sizes"), "times", Some(1.0), figures);
    let figures = for_all(after_fragmentation)?;
    report.compare(&format!("{name}, after fragmentation"), "times", Some(1.0), figures);
    Ok(())
}
