use proptest::collection::{btree_map, vec};
use proptest::option;
use proptest::prelude::*;
use proptest::sample::Index;

use super::*;
use crate::wire::tests::{address, name, node_id, seeded, shard_id, slot, slots};
use crate::{DurableState, Epoch, NodeInfo, Slot, SlotwiseState};

const A: &str = "7fc1e8bab9d770fded657f869ed9a887134b25cc";
const B: &str = "df3df05f321b84a0ee3e30304d54cd1778ee8ec2";

fn read(text: &str) -> Result<DurableState, ParseError> {
    parse(text.as_bytes(), PrimaryPort::Plain)
}

fn only_node(address: &str, primary: PrimaryPort) -> NodeInfo {
    let text = format!(
        "{A} {address} myself,master - 0 0 1 connected\nvars currentEpoch 1 lastVoteEpoch 0"
    );
    parse(text.as_bytes(), primary).unwrap().nodes.remove(0)
}

#[test]
fn a_file_of_redis_7_0_opens() {
    let state = read(&format!(
        "{B} ::1:7002@17002,b.example slave,fail? {A} 5 6 1 disconnected\n\
         {A} 127.0.0.1:7001@17001 myself,master - 0 0 1 connected 0-100 102 [5->-{B}] [500-<-{B}]\n\
         vars currentEpoch 2 lastVoteEpoch 1\n"
    ))
    .unwrap();
    let [replica, myself] = state.nodes.as_slice() else { panic!("two nodes are listed") };
    assert_eq!(replica.address.ip, "::1".parse().ok());
    assert_eq!(replica.hostname.as_deref(), Some("b.example"));
    assert_eq!(replica.flags, NodeFlags::REPLICA | NodeFlags::PFAIL);
    assert_eq!((replica.master, replica.shard), (Some(myself.id), None));
    assert_eq!(myself.slots.to_string(), "0-100,102");
    assert_eq!(state.migrating, [(Slot::from_hash(5), replica.id)].into());
    assert_eq!(state.importing, [(Slot::from_hash(500), replica.id)].into());
    assert_eq!((state.current_epoch, state.last_vote_epoch), (Epoch(2), Epoch(1)));
}

#[test]
fn the_fields_of_redis_7_2_and_valkey_are_read_and_unknown_ones_skipped() {
    let address = format!("10.0.0.1:1@2,,client-ipv4=10.0.0.9,tls-port=0,nodename=n,shard-id={B}");
    let node = only_node(&address, PrimaryPort::Plain);
    assert_eq!((node.hostname, node.human_name.as_deref()), (None, Some("n")));
    assert_eq!(node.shard, B.parse().ok());
}

#[test]
fn the_tls_port_comes_first_under_tls_cluster() {
    for (address, expected) in
        [(":1@3,,tls-port=2", (2, 1)), (":2@3,,tcp-port=1", (2, 1)), (":2@3", (2, 0))]
    {
        let found = only_node(address, PrimaryPort::Tls).address;
        assert_eq!((found.port, found.secondary_port), expected, "{address}");
    }
}

#[test]
fn a_variable_of_a_later_release_is_skipped_but_another_form_of_ours_is_refused() {
    let text = |vars: &str| {
        format!(
            "{A} :0@0 myself,master - 0 0 1 connected\nvars currentEpoch 1 lastVoteEpoch 0 {vars}"
        )
    };
    let state = read(&text("slotwise 1:000105000000 slotwise2 0a00")).unwrap();
    assert_eq!(state.slotwise.ballot, Some(Epoch(5)));
    assert!(print(&state, PrimaryPort::Plain).ends_with(" slotwise 1:000105000000\n"));
    let refusal = read(&text("slotwise 2:000105000000")).unwrap_err().to_string();
    assert!(refusal.ends_with("is not a valid Slotwise state of this version"), "{refusal}");
}

#[test]
fn damage_is_reported_with_its_line() {
    let node = format!("{A} :0@0 myself,master - 0 0 1 connected");
    for (text, expected) in [
        (format!("\n{node} 9-20000"), "line 2: \"9-20000\" is not a valid slot or range"),
        (format!("{node} 9-3"), "line 1: \"9-3\" is not a valid slot or range"),
        (node.replace("master", "boss"), "line 1: \"boss\" is not a valid flag"),
        (format!("{node}\nvars currentEpoch 4"), "line 2: it ends too early"),
        (format!("{node}\n"), "line 1: the vars line is missing, so the file was cut short"),
    ] {
        assert_eq!(read(&text).unwrap_err().to_string(), expected);
    }
}

prop_compose! {
    fn node()(
        id in node_id(), address in address(), hostname in name(), human_name in name(),
        shard in option::of(shard_id()), master in option::of(node_id()), slots in slots(),
        flags: u16, numbers: [u64; 3], connected: bool,
    ) -> NodeInfo {
        let unsaved = NodeFlags::HANDSHAKE | NodeFlags::MEET | NodeFlags::MIGRATE_TO;
        NodeInfo {
            id, address, hostname, human_name, shard, master, slots, connected,
            flags: NodeFlags::from_bits_truncate(flags) - unsaved - NodeFlags::MYSELF,
            ping_sent: numbers[0],
            pong_received: numbers[1],
            config_epoch: Epoch(numbers[2]),
        }
    }
}

prop_compose! {
    fn state()(
        mut nodes in vec(node(), 1..4), epochs: [u64; 2],
        migrating in btree_map(slot(), node_id(), 0..3),
        importing in btree_map(slot(), node_id(), 0..3),
    ) -> DurableState {
        nodes[0].flags |= NodeFlags::MYSELF;
        let [current_epoch, last_vote_epoch] = epochs.map(Epoch);
        let slotwise = SlotwiseState::default();
        DurableState { current_epoch, last_vote_epoch, nodes, migrating, importing, slotwise }
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_state_survives_its_file(state in state(), tls: bool) {
        let primary = if tls { PrimaryPort::Tls } else { PrimaryPort::Plain };
        prop_assert_eq!(parse(print(&state, primary).as_bytes(), primary), Ok(state));
    }

    #[test]
    fn a_damaged_file_is_refused_or_can_be_written_and_read_again(
        state in state(), damage in vec(any::<(Index, u8)>(), 1..3),
    ) {
        let mut text = print(&state, PrimaryPort::Plain).into_bytes();
        for (index, byte) in damage {
            *index.get_mut(&mut text) = byte % 128;
        }
        if let Ok(read) = parse(&text, PrimaryPort::Plain) {
            let again = parse(print(&read, PrimaryPort::Plain).as_bytes(), PrimaryPort::Plain);
            prop_assert_eq!(again.map(|state| state.nodes.len()), Ok(read.nodes.len()));
        }
    }
}
