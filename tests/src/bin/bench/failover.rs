//! How long a shard takes no writes when its master goes, at a node timeout of 5 s.

use std::time::Instant;

use anyhow::Result;
use slotwise_tests::{Cluster, Node, Writer, key_in_slot};

use crate::report::{Figure, Report, for_all, medians};
use crate::subject::{Subject, standalone};
use crate::transfers::seconds_until;

const ROUNDS: usize = 3;

fn cluster(server: Subject) -> Cluster {
    let cluster = Cluster::masters(3)
        .replicas_each(1)
        .of(standalone(server))
        .option("cluster-node-timeout", 5000)
        .start();
    cluster[0].ok(&format!("SET {} value", key_in_slot(0)));
    cluster[3].wait_until_caught_up_with(&cluster[0]);
    cluster
}

pub fn measure(report: &mut Report) -> Result<()> {
    for (event, target, end) in [
        ("a crash (kill -9)", 0.15, Node::kill as fn(&mut Node)),
        ("a host falls silent (SIGSTOP)", 1.0, Node::freeze),
    ] {
        let figures = medians(ROUNDS, |server| {
            let mut cluster = cluster(server);
            let (mut replica, write) =
                (cluster[3].client(), format!("SET {} value", key_in_slot(0)));
            let started = Instant::now();
            end(&mut cluster[0]);
            seconds_until(started, || replica.call(&write) == "OK")
        })?;
        report.compare(
            &format!("Until the replica takes writes after {event}"),
            "s",
            Some(target),
            figures,
        );
    }

    let figures = for_all(|server| {
        let mut cluster = cluster(server);
        let writer = Writer::start(&cluster.addresses(), &format!("{{{}}}", key_in_slot(0)));
        writer.wait_for_more(1000);
        let started = Instant::now();
        cluster[0].begin_terminating();
        let takeover = seconds_until(started, || cluster[3].is_master())?;
        writer.wait_for_more(1000);
        let written = writer.stop();
        let (lost, errors) = (written.lost(&mut cluster.client()).len(), written.errors.len());
        let detail = format!(
            "{lost} writes lost, {errors} errors, longest wait {:.2} s",
            written.longest_wait.as_secs_f64()
        );
        Ok(Figure { detail, ..takeover })
    })?;
    report.compare("Until the replica is master after SIGTERM", "s", None, figures);
    Ok(())
}
