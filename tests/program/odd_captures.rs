//! Captures as real hosts write them.

use std::fs;
use std::time::Duration;

use lab::Flow;
use lab::truth::{rows, size, totals};
use lab::workload::START;
use serde_json::json;

use super::{Scratch, dns, says, small, web};

/// Writes whole frames, 100 ms apart, as a capture of this link type.
fn write(scratch: &Scratch, name: &str, link_type: u16, frames: impl IntoIterator<Item = Vec<u8>>) {
    let timed = |(frame, at): (Vec<u8>, u32)| {
        (
            START + at * Duration::from_millis(100),
            frame.clone(),
            frame.len() as u32,
        )
    };
    scratch.frames(name, frames.into_iter().zip(0..).map(timed));
    let mut bytes = fs::read(scratch.path(name)).unwrap();
    bytes[20..22].copy_from_slice(&link_type.to_le_bytes());
    fs::write(scratch.path(name), bytes).unwrap();
}

fn in_vxlan(port: u16, inner: &[u8]) -> Vec<u8> {
    let mut frame = Flow::new("192.0.2.1", "192.0.2.2", 17, 50_000, port).frame(50 + inner.len());
    frame[42..].copy_from_slice(&[&[8, 0, 0, 0, 0, 0, 42, 0], inner].concat());
    frame
}

#[test]
fn a_capture_of_all_interfaces_keeps_them_and_their_directions_apart() {
    let scratch = small();
    let cooked = |(index, kind): (u8, u8)| {
        [
            &[8, 0, 0, 0, 0, 0, 0, index, 0, 1, kind, 6][..],
            &[0; 8],
            &web().frame(94)[14..],
        ]
        .concat()
    };
    write(&scratch, "any", 276, [(3, 0), (12, 4), (3, 0)].map(cooked));
    let answer = scratch.json("top any --key port");
    assert_eq!(
        [0, 1].map(|at| &answer["rows"][at]["key"]["port"]),
        ["3", "12"]
    );
    assert!(says(&answer, "forwarded counts twice"), "{answer}");
    let received = scratch.json("top any --direction in");
    assert_eq!(
        (&received["packets"], &received["notes"]),
        (&json!(2), &json!([]))
    );
    assert_eq!(
        scratch.json("top any --filter port=12")["rows"][0]["estimate"],
        100
    );
    scratch.assert_fails("top small.pcap --direction out", "tcpdump -i any");
}

#[test]
fn a_captures_own_drops_are_told_and_survive_record() {
    let scratch = Scratch::new();
    let block = |kind: u32, words: &[u32], bytes: &[u8]| {
        let length = (12 + 4 * words.len() + bytes.len()) as u32;
        let start = [&[kind, length], words].concat();
        [
            &Vec::from_iter(start.iter().flat_map(|it| it.to_le_bytes())),
            bytes,
            &length.to_le_bytes(),
        ]
        .concat()
    };
    let file = [
        block(0x0a0d_0d0a, &[0x1a2b_3c4d, 1, 0, 0], &[]),
        block(1, &[1, 0], &[]),
        block(6, &[0, 0, 0, 100, 100], &web().frame(100)),
        block(5, &[0, 0, 0, 8 << 16 | 5, 37, 0], &[]),
    ];
    fs::write(scratch.path("it"), file.concat()).unwrap();
    scratch.text("record it -o recorded");
    for source in ["it", "recorded"] {
        let answer = scratch.json(&format!("top {source} --by packets"));
        assert!(
            answer["packets"] == 1 && says(&answer, "37 packets more may have been dropped"),
            "{answer}"
        );
        assert_eq!(rows(&answer)[&web()], [1, 1, 38]);
        assert!(
            !scratch
                .text(&format!("top {source}"))
                .contains("every packet")
        );
    }
}

#[test]
fn a_tunnels_later_fragments_may_belong_to_any_row() {
    let scratch = Scratch::new();
    let (first, mut later) = (in_vxlan(4789, &web().frame(950)), in_vxlan(4789, &[0; 450]));
    later[21] = 125;
    write(&scratch, "it", 1, [first, later]);
    let answer = scratch.json("top it --inner");
    assert_eq!(size(&answer["rows"][0]), [1000, 1000, 1500]);
    assert!(says(&answer, "later fragments") && !says(&scratch.json("top it"), "fragments"));
}

#[test]
fn a_tunnel_is_opened_on_the_port_that_the_user_names() {
    let scratch = Scratch::new();
    let no_tunnel = Flow::new("192.0.2.1", "192.0.2.2", 17, 9, 4791);
    write(
        &scratch,
        "it",
        1,
        [in_vxlan(4791, &web().frame(200)), no_tunnel.frame(100)],
    );
    assert!(!rows(&scratch.json("top it --inner")).contains_key(&web()));
    let answer = scratch.json("top it --inner --tunnel geneve=1,vxlan=4791");
    assert_eq!(
        rows(&answer),
        [(web(), [250; 3]), (no_tunnel, [100; 3])].into()
    );
    assert_eq!(answer["rows"][0]["key"]["vni"], 42);
    scratch.assert_fails("top it --inner --tunnel 4791", "KIND=PORT");
    scratch.assert_fails("top it --tunnel vxlan=4791", "--inner");
}

#[test]
fn many_unkeyed_frames_are_named() {
    let scratch = Scratch::new();
    let of_type = |ethertype: u16| {
        [
            &[2; 12][..],
            &[0x81, 0, 0, 1],
            &ethertype.to_be_bytes(),
            &[0; 46],
        ]
        .concat()
    };
    let frames = |keyed| {
        [0x88e5, 0x88e5, 0x1234]
            .map(of_type)
            .into_iter()
            .chain(vec![web().frame(60); keyed])
    };
    write(&scratch, "many", 1, frames(7));
    write(&scratch, "few", 1, frames(97));
    assert!(says(
        &scratch.json("top many"),
        "20.0% MACsec; 10.0% EtherType 0x1234"
    ));
    assert_eq!(scratch.json("top few")["notes"], json!([]));
}

#[test]
fn a_clock_that_is_set_during_a_capture_does_not_spoil_its_rates() {
    let scratch = Scratch::new();
    let times = [5, 6]
        .map(Duration::from_secs)
        .into_iter()
        .chain([0, 1, 2].map(|it| START + Duration::from_secs(it)));
    scratch.frames("it", times.map(|time| (time, web().frame(100), 100)));
    let answer = scratch.json("top it");
    assert!(
        answer["seconds"] == 3.0 && answer["packets"] == 5 && says(&answer, "clock"),
        "{answer}"
    );
    assert!(says(&scratch.json("top it --epoch 1s"), "--since"));
}

#[test]
fn a_folder_of_rotated_captures_is_one_capture() {
    let scratch = Scratch::new();
    fs::create_dir(scratch.path("ring")).unwrap();
    for (name, second) in [("ring/x2", 0), ("ring/x10", 10), ("ring/x0", 20)] {
        scratch.capture(
            name,
            &[
                (1000 * second, web(), 100),
                (1000 * second + 9500, dns(), 60),
            ],
        );
    }
    let answer = scratch.json("top ring");
    assert_eq!(
        (totals(&answer), &answer["seconds"], &answer["notes"]),
        ([6, 480, 0], &json!(29.5), &json!([]))
    );
    assert_eq!(totals(&scratch.json("top ring --last 9s")), [2, 160, 0]);

    let mut wifi = fs::read(scratch.path("ring/x0")).unwrap();
    wifi[20] = 105;
    fs::write(scratch.path("ring/wifi"), wifi).unwrap();
    fs::write(scratch.path("ring/README"), "captures").unwrap();
    let answer = scratch.json("top ring");
    assert!(
        answer["packets"] == 6 && says(&answer, "README") && says(&answer, "wifi: link type 105"),
        "{answer}"
    );
    let (_server, address) = scratch.listen("serve ring");
    assert!(
        lab::http::get(&address, "/api/monitors", "")
            .body
            .contains("\"capture\"")
    );
}
