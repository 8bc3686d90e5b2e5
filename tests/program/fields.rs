//! Frames that are not IP, the fields beyond the five-tuple, and filters as people write them.

use std::fs;
use std::time::Duration;

use lab::Flow;
use lab::snapshot::Snapshot;
use serde_json::{Value, json};

use super::{Scratch, dns, fleet::lately, says, web};

/// Two hosts' snapshots of `scripts/demo --cloud`. Never write the file again.
const TENANTS: &[u8] = include_bytes!("../fixtures/tenants.sketch");

/// On one port: 500 ARP requests, 300 SYNs with DSCP 46, 70 ACKs, and 30 DNS packets.
fn mixed() -> Scratch {
    let arp = [
        &[0xff; 6][..],
        &[0xfa, 0x16, 0x3e, 0, 1, 0x11],
        &[8, 6],
        &[0; 46],
    ]
    .concat();
    let tcp = |flags, tos| {
        let mut frame = Flow { proto: 6, ..web() }.frame(60);
        (frame[47], frame[15]) = (flags, tos);
        frame
    };
    let kinds = [
        (arp, 500),
        (tcp(0x02, 46 << 2), 300),
        (tcp(0x10, 0), 70),
        (dns().frame(60), 30),
    ];
    let frames = kinds
        .into_iter()
        .flat_map(|(frame, count)| vec![(Duration::from_secs(1), frame, 60); count]);
    let scratch = Scratch::new();
    scratch.frames("it", frames);
    scratch
}

/// Each row's value in `field`, and its exact size.
fn rows(answer: &Value, field: &str) -> Value {
    let row = |row: &Value| {
        assert_eq!(row["lower"], row["upper"], "{answer}");
        json!([row["key"][field], row["estimate"]])
    };
    answer["rows"].as_array().unwrap().iter().map(row).collect()
}

#[test]
fn a_key_with_no_ip_field_counts_every_frame_also_when_asked_afterwards() {
    let scratch = mixed();
    scratch.text("record it --key src,dport,vlan,eth_src,eth_type -o counted");
    for source in ["it", "counted"] {
        let top = |options: &str| scratch.json(&format!("top {source} --by packets {options}"));
        let all = top("--key vlan");
        assert_eq!(
            (rows(&all, "vlan"), &all["unkeyed_packets"]),
            (json!([[0, 900]]), &json!(0))
        );
        assert_eq!(
            rows(&top("--key eth_type"), "eth_type"),
            json!([[0x806, 500], [0x800, 400]])
        );
        assert_eq!(
            rows(&top("--filter arp"), "eth_src"),
            json!([["fa:16:3e:00:01:11", 500]])
        );
        let of_ip = top("--key dport,vlan");
        assert_eq!(
            (&of_ip["unkeyed_packets"], &of_ip["other"]["lower"]),
            (&json!(500), &json!(500))
        );
        assert_eq!(rows(&of_ip, "dport")[0], json!([web().dport, 370]));
        scratch.assert_fails(
            &format!("top {source} --key src --filter arp"),
            "matches no IP packet",
        );
    }
    assert_eq!(scratch.json("summary counted")["distinct"]["estimate"], 2);
    assert_eq!(
        scratch.json("flow counted vlan=0 --by packets")["rows"][0]["lower"],
        900
    );
}

#[test]
fn a_sketch_that_lacks_those_frames_has_them_in_its_bounds() {
    let scratch = mixed();
    scratch.text("record it --key src,vlan --sketch flowradar -o counted");
    let answer = scratch.json("top counted --key vlan --by packets");
    assert_eq!(lab::truth::size(&answer["rows"][0]), [400, 400, 900]);
    assert!(says(&answer, "not IP were counted under no key"));
}

#[test]
fn filters_mean_the_same_while_counting_and_afterwards() {
    let scratch = mixed();
    scratch.text("record it --key src/32/64,dst/32/64,proto,sport,dport,eth_dst,eth_type,tcp_flags,dscp -o counted");
    let (host, port) = (web().dst, web().dport);
    for (filter, packets) in [
        ("tcp_flags=+syn-ack".to_owned(), 300),
        ("tcp_flags=-syn".to_owned(), 70),
        ("dscp=40-50".to_owned(), 300),
        ("broadcast".to_owned(), 500),
        ("!tcp".to_owned(), 530),
        ("arp|udp".to_owned(), 530),
        (format!("tcp,host={host},l4port={port}|1"), 370),
        (format!("ip,dport!={port}"), 30),
    ] {
        for source in ["it", "counted"] {
            let answer = scratch.json(&format!(
                "top {source} --by packets --key eth_type --filter {filter}"
            ));
            let sum: u64 = rows(&answer, "eth_type")
                .as_array()
                .unwrap()
                .iter()
                .map(|row| row[1].as_u64().unwrap())
                .sum();
            assert_eq!(sum, packets, "{filter}: {answer}");
        }
    }
}

#[test]
fn mistakes_point_to_what_was_meant() {
    let scratch = mixed();
    scratch.text("record it -o counted");
    assert!(says(&scratch.json("top it --filter port=53"), "dport=53"));
    scratch.assert_fails("top counted --filter port=53", "dport=53");
    scratch.assert_fails("top counted --key vm", "--tenants");
    scratch.assert_fails("top it --tenants", "for a switch's monitors");
    scratch.assert_fails(
        "top it --key src,dst,proto,sport,dport,eth_src,eth_dst",
        "more than a key has",
    );
    scratch.assert_fails(
        "top it --key eth_src --sketch deltoid",
        "cannot keep the field eth_src",
    );
}

/// Writes the epoch of those that has the traffic, as of now, and with another name for red1.
pub(super) fn write_tenants(scratch: &Scratch, file: &str, name: &str) {
    fs::write(scratch.path(file), TENANTS).unwrap();
    let mut all = Snapshot::read(&scratch.path(file));
    all.sort_by_key(|it| it.header["counts"]["total"]["packets"].as_u64());
    let mut busiest = all.pop().unwrap();
    let text = busiest
        .header
        .to_string()
        .replace("\"red1\"", &json!(name).to_string());
    busiest.header = serde_json::from_str(&text).unwrap();
    fs::write(scratch.path(file), busiest.on("hv", lately()).bytes()).unwrap();
}

#[test]
fn stored_tenants_open_and_merge() {
    let scratch = Scratch::new();
    fs::write(scratch.path("old"), TENANTS).unwrap();
    let answer = scratch.json("top old --key vm --by packets");
    assert_eq!(
        rows(&answer, "vm"),
        json!([["red3", 500], ["red1", 300], ["blue1", 200], ["red4", 100]])
    );
    assert_eq!(answer["packets"], 1100);
    let peers = scratch.json("top old --key network --filter to_vm=red2 --by packets");
    assert_eq!(
        rows(&peers, "network"),
        json!([["red", 300], ["red-b", 100]])
    );
}
