//! Roll-ups: `compact`, `info`, and what queries make of them.

mod accuracy;
mod nats;
mod page;
mod writers;

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use lab::snapshot::Snapshot;
use lab::truth::size;
use rand::RngExt;
use serde_json::{Value, json};

use super::{Scratch, says, web};

const MIDNIGHT: u64 = 20_000 * 86_400;
/// It has steps of every length.
const TIME: Range<u64> = MIDNIGHT - 4300..MIDNIGHT + 700;
/// The one second that has 50 packets.
const SPIKE: u64 = MIDNIGHT - 3999;

fn time(second: u64) -> String {
    humantime::format_rfc3339(SystemTime::UNIX_EPOCH + Duration::from_secs(second)).to_string()
}

fn range(seconds: &Range<u64>) -> String {
    format!(
        "--since {} --until {}",
        time(seconds.start),
        time(seconds.end)
    )
}

fn seconds_of(answer: &Value) -> Range<u64> {
    let [start, end] = ["start", "end"].map(|name| {
        let time = humantime::parse_rfc3339(answer[name].as_str().unwrap()).unwrap();
        time.duration_since(SystemTime::UNIX_EPOCH)
            .unwrap()
            .as_secs()
    });
    start..end
}

fn packets_in(seconds: impl IntoIterator<Item = u64>) -> u64 {
    let packets = |second| {
        if second == SPIKE {
            50
        } else {
            1 + second % 7 % 3
        }
    };
    seconds.into_iter().map(packets).sum()
}

/// Epochs of one flow, whose packets [`packets_in`] gives.
struct Epochs(BTreeMap<u64, Snapshot>);

impl Epochs {
    fn new(scratch: &Scratch, options: &str) -> Self {
        let epoch = |packets| {
            scratch.capture("it", &vec![(0, web(), 100); packets as usize]);
            (
                packets,
                scratch.recorded(&format!("it --monitor all --transit uplink {options}")),
            )
        };
        Self([1, 2, 3, 50].map(epoch).into())
    }

    fn on(&self, host: &str, second: u64) -> Snapshot {
        self.0[&packets_in([second])].on(host, second)
    }

    fn put(&self, folder: &Path, seconds: impl IntoIterator<Item = u64>) {
        (seconds.into_iter()).for_each(|second| drop(self.on("a", second).put(folder)));
    }
}

fn stored(seconds: impl IntoIterator<Item = u64>) -> (Scratch, Epochs) {
    let scratch = Scratch::new();
    let epochs = Epochs::new(&scratch, "");
    epochs.put(&scratch.path("store"), seconds);
    (scratch, epochs)
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let all = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .map(|it| it.unwrap().path());
    let mut files = Vec::from_iter(all.filter(|it| it.extension().is_some()));
    files.sort();
    files
}

/// The number of snapshots in each step, by its seconds, of the hosts or of the collectors.
fn steps(info: &Value, merged: bool) -> BTreeMap<u64, u64> {
    let steps = info["monitors"][0]["steps"]
        .as_array()
        .into_iter()
        .flatten();
    let step = |it: &Value| {
        (
            it["step_seconds"].as_f64().unwrap() as u64,
            it["snapshots"].as_u64().unwrap(),
        )
    };
    steps
        .filter(|it| it["merged"] == merged)
        .map(step)
        .collect()
}

/// Asks about many times. Returns how many of the answers had to widen.
fn check_ranges(scratch: &Scratch, whole: Range<u64>) -> usize {
    let (mut rng, mut widened) = (lab::rng(1), 0);
    for round in 0..25 {
        let start = rng.random_range(whole.start..whole.end - 1);
        let asked = start
            ..whole
                .end
                .min(start + 1 + rng.random_range(0..4u64.pow(1 + round % 6)));
        let words = match round % 2 {
            0 => range(&asked),
            _ => format!(
                "--last {}s --until {}",
                asked.end - asked.start,
                time(asked.end)
            ),
        };
        let timeline = if round % 3 == 0 { "--timeline" } else { "" };
        let answer = scratch.json(&format!("top store {words} {timeline}"));
        let covered = seconds_of(&answer);
        assert!(
            covered.start <= asked.start && asked.end <= covered.end,
            "{words}: {answer}"
        );
        assert_eq!(
            says(&answer, "had to widen"),
            covered != asked,
            "{words}: {answer}"
        );
        assert_eq!(
            size(&answer["rows"][0]),
            [100 * packets_in(covered.clone()); 3],
            "{words}"
        );
        assert_eq!(answer["packets"], packets_in(covered.clone()));
        assert_eq!(answer["seconds"], (covered.end - covered.start) as f64);
        for step in answer["timeline"].as_array().into_iter().flatten() {
            assert_eq!(
                step["rows"][0]["estimate"],
                100 * packets_in(seconds_of(step))
            );
        }
        widened += usize::from(covered != asked);
    }
    widened
}

#[test]
fn any_time_has_its_exact_totals_as_the_finest_steps_go() {
    let (scratch, _) = stored(TIME);
    let info = scratch.json("compact store");
    let all = [
        (1, 5000),
        (10, 500),
        (60, 84),
        (600, 10),
        (3600, 3),
        (21_600, 1),
    ];
    assert_eq!(steps(&info, false), all.into());
    assert_eq!(seconds_of(&info["monitors"][0]), TIME);
    assert_eq!(check_ranges(&scratch, TIME), 0);
    assert_eq!(scratch.json("top store")["notes"], json!([]));
    let changers = scratch.json("changers store --last 15m");
    let [before, after] = [TIME.end - 1800..TIME.end - 900, TIME.end - 900..TIME.end];
    assert_eq!(
        [&changers["before"], &changers["after"]].map(seconds_of),
        [before.clone(), after]
    );
    assert_eq!(changers["before"]["packets"], packets_in(before));
    scratch.text(&format!(
        "record store {} -o part",
        range(&(MIDNIGHT - 60..MIDNIGHT))
    ));
    assert_eq!(Snapshot::read(&scratch.path("part")).len(), 60);

    let info = scratch.json("compact store --keep-size 400KB");
    let left = steps(&info, false);
    assert!((390_000..=400_000).contains(&info["bytes"].as_u64().unwrap()));
    assert!(
        left[&1] < 200 && left[&10] < 50 && left[&60] == 84,
        "{left:?}"
    );
    assert!(check_ranges(&scratch, TIME) > 10);
    assert!(!says(&scratch.json("top store --last 5s"), "widen"));

    let mut info = scratch.json("compact store --keep-size 22KB");
    while steps(&info, false).into_keys().min() < Some(3600) {
        let less = info["bytes"].as_u64().unwrap() - 1;
        info = scratch.json(&format!("compact store --keep-size {less}"));
    }
    assert_eq!(steps(&info, false).into_keys().min(), Some(3600));
    assert_eq!(scratch.json("top store")["packets"], packets_in(TIME));
    let changers = scratch.json("changers store --last 1m");
    assert_eq!(
        [&changers["before"], &changers["after"]].map(seconds_of),
        [TIME.start..MIDNIGHT, MIDNIGHT..TIME.end]
    );

    let bursts = scratch.json("bursts store --window 1s --by packets");
    assert!(
        bursts["rows"][0]["start"]
            .as_str()
            .unwrap()
            .starts_with(&time(SPIKE)[..19])
    );
    assert_eq!(
        [0, 1].map(|at| size(&bursts["rows"][at])),
        [[50; 3], [3; 3]]
    );
    scratch.assert_fails("bursts store", "--window of whole seconds");
    let near = SPIKE - 5..SPIKE + 5;
    let slots =
        scratch.json(&format!("top store --timeline {}", range(&near)))["total_timeline"].take();
    let packets = slots
        .as_array()
        .unwrap()
        .iter()
        .map(|slot| slot["packets"].as_u64().unwrap());
    assert_eq!(
        Vec::from_iter(packets),
        Vec::from_iter(near.map(|it| packets_in([it])))
    );

    scratch.json("compact store --keep-size 1KB");
    assert_eq!(seconds_of(&scratch.json("top store")), MIDNIGHT..TIME.end);
}

#[test]
fn a_late_epoch_counts_at_once_and_a_repeated_one_never() {
    let (whole, late) = (MIDNIGHT..MIDNIGHT + 300, MIDNIGHT + 25..MIDNIGHT + 47);
    let (scratch, epochs) = stored(whole.clone().filter(|it| !late.contains(it)));
    scratch.text("compact store --keep-size 30KB");
    let answer = scratch.json("top store");
    assert_eq!(
        [&answer["seconds"], &answer["missing_seconds"]],
        [278.0, 22.0]
    );
    assert!(says(&answer, "no snapshots for 22.00 s"), "{answer}");

    epochs.put(&scratch.path("store"), late.start - 10..late.end + 10);
    let mut other_run = epochs.on("a", MIDNIGHT + 100);
    other_run.header["identity"]["run"] = "other".into();
    other_run.put(&scratch.path("store"));
    for _ in 0..2 {
        let answer = scratch.json("top store");
        assert_eq!(
            answer["packets"],
            packets_in(whole.clone().chain([MIDNIGHT + 100]))
        );
        assert_eq!(answer["seconds"], 300.0);
        scratch.text("compact store --keep-size 10KB");
    }
    assert!(files(&scratch.path("store")).len() < 5);
}

#[test]
fn copies_of_a_store_count_once_whatever_their_steps() {
    let whole = MIDNIGHT..MIDNIGHT + 200;
    let (scratch, epochs) = stored(whole.clone());
    epochs.put(&scratch.path("early"), MIDNIGHT..MIDNIGHT + 95);
    scratch.text("compact store");
    for sources in ["store early", "early store", "store store"] {
        assert_eq!(
            scratch.json(&format!("top {sources}"))["packets"],
            packets_in(whole.clone())
        );
    }
    scratch.text("compact store --keep-size 5KB");
    scratch.text("record store -o file");
    assert_eq!(
        scratch.json("top file early store")["packets"],
        packets_in(whole.clone())
    );
    scratch.assert_fails(
        "top early store",
        "give the source with the longer history first",
    );

    fs::create_dir_all(scratch.path("shared/hosts")).unwrap();
    fs::rename(scratch.path("store"), scratch.path("shared/hosts/b")).unwrap();
    epochs.put(&scratch.path("shared/hosts/b"), [MIDNIGHT]);
    epochs.put(&scratch.path("shared/hosts/c"), whole.clone());
    // The host that still has seconds follows the one that has not.
    let answer = scratch.json(&format!(
        "top shared {}",
        range(&(MIDNIGHT + 5..MIDNIGHT + 7))
    ));
    assert_eq!(answer["packets"], 2 * packets_in(seconds_of(&answer)));
    assert_eq!(
        [&answer["hosts"], &answer["missing_hosts"]],
        [&json!(["b", "c"]), &json!([])]
    );
}

#[test]
fn a_damaged_rollup_gives_way_to_its_parts_and_is_made_again() {
    let whole = MIDNIGHT..MIDNIGHT + 60;
    let (scratch, _) = stored(whole.clone());
    scratch.text("compact store");
    let is_minute =
        |file: &PathBuf| Snapshot::read(file)[0].header["rollup"]["step_ns"] == 60_000_000_000u64;
    let minute = files(&scratch.path("store/rollups"))
        .into_iter()
        .find(is_minute)
        .unwrap();
    fs::write(minute, "damaged").unwrap();
    for is_left_out in [true, false] {
        let answer = scratch.json("top store");
        assert_eq!(answer["packets"], packets_in(whole.clone()));
        assert_eq!(says(&answer, "is left out"), is_left_out);
        scratch.text("compact store");
    }
}

#[test]
fn a_monitor_whose_key_has_changed_keeps_both_times() {
    let (before, after) = (MIDNIGHT..MIDNIGHT + 35, MIDNIGHT + 35..MIDNIGHT + 100);
    let (scratch, _) = stored(before.clone());
    Epochs::new(&scratch, "--key dst").put(&scratch.path("store"), after.clone());
    scratch.text("compact store --keep-size 8KB");
    assert!(files(&scratch.path("store")).len() < 5);
    for time in [before, after] {
        assert_eq!(
            scratch.json(&format!("top store {}", range(&time)))["packets"],
            packets_in(time)
        );
    }
    scratch.assert_fails("top store", "--key differs");
}

#[test]
fn keep_for_leaves_nothing_older() {
    let now = super::fleet::lately() + 60;
    let (scratch, _) = stored(now - 900..now - 20);
    scratch.text("compact store");
    let info = scratch.json("compact store --keep-for 5m");
    let kept = seconds_of(&info["monitors"][0]);
    assert!((now - 301..now - 200).contains(&kept.start), "{info}");
    assert_eq!(scratch.json("top store")["packets"], packets_in(kept));
    assert!(says(
        &scratch.json("top store --last 1h"),
        "only a part of the time"
    ));
}

#[test]
fn info_and_compact_refuse_what_is_no_store_and_leave_a_running_writer_alone() {
    let (scratch, _) = stored(MIDNIGHT..MIDNIGHT + 5);
    fs::create_dir(scratch.path("empty")).unwrap();
    for command in ["info", "compact"] {
        scratch.assert_fails(&format!("{command} it"), "it: not a store");
        scratch.assert_fails(&format!("{command} empty"), "no snapshots");
    }
    let text = scratch.text("info store");
    assert!(
        text.contains("1s    2024-10-04T00:00:00Z  2024-10-04T00:00:05Z"),
        "{text}"
    );
    let daemon = scratch.start("ovs-sketch daemon --store store");
    daemon.wait_for("waiting for a switch");
    let output = scratch.run("compact store --keep-size 1KB");
    assert!(String::from_utf8_lossy(&output.stderr).contains("is left to the daemon"));
    assert_eq!(files(&scratch.path("store")).len(), 5);
}

#[test]
fn a_stored_rollup_still_opens() {
    let scratch = Scratch::new();
    fs::write(
        scratch.path("it"),
        include_bytes!("../fixtures/rollup.sketch"),
    )
    .unwrap();
    let answer = scratch.json("top it --key src --timeline");
    assert_eq!(
        [&answer["seconds"], &answer["missing_seconds"]],
        [29.0, 1.0]
    );
    assert_eq!(answer["total_timeline"].as_array().unwrap().len(), 29);
    assert_eq!(answer["rows"][0]["key"]["src"], "10.1.27.187");
    assert_eq!(size(&answer["rows"][0])[0], 2_252_775);
}
