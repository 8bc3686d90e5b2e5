//! Times, units and names as people type them.

use std::fs;

use serde_json::Value;

use super::{Scratch, says, small, web};

/// Central Europe, written so that no file of zones is needed.
const ZONE: &str = "CET-1CEST,M3.5.0,M10.5.0/3";

/// The answer or the error of `top`, by a user in that zone.
fn top(scratch: &Scratch, words: &[&str]) -> Result<Value, String> {
    let output = scratch.run_with("top it --json", |command| {
        _ = command.env("TZ", ZONE).args(words)
    });
    serde_json::from_slice(&output.stdout).or(Err(String::from_utf8(output.stderr).unwrap()))
}

/// A packet every 20 minutes for two days, from 2023-11-14T22:13:20Z.
fn two_days() -> Scratch {
    let scratch = Scratch::new();
    scratch.capture(
        "it",
        &Vec::from_iter((0..144).map(|at| (at * 1_200_000, web(), 100))),
    );
    scratch
}

#[test]
fn a_time_is_read_in_its_own_zone_or_else_the_answer_says_in_which() {
    let scratch = two_days();
    let before = |time| top(&scratch, &["--memory=64KiB", "--until", time]).unwrap();
    for time in [
        "2023-11-14T23:00:00Z",
        "2023-11-15T00:00:00.000+01:00",
        "2023-11-14t17:30:00.5-0530",
        "2023-11-15 01:00 +02",
        "2023-11-15T00:00:00.1 01:00",
        "2023-11-14 23:00 utc",
    ] {
        let answer = before(time);
        assert!(
            answer["packets"] == 3 && !says(&answer, "--until is"),
            "{time}: {answer}"
        );
    }
    for time in ["2023-11-15", "2023-11-15 00:00", "2023-11-15T0:00"] {
        let answer = before(time);
        let note = "--until is in local time (UTC+01:00): 2023-11-14T23:00:00.000Z";
        assert!(
            answer["packets"] == 3 && says(&answer, note),
            "{time}: {answer}"
        );
    }
    let as_released = before("2023-11-14 23:00:00");
    assert!(as_released["packets"] == 3 && says(&as_released, "it is in UTC"));
}

#[test]
fn a_time_of_day_is_the_last_one_or_the_first_after_the_start() {
    let scratch = two_days();
    let night = top(
        &scratch,
        &[
            "--memory=64KiB",
            "--since",
            "2023-11-15 23:00",
            "--until",
            "03:10",
        ],
    )
    .unwrap();
    assert!(
        night["packets"] == 12 && says(&night, "2023-11-16T02:10:00"),
        "{night}"
    );
    let error = top(&scratch, &["--memory=64KiB", "--since", "03:10"]).unwrap_err();
    assert!(
        error.contains("no epoch") && error.contains(":10:00.000Z"),
        "{error}"
    );
}

#[test]
fn a_time_or_a_unit_that_could_mean_two_things_is_refused() {
    let scratch = two_days();
    for (time, cause) in [
        ("2023-10-29 02:30", "twice or never"),
        ("2023-03-26 02:30", "twice or never"),
        ("2023-11-14T23:00:00.0+25:00", "expected a time"),
        ("2023-11-14T23:00:00.0 CET", "expected a time"),
        ("2023-02-30", "expected a time"),
        ("24:61", "expected a time"),
        ("1M", "minutes or months"),
    ] {
        let error = top(&scratch, &["--since", time]).unwrap_err();
        assert!(error.contains(cause), "{time}: {error}");
    }
    scratch.assert_fails("top it --last 1h5M", "minutes or months");
    fs::write(scratch.path("rules"), "flood --rate 1pps --for 1M").unwrap();
    scratch.assert_fails("serve it --alerts rules", "minutes or months");
}

#[test]
fn names_may_have_any_letter_case() {
    let scratch = small();
    let words = "--key SRC,Proto --filter UDP,NW_DST=10.0.1.1 --by PACKETS --sketch Elastic --mode INLINE --last 10S";
    let [upper, lower] =
        [words, &words.to_lowercase()].map(|it| scratch.json(&format!("top small.pcap {it}")));
    assert_eq!((&upper["rows"][0]["estimate"], &upper), (&3.into(), &lower));
}
