//! `nodes.conf`, as far as a running state machine.

use slotwise_cluster::nodes_conf::{PrimaryPort, parse, print};
use slotwise_cluster::{Cluster, ClusterConfig, DataPosition, DataStatus, Holding, Input, Millis};

use crate::{Parser, assert_one_line, fixtures};

pub const NODES_CONF: Parser = Parser { check, samples: || fixtures("", "nodes.conf") };

pub const START: Millis = 1_800_000_000_000;

/// A node that has read this file and loaded its data.
pub fn start(text: &[u8], config: ClusterConfig) -> Result<Cluster, String> {
    let state = parse(text, PrimaryPort::Plain).map_err(|error| error.to_string())?;
    let mut node =
        Cluster::restore(config, state, [7; 32], START).map_err(|error| error.to_string())?;
    let holding = Holding::Copy { position: DataPosition::default(), intact: true };
    node.handle(Input::Data(DataStatus { holding, ..DataStatus::default() }), START);
    Ok(node)
}

pub fn assert_can_restart(node: &Cluster) {
    let text = print(&node.durable_state(), PrimaryPort::Plain);
    let restarted = start(text.as_bytes(), ClusterConfig::default());
    assert_eq!(restarted.map(|node| node.id()), Ok(node.id()), "{text}");
}

fn check(input: &[u8]) -> bool {
    let Ok(mut node) = start(input, ClusterConfig::default()).map_err(assert_one_line) else {
        return false;
    };
    for elapsed in [0, 1_000, 60_000] {
        node.handle(Input::Tick, START + elapsed);
        drop((node.take_output(), node.view()));
    }
    assert_can_restart(&node);
    true
}
