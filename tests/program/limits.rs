//! Input past the limits, under a cap on memory and time, and keys that are made to collide.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use lab::http::get;
use lab::switch::wait_until;
use lab::{Truth, Workload};
use serde_json::Value;

use super::{Scratch, small};

/// The program gets 400 MB of addresses, and five seconds of a processor.
const CAP: &str = "--as=400000000 --cpu=5";

#[track_caller]
fn assert_refused_cheaply(scratch: &Scratch, words: &str, cause: &str) {
    let mut capped = Command::new("prlimit");
    capped
        .args(CAP.split(' '))
        .arg(env!("CARGO_BIN_EXE_ovs-sketch"));
    let output = capped
        .current_dir(&scratch.0)
        .args(words.split_whitespace())
        .output()
        .unwrap();
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(
        matches!(output.status.code(), Some(1 | 2)) && error.contains(cause),
        "{words}: {output:?}"
    );
}

fn framed(sections: &[u8]) -> Vec<u8> {
    let covered = [
        b"\x89OVSKT\r\n\x01\0\0\0",
        &(sections.len() as u32).to_le_bytes()[..],
        sections,
    ]
    .concat();
    [&covered[..], &crc32fast::hash(&covered).to_le_bytes()].concat()
}

#[test]
fn what_is_past_a_limit_is_refused_cheaply() {
    let scratch = small();
    for (words, cause) in [
        ("top small.pcap --memory 257MiB", "256MiB"),
        ("top small.pcap --history 100001", "100000"),
        ("top small.pcap --snapshot-size 1GB", "256MiB"),
        ("top /dev/zero", "not a capture"),
    ] {
        assert_refused_cheaply(&scratch, words, cause);
    }
    let sections = scratch
        .recorded("small.pcap")
        .bytes()
        .split_last_chunk::<4>()
        .unwrap()
        .0[16..]
        .to_vec();
    let claiming = |length: u32| [&framed(&[])[..12], &length.to_le_bytes()].concat();
    let section =
        |tag: &[u8], body: &[u8]| [tag, &(body.len() as u32).to_le_bytes(), body].concat();
    let pcap = fs::read(scratch.path("small.pcap")).unwrap();
    let huge = [0xff, 0xff, 0xff, 0xff, 0x7f];
    for (start, cause) in [
        (claiming(u32::MAX), "limit of 1 GiB"),
        (
            framed(&section(b"Head", &vec![b' '; 33 << 20])),
            "limit of 32 MiB",
        ),
        (
            framed(&[&sections[..], &section(b"arom", &[1, 1, 40, 0])].concat()),
            "out of range",
        ),
        (
            framed(&[&sections[..], &section(b"pref", &[1, 1, 25, 1, 1])].concat()),
            "ends early",
        ),
        (
            framed(
                &[
                    &sections[..],
                    &section(b"frad", &[&[0; 4][..], &huge].concat()),
                ]
                .concat(),
            ),
            "out of range",
        ),
        ([&pcap[..32], &[0xff; 8]].concat(), "64 MiB"),
    ] {
        // Each is followed by 16 GiB of zeros.
        let zeros = zstd::encode_all(&vec![0; 16 << 20][..], 1)
            .unwrap()
            .repeat(1024);
        fs::write(
            scratch.path("it"),
            [zstd::encode_all(&start[..], 1).unwrap(), zeros].concat(),
        )
        .unwrap();
        assert_refused_cheaply(&scratch, "top it", cause);
    }
    fs::write(scratch.path("it"), claiming(1 << 30)).unwrap();
    assert_refused_cheaply(&scratch, "top it", "cut short");
}

#[test]
fn requests_are_limited_in_size_number_and_time() {
    let scratch = small();
    let server = scratch.start(&format!(
        "prlimit {CAP} ovs-sketch serve small.pcap --listen 0"
    ));
    let address = server.wait_for("serving http://");
    let filter = format!("/api/top?filter=dport%3D{}", ["1"; 1001].join("%7C"));
    let refusal = get(&address, &filter, "");
    assert!(
        refusal.status == 400 && refusal.body.contains("1000 comparisons"),
        "{refusal:?}"
    );
    // All but two of these wait for their turn.
    std::thread::scope(|scope| {
        let ask = || get(&address, &format!("/api/top?n={}", u64::MAX), "");
        for asking in Vec::from_iter((0..40).map(|_| scope.spawn(ask))) {
            let response = asking.join().unwrap();
            assert_eq!(response.status, 200, "{response:?}");
        }
    });
    assert_eq!(
        get(
            &address,
            "/",
            &format!("Padding: {}\r\n", "x".repeat(40_000))
        )
        .status,
        431
    );
    let connect = || TcpStream::connect(&address).unwrap();
    let (mut poster, mut reply) = (connect(), String::new());
    poster
        .write_all(b"POST /api/top HTTP/1.1\r\nContent-Length: 99999999999\r\n\r\n")
        .unwrap();
    poster.read_to_string(&mut reply).unwrap();
    assert!(reply.starts_with("HTTP/1.1 405"), "{reply}");

    // The server ends all of these, the last ones at once.
    for mut silent in Vec::from_iter((0..80).map(|_| connect())) {
        assert_eq!(silent.read(&mut [0]).unwrap_or(0), 0);
    }
    let refused =
        || lab::switch::number_after(&get(&address, "/metrics", "").body, "\"http_requests\"}");
    wait_until(|| refused() >= 16);
    assert_eq!(
        serde_json::from_str::<Value>(&get(&address, "/api/top", "").body).unwrap()["packets"],
        6
    );
}

#[test]
fn an_answer_has_at_most_a_million_rows() {
    let (scratch, mut frame) = (small(), super::web().frame(54));
    let most = format!("-n {}", u64::MAX);
    for query in [
        "top",
        "changers --epoch 1s",
        "prefixes",
        "spreaders",
        "bursts",
    ] {
        scratch.text(&format!("{query} small.pcap {most}"));
    }
    let probe = |number: u32| {
        frame[30..34].copy_from_slice(&number.to_be_bytes());
        (lab::workload::START, frame.clone(), 60)
    };
    scratch.frames("scan", (0..1_100_000).map(probe));
    scratch.assert_fails(
        &format!("top scan --sketch elastic --memory 256MiB {most}"),
        "at most 1,000,000 rows",
    );
}

#[test]
fn colliding_keys_break_no_certain_bound_and_a_secret_seed_parts_them() {
    let (scratch, workload) = (Scratch::new(), Workload::zipf(30_000, 3000, 1).colliding());
    let truth = Truth::of(&workload);
    workload.write(&scratch.path("it"), 62);
    for sketch in [
        "elastic,priority",
        "elastic --heavy-only always",
        "countmin",
        "conservative",
        "spacesaving",
        "flowradar",
    ] {
        let answer = scratch.json(&format!("top it -n 100 --sketch {sketch}"));
        assert_eq!(answer["bytes"], truth.totals[1]);
        let rows = lab::truth::rows(&answer);
        let holds = rows
            .iter()
            .all(|(flow, it)| (it[1]..=it[2]).contains(&truth.flows[flow][1]));
        assert!(holds || answer["bounds"] != "certain", "{answer}");
    }
    let attacked = scratch.json("top it -n 100");
    assert!(
        attacked["rows"].as_array().unwrap().len() == 8
            && attacked["notes"].to_string().contains("may be missing")
    );
    let score = truth.score(&scratch.json("top it -n 100 --seed hush"));
    assert!(score.found == 100 && score.error == 0.0);
}
