//! The JSON API, and whom and what the server refuses.

use std::fs;

use lab::http::get;
use lab::truth::size;
use lab::{Truth, Workload};

use super::{Scratch, small};

#[test]
fn the_api_answers_as_the_program_does() {
    let scratch = small();
    let (server, address) = scratch.listen("serve small.pcap");
    for (target, words) in [
        (
            "top?by=packets&n=2&timeline",
            "top --by packets -n 2 --timeline --json",
        ),
        (
            "flow?filter=udp%2Csport%3D53",
            "flow --filter udp,sport=53 --json",
        ),
        ("changers?last=1s", "changers --last 1s --json"),
        ("summary", "summary --json"),
        (
            "spreaders?key=dst&distinct=src",
            "spreaders --key dst --distinct src --json",
        ),
        ("prefixes?key=dst&csv", "prefixes --key dst --csv"),
    ] {
        assert_eq!(
            get(&address, &format!("/api/{target}"), "").body,
            scratch.text(&format!("{words} small.pcap"))
        );
    }
    for (target, status, cause) in [
        ("/api/top?by=colour", 400, "--by"),
        ("/api/top?=small.pcap", 400, "unexpected"),
        ("/api/top?interface=lo", 400, "unexpected"),
        ("/api/top?nats-creds=small.pcap", 400, "unexpected"),
        ("/api/top?help", 400, "unexpected"),
        ("/api/sizes?timeline", 400, "for top"),
        ("/api/record", 404, "no such page"),
        ("/../small.pcap", 404, "no such page"),
    ] {
        let response = get(&address, target, "");
        assert!(
            response.status == status && response.body.contains(cause),
            "{target}: {response:?}"
        );
    }
    scratch.assert_fails(
        &format!("serve small.pcap --listen {address}"),
        "cannot listen",
    );
    server.stop();
    scratch.assert_fails("serve small.pcap", "--listen");
    scratch.assert_fails("serve nowhere --listen 0", "nowhere");
}

#[test]
fn a_timeline_adds_up_and_keeps_its_bounds_when_steps_are_joined() {
    let (scratch, workload) = (Scratch::new(), Workload::zipf(30_000, 3000, 1));
    let slow = |(time, frame, length)| {
        (
            lab::workload::START + (time - lab::workload::START) * 100,
            frame,
            length,
        )
    };
    scratch.frames("it", workload.numbered().map(slow));
    let answer = scratch.json("top it --timeline --by packets --epoch 10ms --memory 256KiB");
    let steps = answer["timeline"].as_array().unwrap();
    assert_eq!(steps.len(), 150);
    for (step, packets) in steps.iter().zip(workload.packets.chunks(200)) {
        let part = Workload {
            flows: workload.flows.clone(),
            packets: packets.to_vec(),
        };
        let truth = Truth::of(&part).flows[&workload.flows[0].0][0];
        let rows = step["rows"].as_array().unwrap().iter();
        assert_eq!(size(&step["rows"][0])[..2], [truth; 2]);
        assert_eq!(
            rows.chain([&step["other"]])
                .map(|it| size(it)[0])
                .sum::<u64>(),
            200
        );
    }
    assert_eq!(
        scratch.json("top it --timeline --last 1500ms")["timeline"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
}

#[test]
fn any_address_but_loopback_needs_a_token_or_an_opt_out() {
    let scratch = small();
    for command in [
        "serve small.pcap",
        "daemon",
        "vnf --sflow 127.0.0.1:0 --store v",
        "collector --store c",
    ] {
        scratch.assert_fails(&format!("{command} --listen 0.0.0.0:0"), "is not loopback");
    }
    let (_open, address) = scratch.listen("serve small.pcap");
    assert!(address.starts_with("127.0.0.1:"));
    assert_eq!(get(&address, "/", "Host: localhost:1\r\n").status, 200);
    assert_eq!(get(&address, "/", "Host: rebound.example\r\n").status, 403);
    let (_anyone, address) = scratch.listen("serve small.pcap --no-token");
    assert_eq!(get(&address, "/", "Host: proxy.example\r\n").status, 200);

    fs::write(scratch.path("token"), "hush\n").unwrap();
    let (guarded, address) = scratch.listen("serve small.pcap --token-file token");
    for target in ["/", "/metrics", "/api/top"] {
        for (offer, status) in [
            ("Other: x", 401),
            ("Authorization: Bearer hus", 401),
            ("Authorization: Bearer hush", 200),
            ("Authorization: Basic bWU6aHVzaA==", 200),
        ] {
            assert_eq!(
                get(&address, target, &format!("{offer}\r\n")).status,
                status,
                "{offer}"
            );
        }
    }
    assert!(!guarded.log().contains("hush"));
    fs::write(scratch.path("token"), "\n").unwrap();
    scratch.assert_fails("serve small.pcap --listen 0 --token-file token", "one word");
}

#[test]
fn every_help_has_an_example() {
    let scratch = Scratch::new();
    let help = scratch.text("--help");
    let commands = help
        .split_once("Commands:\n")
        .unwrap()
        .1
        .lines()
        .take_while(|it| !it.is_empty());
    let commands = Vec::from_iter(
        commands
            .filter_map(|it| it.split_whitespace().next())
            .filter(|&it| it != "help"),
    );
    assert!(commands.contains(&"watch"));
    for command in commands {
        assert!(
            scratch
                .text(&format!("{command} --help"))
                .contains(&format!("Example:\n  ovs-sketch {command} "))
        );
    }
}
