//! Queries of a directory, and of a stretch of time.

use std::fs;

use super::{Scratch, small};

/// `small.pcap` as a store, with a file for each second.
fn stored() -> Scratch {
    let scratch = small();
    fs::create_dir(scratch.path("store")).unwrap();
    for second in 0..3u64 {
        let [start, end] = [0, 1].map(|more| (1_700_000_000 + second + more) * 1_000_000_000);
        let name = format!(
            "{end:020}-{start:020}-{:08x}-00000000.sketch",
            crc32fast::hash(b"capture")
        );
        let period = format!(
            "--since 2023-11-14T22:13:2{second}Z --until 2023-11-14T22:13:2{}Z",
            second + 1
        );
        scratch.text(&format!("record small.pcap {period} -o store/{name}"));
    }
    scratch
}

#[test]
fn a_store_answers_for_all_of_it_or_a_time() {
    let scratch = stored();
    let bytes = |words: &str| scratch.json(&format!("top store {words}"))["bytes"].take();
    assert_eq!(bytes(""), 4600);
    assert_eq!(bytes("--last 400ms"), 1400);
    assert_eq!(bytes("--since 2023-11-14T22:13:21Z"), 1500);
    assert_eq!(bytes("--until 2023-11-14T22:13:22Z --last 1s"), 100);
    assert_eq!(bytes("--until 1h --monitor capture"), 4600);
    assert_eq!(scratch.json("changers store")["before"]["bytes"], 100);
    let split = scratch.json("top store --until 2023-11-14T22:13:20.5Z");
    assert!(split["notes"].to_string().contains("cannot be split"));
    scratch.assert_fails("top store --since 1h", "--since and --until");
    scratch.assert_fails("top store --since 1h --until 2h", "before --until");
    scratch.assert_fails("top store --since yesterday", "how long ago");
    scratch.assert_fails("top store --monitor other", "\"other\"");
}

#[test]
fn a_bad_file_costs_only_its_own_epoch() {
    let scratch = stored();
    let newest = fs::read_dir(scratch.path("store"))
        .unwrap()
        .map(|it| it.unwrap().path())
        .max()
        .unwrap();
    let whole = fs::read(&newest).unwrap();
    fs::write(scratch.path("store/.partial"), &whole[..50]).unwrap();
    assert_eq!(scratch.json("top store")["notes"].to_string(), "[]");
    for bad in [&whole[..whole.len() / 2], &[], &vec![0; whole.len()]] {
        fs::write(&newest, bad).unwrap();
        let answer = scratch.json("top store");
        assert!(answer["bytes"] == 3200 && answer["notes"].to_string().contains("is left out"));
    }
    fs::create_dir(scratch.path("empty")).unwrap();
    scratch.assert_fails("top empty", "no snapshots");
}

#[test]
fn a_daemon_refuses_a_store_that_it_cannot_use() {
    let scratch = small();
    scratch.assert_fails("daemon --store small.pcap", "cannot store in small.pcap");
    scratch.assert_fails("daemon --store x --keep-size 0", "expected a size");
}
