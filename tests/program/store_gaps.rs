//! Stores that lack epochs or come twice, and `record` of them.

use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};

use lab::switch::wait_until;
use serde_json::json;

use super::{Scratch, says, small};

/// Ten seconds of 4,600 bytes each. Returns their files.
fn fill(scratch: &Scratch, store: &str, monitor: &str) -> Vec<std::path::PathBuf> {
    let snapshot = scratch.recorded(&format!("small.pcap --monitor {monitor}"));
    Vec::from_iter((1000..1010).map(|second| snapshot.on("a", second).put(&scratch.path(store))))
}

#[test]
fn rates_leave_out_the_epochs_that_are_damaged_or_gone() {
    let scratch = small();
    let files = fill(&scratch, "store", "all");
    let whole = scratch.text("top store");
    [2, 3]
        .into_iter()
        .for_each(|at| fs::write(&files[at], "damaged").unwrap());
    fs::remove_file(&files[7]).unwrap();
    let answer = scratch.json("top store");
    assert_eq!(
        [
            &answer["seconds"],
            &answer["missing_seconds"],
            &answer["bytes"]
        ],
        [&json!(7.0), &json!(3.0), &json!(7 * 4600)]
    );
    assert!(says(&answer, "3.00 s without snapshots"), "{answer}");
    assert!(
        [whole, scratch.text("top store")]
            .iter()
            .all(|it| it.contains("(36.8 kbit/s)"))
    );
    assert_eq!(scratch.json("top store --last 4s")["seconds"], 3.0);
}

#[test]
fn an_answer_says_when_its_range_is_only_partly_stored() {
    let scratch = small();
    fill(&scratch, "store", "all");
    let notes = |since: &str, until: &str| {
        let range = format!("--since 1970-01-01T{since}Z --until 1970-01-01T{until}Z");
        scratch.json(&format!("top store {range}"))["notes"].clone()
    };
    let lacks = |time: &str| {
        let note = "store: it has only a part of the time asked for, and no snapshots";
        json!([format!("{note} {time}")])
    };
    assert_eq!(notes("00:16:40", "00:16:50"), json!([]));
    assert_eq!(
        notes("00:10:00", "00:16:45"),
        lacks("before 1970-01-01T00:16:40.000Z")
    );
    assert_eq!(
        notes("00:16:45", "00:20:00"),
        lacks("after 1970-01-01T00:16:50.000Z")
    );
}

#[test]
fn two_copies_of_a_store_count_once() {
    let scratch = small();
    ["one", "two"]
        .into_iter()
        .for_each(|store| drop(fill(&scratch, store, "all")));
    let answer = scratch.json("top one two");
    assert_eq!(answer["packets"], 60);
    assert_eq!(
        answer["notes"],
        json!(["two: 10 of its snapshots were read before, and count once"])
    );
}

#[test]
fn record_takes_one_monitor_from_several() {
    let scratch = small();
    ["all", "dns"]
        .into_iter()
        .for_each(|monitor| drop(fill(&scratch, "store", monitor)));
    scratch.text("record store --monitor dns -o one");
    let answer = scratch.json("top one");
    assert!(answer["monitor"] == "dns" && answer["packets"] == 60);
    scratch.assert_fails("record store --monitor other -o none", "\"other\"");
    assert!(!scratch.path("none").exists());
}

#[test]
fn a_killed_record_leaves_no_file() {
    let scratch = small();
    fs::create_dir(scratch.path("out")).unwrap();
    let mut record = Command::new(env!("CARGO_BIN_EXE_ovs-sketch"));
    let record = record
        .args(["record", "-", "-o", "it"])
        .current_dir(scratch.path("out"));
    let mut record = record.stdin(Stdio::piped()).spawn().unwrap();
    let capture = fs::read(scratch.path("small.pcap")).unwrap();
    record.stdin.as_mut().unwrap().write_all(&capture).unwrap();
    wait_until(|| {
        let open_files = fs::read_dir(format!("/proc/{}/fd", record.id()))
            .unwrap()
            .flatten();
        open_files
            .flat_map(|it| fs::read_link(it.path()))
            .any(|it| it.starts_with(scratch.path("out")))
    });
    record.kill().and_then(|()| record.wait()).unwrap();
    assert_eq!(fs::read_dir(scratch.path("out")).unwrap().count(), 0);
}
