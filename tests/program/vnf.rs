//! `vnf`, with datagrams on loopback.

use std::net::UdpSocket;

use lab::daemon::Store;
use lab::sflow::Agent;
use lab::truth::{rows, size, totals};
use serde_json::{Value, json};

use super::{Scratch, dns, dns6, web};

/// Stores what a VNF makes of the datagrams, and returns its log.
fn collect(scratch: &Scratch, options: &str, datagrams: &[Vec<u8>]) -> String {
    let store = Store {
        program: env!("CARGO_BIN_EXE_ovs-sketch"),
        path: scratch.path("store"),
    };
    let (mut vnf, address) = store.vnf(None, &format!("--sflow 127.0.0.1:0 {options}"));
    lab::sflow::send(&address, datagrams);
    vnf.signal("TERM");
    assert!(vnf.wait().success(), "{}", vnf.log());
    vnf.log()
}

fn reception<const N: usize>(answer: &Value, names: [&str; N]) -> [u64; N] {
    names.map(|name| answer["reception"][name].as_u64().unwrap())
}

#[test]
fn each_sample_of_many_senders_is_scaled_once_by_its_own_rate() {
    let scratch = Scratch::new();
    let mut compact = Agent {
        host: 1,
        ..Agent::default()
    };
    let mut expanded = Agent {
        host: 2,
        expanded: true,
        ..Agent::default()
    };
    let datagrams = [
        compact.datagram(100, &[web().frame(1500), dns().frame(80), vec![0; 60]]),
        compact.datagram(1000, &[web().frame(1500)]),
        expanded.datagram(7, &[web().frame(1500), dns6().frame(200)]),
    ];
    collect(&scratch, "--key src,dst,proto,sport,dport,port", &datagrams);
    let answer = scratch.json("top store --key src,dst,proto,sport,dport");
    assert_eq!(totals(&answer), [1314, 1_675_900, 100]);
    assert_eq!(
        [web(), dns(), dns6()].map(|it| rows(&answer)[&it][0]),
        [1_660_500, 8000, 1400]
    );
    assert_eq!(
        answer["estimated"],
        json!(["packets", "bytes", "unkeyed_packets"])
    );
    assert_eq!(answer["hosts"], json!(["192.0.2.1", "192.0.2.2"]));
    assert_eq!(answer["bounds"], "99%");
    let by_port = scratch.json("top store --key port --by packets");
    assert_eq!(by_port["rows"][1]["key"]["port"], "192.0.2.2#7");
    assert_eq!(size(&by_port["rows"][1])[0], 14);
    scratch.assert_fails("summary store", "sampl");
}

#[test]
fn loss_duplicates_restarts_and_malformed_datagrams_are_told() {
    let (scratch, frames) = (Scratch::new(), [web().frame(100)]);
    let mut agent = Agent {
        uptime_ms: 3_600_000,
        ..Agent::default()
    };
    let [first, _lost, third] = [(); 3].map(|()| agent.datagram(10, &frames));
    let restarted = Agent::default().datagram(10, &frames);
    let cut = third[..100].to_vec();
    let log = collect(
        &scratch,
        "",
        &[first.clone(), third, first, cut, Vec::new(), restarted],
    );
    let answer = scratch.json("top store --by packets");
    let names = [
        "datagrams",
        "lost_datagrams",
        "duplicates",
        "malformed",
        "restarts",
    ];
    assert_eq!(reception(&answer, names), [3, 1, 1, 2, 1]);
    assert_eq!([totals(&answer)[0], rows(&answer)[&web()][0]], [40, 30]);
    for text in [log, scratch.text("top store")] {
        assert!(
            ["datagrams lost", "duplicates", "malformed", "restarts"]
                .iter()
                .all(|it| text.contains(it)),
            "{text}"
        );
    }
}

#[test]
fn senders_are_limited_by_address_and_number() {
    let datagrams = [1, 2, 3].map(|host| {
        Agent {
            host,
            ..Agent::default()
        }
        .datagram(1, &[web().frame(100)])
    });
    for (options, taken) in [
        ("--allow 192.0.2.0/24,::1", 0),
        ("--allow 127.0.0.0/8", 3),
        ("--max-senders 2", 2),
    ] {
        let scratch = Scratch::new();
        collect(&scratch, options, &datagrams);
        assert_eq!(
            reception(&scratch.json("top store"), ["datagrams", "refused"]),
            [taken, 3 - taken]
        );
    }
}

#[test]
fn what_a_vnf_cannot_do_is_refused_with_the_cause() {
    let (scratch, taken) = (Scratch::new(), UdpSocket::bind("127.0.0.1:0").unwrap());
    for (options, cause) in [
        (
            &*format!("--sflow {}", taken.local_addr().unwrap()),
            "cannot listen on 127.0.0.1",
        ),
        ("--sflow localhost", "expected an IP address"),
        (
            "--sflow 127.0.0.1:0 --allow 10/8",
            "an address or a network",
        ),
        (
            "--sflow 127.0.0.1:0 --distinct src",
            "--distinct needs every packet",
        ),
        ("--sflow 127.0.0.1:0 --mode sampled", "cannot use samples"),
        (
            "--sflow 127.0.0.1:0 --mode forward",
            "for a switch's monitors",
        ),
        ("--interface no-such-thing", "no-such-thing: "),
        ("", "--sflow"),
    ] {
        scratch.assert_fails(&format!("vnf --store store {options}"), cause);
    }
}

#[test]
fn a_stored_snapshot_of_a_vnf_still_opens() {
    let scratch = Scratch::new();
    std::fs::write(
        scratch.path("old"),
        include_bytes!("../fixtures/vnf.sketch"),
    )
    .unwrap();
    let answer = scratch.json("top old --by packets");
    assert_eq!(
        reception(&answer, ["datagrams", "samples", "lost_datagrams"]),
        [2, 2, 1]
    );
    assert_eq!(
        answer["reception"]["lost"],
        json!({"packets": 10, "bytes": 15_180})
    );
    assert_eq!([totals(&answer)[0], rows(&answer)[&web()][0]], [30, 20]);
}
