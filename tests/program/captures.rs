//! Reading captures of every kind.

use std::fs;
use std::io::Write;
use std::process::Command;

use lab::truth::{MEASURES, outside_data, rows, totals};
use lab::{Truth, Workload};
use serde_json::json;

use super::{Scratch, small, web};

#[test]
fn real_captures_give_exactly_their_totals_and_flows() {
    let Some(folder) = outside_data("captures") else {
        return;
    };
    let scratch = Scratch::new();
    let answers = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let answers: Vec<_> = answers
        .filter(|path| path.extension() == Some("json".as_ref()))
        .collect();
    assert!(!answers.is_empty());
    for capture in answers.iter().map(|path| path.with_extension("")) {
        fs::write(scratch.path("capture"), fs::read(&capture).unwrap()).unwrap();
        let truth = Truth::beside(&capture);
        for (measure, by) in MEASURES.into_iter().enumerate() {
            let answer = scratch.json(&format!("top capture -n 100000 --by {by}"));
            // A capture may say that it dropped packets, which any flow may have had.
            let dropped = answer["reception"]["doubtful"][by].as_u64().unwrap_or(0);
            let exact = truth
                .flows
                .iter()
                .map(|(&flow, size)| (flow, [0, 0, dropped].map(|more| size[measure] + more)));
            assert_eq!(totals(&answer), truth.totals, "{capture:?}");
            assert_eq!(rows(&answer), exact.collect(), "{capture:?}");
        }
    }
}

#[test]
fn formats_that_wireshark_writes_give_the_same_answer() {
    let scratch = Scratch::new();
    let workload = Workload::zipf(2000, 100, 1);
    scratch.workload("original", &workload);
    let expected = scratch.json("top original -n 100");
    assert_eq!(Truth::of(&workload).score(&expected).error, 0.0);
    for options in ["-F pcapng", "-F nsecpcap", "-F modpcap", "-F pcap -s 38"] {
        let mut editcap = Command::new("editcap");
        editcap
            .current_dir(&scratch.0)
            .args(options.split(' '))
            .args(["original", "wrong.txt"]);
        assert!(editcap.status().unwrap().success());
        assert_eq!(scratch.json("top wrong.txt -n 100"), expected, "{options}");
    }
}

#[test]
fn compressed_captures_and_standard_input() {
    let scratch = small();
    let (plain, expected) = (
        fs::read(scratch.path("small.pcap")).unwrap(),
        scratch.json("top small.pcap"),
    );
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    let mut lz4 = lz4_flex::frame::FrameEncoder::new(Vec::new());
    gzip.write_all(&plain).and(lz4.write_all(&plain)).unwrap();
    let zstd = zstd::encode_all(&plain[..], 0).unwrap();
    for bytes in [gzip.finish().unwrap(), lz4.finish().unwrap(), zstd, plain] {
        fs::write(scratch.path("packed"), bytes).unwrap();
        assert_eq!(scratch.json("top packed"), expected);
        assert_eq!(scratch.json("top - < packed"), expected);
    }
}

#[test]
fn a_cut_capture_gives_its_readable_part_and_a_warning() {
    let scratch = small();
    let whole = fs::read(scratch.path("small.pcap")).unwrap();
    fs::write(scratch.path("cut"), &whole[..whole.len() - 10]).unwrap();
    let output = scratch.run("top cut");
    assert!(output.status.success() && String::from_utf8_lossy(&output.stderr).contains("warning"));
    let answer = scratch.json("top cut");
    assert_eq!(totals(&answer), [5, 4500, 0]);
    assert!(answer["notes"][0].as_str().unwrap().contains("cut"));

    fs::write(scratch.path("empty"), &whole[..24]).unwrap();
    assert_eq!(scratch.json("top empty")["rows"], json!([]));
    assert!(scratch.text("top empty").contains("No flows"));
}

#[test]
fn huge_frames_count_whole_and_sums_pass_32_bits() {
    let scratch = Scratch::new();
    scratch.capture("tso", &vec![(0, web(), 70_000); 70_000]);
    let answer = scratch.json("top tso");
    assert_eq!(totals(&answer), [70_000, 4_900_000_000, 0]);
    assert_eq!(rows(&answer)[&web()], [4_900_000_000; 3]);
}

#[test]
fn what_is_no_capture_gets_an_error_that_says_so() {
    let scratch = small();
    let mut wifi = fs::read(scratch.path("small.pcap")).unwrap();
    wifi[20] = 105;
    fs::write(scratch.path("wifi"), wifi).unwrap();
    fs::write(scratch.path("notes.pcap"), "some text, not packets").unwrap();
    scratch.assert_fails("top wifi", "link type 105");
    scratch.assert_fails("top small.pcap notes.pcap", "notes.pcap: not a capture");
    scratch.assert_fails("top -", "standard input: it is empty");
    scratch.assert_fails("top missing", "missing: No such file");
    fs::create_dir(scratch.path("texts")).unwrap();
    fs::rename(scratch.path("notes.pcap"), scratch.path("texts/notes.pcap")).unwrap();
    scratch.assert_fails("top texts", "no snapshot that can be read");
}
