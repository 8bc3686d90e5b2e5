//! `--tenants` under Neutron's own agent and on plain bridges. OVN has tests against the real thing.

use std::collections::BTreeMap;

use lab::Flow;
use serde_json::{Value, json};

use super::allocation::allocator_calls;
use crate::monitor::Selection;
use crate::packet::port_id;
use crate::query::{QueryArgs, TOP};
use crate::snapshot::{Measure, Snapshot};
use crate::switch::epochs::Window;
use crate::switch::{Lane, Switch, Thread, run_command};

struct Host {
    lane: Lane,
    switch: Switch,
}

fn mac(number: u8) -> [u8; 6] {
    [0xfa, 0x16, 0x3e, 0, 0, number]
}

/// The tags differ between the hosts, as they do in Neutron.
fn guest(number: u8, tag: u16, vni: u32) -> Value {
    json!({
        "name": format!("qvo{number}"), "bridge": "br-int", "tag": tag,
        "external_ids": {"iface-id": format!("port{number}"), "vm-uuid": format!("vm{number}"), "attached-mac": format!("fa:16:3e:00:00:{number:02x}")},
        "port_config": {"net_uuid": format!("net{vni}"), "network_type": "vxlan", "segmentation_id": vni.to_string()},
    })
}

fn frame(from: u8, to: u8) -> Vec<u8> {
    let mut frame = Flow::new("10.0.0.1", "10.0.0.2", 17, 5, 80).frame(100);
    frame[..12].copy_from_slice([mac(to), mac(from)].as_flattened());
    frame
}

fn in_vxlan([from, to]: [u8; 2], vni: u8, inner: &[u8]) -> Vec<u8> {
    let flow = Flow::new(
        &format!("192.0.2.{from}"),
        &format!("192.0.2.{to}"),
        17,
        5,
        4789,
    );
    let mut frame = flow.frame(50 + inner.len());
    frame[42..].copy_from_slice(&[&[8, 0, 0, 0, 0, 0, vni, 0], inner].concat());
    frame
}

impl Host {
    fn new(number: u8, guests: &[Value], options: &str) -> Self {
        let switch = Switch::default();
        let host = Self {
            lane: switch.add_lane(Thread::Pmd(1)),
            switch,
        };
        host.describe(number, guests);
        host.switch.configure(&BTreeMap::from([
            (
                "sketch-m".to_owned(),
                format!("--tenants --epoch 1h {options}"),
            ),
            ("ovs-sketch-threads".to_owned(), (number % 2).to_string()),
        ]));
        host
    }

    fn describe(&self, number: u8, guests: &[Value]) {
        let others = [
            json!({"name": "eth0", "bridge": "br-phy", "type": "dpdk"}),
            json!({"name": "br-phy", "bridge": "br-phy", "type": "internal", "addresses": [format!("192.0.2.{number}")]}),
            json!({"name": "vxlan-1", "bridge": "br-tun", "type": "vxlan", "options": {"remote_ip": format!("192.0.2.{}", 3 - number), "in_key": "flow"}}),
            json!({"name": "vxlan-2", "bridge": "br-tun", "type": "vxlan", "options": {"remote_ip": "192.0.2.9", "in_key": "flow"}}),
        ];
        let inventory = json!({"interfaces": ([guests, &others].concat())});
        self.switch
            .set_inventory(serde_json::from_value(inventory).unwrap());
    }

    fn receive(&mut self, port: &str, count: usize, frame: &[u8]) {
        let (frames, port) = (vec![(frame, frame.len() as u32); count], port_id(port));
        assert_eq!(allocator_calls(|| self.lane.observe(&frames, port)), 0);
    }

    fn snapshot(&self) -> Snapshot {
        let snapshot = self
            .switch
            .query(None, None, Window::Last(u64::MAX), |reading| {
                reading.merge()
            });
        Snapshot::decode(&snapshot.unwrap().encode()).unwrap()
    }

    fn ask(&self, words: &str) -> Value {
        let words = format!("sketch/{words} --last 2h --json");
        let answer = run_command(
            &self.switch,
            &Vec::from_iter(words.split(' ').map(str::to_owned)),
        );
        serde_json::from_str(&answer.unwrap()).unwrap()
    }
}

fn top(snapshot: &Snapshot, key: &str) -> Vec<String> {
    let selection = Selection {
        key: Some(key.parse().unwrap()),
        ..Selection::default()
    };
    let args = QueryArgs {
        by: Measure::Bytes,
        ..QueryArgs::default()
    };
    let crate::query::Findings::Flows { rows, .. } =
        TOP.ask(snapshot, &selection, &args).unwrap().body.findings
    else {
        unreachable!("top gives flows");
    };
    assert!(rows.iter().all(|row| row.size.lower == row.size.upper));
    rows.iter()
        .map(|row| format!("{} {}", row.key, row.size.estimate / 100))
        .collect()
}

#[test]
fn neutrons_networks_stay_apart_and_a_packet_counts_once() {
    let mut first = Host::new(1, &[guest(1, 1, 70), guest(11, 2, 71)], "");
    let mut second = Host::new(2, &[guest(2, 2, 70), guest(12, 1, 71)], "");
    for (from, to, vni, count) in [(1, 2, 70, 30), (11, 12, 71, 20)] {
        first.receive(&format!("qvo{from}"), count, &frame(from, to));
        second.receive("eth0", count, &in_vxlan([1, 2], vni, &frame(from, to)));
    }
    // This comes from a gateway that nobody measures.
    second.receive("eth0", 5, &in_vxlan([9, 2], 70, &frame(99, 2)));

    let mut both = second.snapshot();
    assert_eq!(
        top(&both, "to_vm,network"),
        ["to_vm=vm2,network=net70 35", "to_vm=vm12,network=net71 20"]
    );
    both.merge(&first.snapshot()).unwrap();
    assert_eq!(
        top(&both, "vm,to_vm"),
        [
            "vm=vm1,to_vm=vm2 30",
            "vm=vm11,to_vm=vm12 20",
            "vm=none,to_vm=vm2 5"
        ]
    );
    assert_eq!(
        top(&both, "src"),
        [
            "network=net70,src=10.0.0.1 35",
            "network=net71,src=10.0.0.1 20"
        ]
    );
    assert_eq!(
        (
            both.header.counts.total.packets,
            both.header.counts.total.bytes
        ),
        (55, 5500)
    );
}

#[test]
fn only_a_tunnel_that_ends_here_is_opened() {
    let mut host = Host::new(1, &[guest(1, 1, 70), guest(11, 2, 71)], "");
    let inner = frame(12, 11);
    host.receive("qvo1", 8, &in_vxlan([2, 1], 71, &inner));
    host.receive("eth0", 4, &in_vxlan([7, 1], 71, &inner));
    host.receive("eth0", 2, &in_vxlan([2, 7], 71, &inner));
    host.receive("eth0", 1, &in_vxlan([2, 1], 71, &inner));
    assert_eq!(
        top(&host.snapshot(), "vm,network,dport"),
        [
            "vm=vm1,network=net70,dport=4789 12",
            "vm=none,network=none,dport=4789 9",
            "vm=none,network=net71,dport=80 1"
        ]
    );
}

#[test]
fn plain_bridges_name_guests_by_their_ports_and_namesakes_by_their_ids() {
    let named = |port: &str, uuid: &str| json!({"name": port, "bridge": "br0", "tag": 5, "external_ids": {"vm-name": "web", "vm-uuid": uuid}});
    let guests = [
        json!({"name": "vhu1", "bridge": "br0", "type": "dpdkvhostuserclient"}),
        named("a1", "a"),
        named("a2", "a"),
        named("b1", "b"),
    ];
    let mut host = Host::new(2, &guests, "");
    for (port, count) in [("vhu1", 9), ("a1", 4), ("a2", 3), ("b1", 2)] {
        host.receive(port, count, &frame(1, 2));
    }
    assert_eq!(
        top(&host.snapshot(), "vm,network"),
        [
            "vm=vhu1,network=br0 9",
            "vm=\"web (a)\",network=vlan5 7",
            "vm=\"web (b)\",network=vlan5 2"
        ]
    );
    assert_eq!(host.ask("top")["rows"].as_array().unwrap().len(), 3);
    let both = host.ask("flow vm=web --by packets");
    assert!(
        both["rows"][0]["estimate"] == 9 && both["notes"].to_string().contains("matches 2"),
        "{both}"
    );
}

#[test]
fn a_busy_host_keeps_its_bounds_in_every_mode() {
    for options in ["", "--mode sampled --epsilon 0.1", "--mode daemon"] {
        let mut host = Host::new(
            1,
            &[guest(1, 1, 70), guest(11, 2, 71)],
            &format!("--memory 64KiB {options}"),
        );
        let mut scan = frame(1, 2);
        for number in 0..20_000u16 {
            scan[32..34].copy_from_slice(&number.to_be_bytes());
            host.receive("qvo1", 1, &scan);
            host.receive("qvo11", 2, &frame(11, 12));
        }
        let answer = host.ask("top --key vm --by packets");
        let rows = answer["rows"].as_array().unwrap();
        assert_eq!(
            (&answer["packets"], &rows[0]["key"]["vm"]),
            (&json!(60_000), &json!("vm11"))
        );
        for (row, packets) in rows.iter().zip([40_000, 20_000]) {
            let [_, lower, upper] = lab::truth::size(row);
            assert!((lower..=upper).contains(&packets), "{options}: {answer}");
        }
    }
}

#[test]
fn a_monitors_filter_and_peers_follow_a_change_of_the_database() {
    for number in [1, 2] {
        let mut host = Host::new(
            number,
            &[],
            "--key vm --distinct dst --filter network=net70",
        );
        for more in 0..10 {
            host.describe(
                number,
                &[guest(1, 1, 70), guest(11, 2, 71), guest(20 + more, 1, 70)],
            );
            let mut scan = frame(1, 2);
            scan[33] = more;
            host.receive("qvo1", 2, &scan);
            host.receive("qvo11", 3, &scan);
        }
        assert_eq!(top(&host.snapshot(), "vm"), ["vm=vm1 20"]);
        let rows = &host.ask("spreaders")["rows"];
        assert_eq!(
            (&rows[0]["key"], &rows[0]["estimate"], &rows[1]),
            (&json!({"vm": "vm1"}), &json!(10), &Value::Null)
        );
    }
}
