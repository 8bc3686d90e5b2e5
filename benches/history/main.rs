//! A month of a busy host's history in the default size: what it keeps, how fast it answers and how well.
//!
//! `scripts/bench history [HOURS] [OTHER/ovs-sketch]`. HOURS, which divides 24, is how much is counted
//! second by second. The times are compared with that of `top` over 60 epochs, by the other program.

mod generate;

use std::collections::HashMap;
use std::fs;
use std::hash::Hash;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, SystemTime};

use generate::{FLOWS, files, generate};
use lab::browser::Browser;
use lab::daemon::Daemon;
use lab::history::{ExactCounts, History, VICTIM};
use lab::paired::{Spread, seconds};
use lab::truth::{flow, size};
use serde_json::Value;

const PROGRAM: &str = env!("CARGO_BIN_EXE_ovs-sketch");
/// The store and the screenshots stay here.
const FOLDER: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/history");
const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;
/// The midnight at which history ends.
const END: u64 = 20_000 * DAY;
const ROUNDS: usize = 7;

fn run(program: &str, command: &str, store: &Path, options: &str) -> String {
    let mut run = Command::new(program);
    let output = (run
        .arg(command)
        .arg(store)
        .args(options.split_whitespace())
        .output())
    .unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn time(second: u64) -> String {
    humantime::format_rfc3339(SystemTime::UNIX_EPOCH + Duration::from_secs(second)).to_string()
}

fn top(store: &Path, options: &str) -> Value {
    serde_json::from_str(&run(PROGRAM, "top", store, &format!("{options} --json"))).unwrap()
}

/// Prints the largest error of the true top 10, and how many bounds of the answer's top 100 hold.
fn score<K: Eq + Hash>(
    label: &str,
    answer: &Value,
    exact: &HashMap<K, u64>,
    key: impl Fn(&Value) -> K,
) {
    let rows = answer["rows"].as_array().unwrap().iter();
    let rows = HashMap::<_, _>::from_iter(rows.map(|row| (key(row), size(row))));
    let mut largest = Vec::from_iter(exact);
    largest.sort_by_key(|it| std::cmp::Reverse(it.1));
    let error = |&(key, &bytes): &(&K, &u64)| {
        rows.get(key).map_or(bytes, |it| it[0].abs_diff(bytes)) as f64 / bytes as f64
    };
    let holds = |(key, [_, lower, upper]): &(&K, &[u64; 3])| {
        exact
            .get(key)
            .is_some_and(|it| (lower..=upper).contains(&it))
    };
    println!(
        "{label}: the top 10 are within {:.3}%; {} of {} bounds hold",
        100.0 * largest[..10].iter().map(error).fold(0.0, f64::max),
        rows.iter().filter(holds).count(),
        rows.len()
    );
}

fn accuracy(store: &Path, length: u64, exact: &ExactCounts) {
    let since = format!("--since {} -n 100", time(END - length));
    let flows = top(store, &since);
    assert_eq!([&flows["packets"], &flows["bytes"]], exact.totals);
    score("flows", &flows, &exact.flows, flow);
    let source = |row: &Value| row["key"]["src"].as_str().unwrap().parse().unwrap();
    score(
        "sources",
        &top(store, &format!("{since} --key src")),
        &exact.sources,
        source,
    );
}

/// The ranges with the most pieces start just after a long step does, and end just before one.
fn speed(store: &Path, unit: &dyn Fn() -> f64) {
    for (label, since, until) in [
        ("a minute", END - 60, END),
        ("10 minutes, at odd seconds", END - 599, END - 1),
        ("an hour", END - HOUR, END),
        ("a day, at odd minutes and seconds", END - DAY + 60, END - 1),
        ("30 days", END - 30 * DAY, END),
        (
            "30 days, at odd hours and seconds",
            END - 30 * DAY + HOUR,
            END - 1,
        ),
    ] {
        let range = format!("--since {} --until {}", time(since), time(until));
        assert_eq!(
            top(store, &range)["seconds"],
            (until - since) as f64,
            "{label}"
        );
        let times = [(); ROUNDS].map(|()| (seconds(|| run(PROGRAM, "top", store, &range)), unit()));
        let [own, ratio] = [
            Spread::of(times.map(|it| it.0)),
            Spread::of(times.map(|it| it.0 / it.1)),
        ];
        println!(
            "top over {label}: {:.2} s, {ratio} times the 60 epochs",
            own.median
        );
    }
}

fn serve(store: &Path) -> (Daemon, String) {
    let words = [PROGRAM, "serve", store.to_str().unwrap(), "--listen", "0"];
    let log = Path::new(FOLDER).join("log");
    let _ = fs::remove_file(&log);
    let server = Daemon::start(None, &words, &log);
    let address = server.wait_for("serving http://");
    (server, format!("http://{address}/"))
}

fn page(store: &Path, unit: &dyn Fn() -> f64) {
    let browser = Browser::open([1400, 1300]);
    for last in ["1d", "30d"] {
        let runs = [(); ROUNDS].map(|()| {
            let (server, url) = serve(store);
            let time = seconds(|| browser.visit(&format!("{url}?last={last}")));
            let panels = browser.texts("section:not(#spreaders) .error");
            assert!(panels.is_empty(), "{panels:?}");
            (time, time / unit(), server.peak_memory())
        });
        let [own, ratio] = [
            Spread::of(runs.map(|it| it.0)),
            Spread::of(runs.map(|it| it.1)),
        ];
        let memory = runs.map(|it| it.2).into_iter().max().unwrap() / 1_000_000;
        println!(
            "the page for {last}: {:.2} s, {ratio} times the 60 epochs, in {memory} MB",
            own.median
        );
    }
}

/// From the first view to the flood's story, with no alert to help.
fn three_clicks(store: &Path, flood_start: u64, length: u64) {
    let (browser, (_server, url)) = (Browser::open([1400, 1300]), serve(store));
    browser.set_time_zone("UTC");
    for (name, screen, is_dark) in [
        ("wide-light", [1400, 1500], false),
        ("wide-dark", [1400, 1500], true),
        ("narrow-light", [375, 2000], false),
        ("narrow-dark", [375, 2000], true),
    ] {
        browser.set_screen(screen, is_dark);
        browser.visit(&url);
        let range = format!(
            "#ranges a[href$='={}']",
            if length == DAY { "1d" } else { "1h" }
        );
        for (number, click) in [&range, "#spikes tbody a", "#top tbody a"]
            .iter()
            .enumerate()
        {
            browser.click(click);
            browser.screenshot(&Path::new(FOLDER).join(format!("{name}-{}.png", number + 1)));
        }
        let story = browser.texts("#story, #spikes tbody a").join(" ");
        let (victim, port) = (format!("dst={}", VICTIM.0), format!("udp {}", VICTIM.1));
        let when = format!(
            "{} to {}",
            &time(flood_start)[11..19],
            &time(flood_start + 10)[11..19]
        );
        assert!(
            [&victim, &port, &when].iter().all(|it| story.contains(*it)),
            "{story}"
        );
        assert_eq!(
            browser.eval("document.documentElement.scrollWidth <= innerWidth"),
            true
        );
    }
    println!("three clicks name the victim, the port and the time; screenshots are in {FOLDER}");
}

fn main() {
    let words = Vec::from_iter(std::env::args().skip(1).filter(|word| word != "--bench"));
    let length = HOUR
        * words
            .iter()
            .find_map(|word| word.parse().ok())
            .unwrap_or(24);
    let other = words
        .iter()
        .find(|word| word.contains('/'))
        .map_or(PROGRAM, String::as_str);
    assert!(DAY.is_multiple_of(length), "the hours must divide 24");
    let (store, epochs) = (
        Path::new(FOLDER).join("store"),
        Path::new(FOLDER).join("epochs"),
    );
    let _ = fs::remove_dir_all(FOLDER);
    fs::create_dir_all(&epochs).unwrap();

    let flood_start = END - if length == DAY { DAY } else { HOUR } + 625;
    let history = History {
        flows: FLOWS,
        flood: flood_start..flood_start + 10,
    };
    let exact = generate(&history, length, &store);
    for (file, _) in files(&store)
        .into_iter()
        .filter(|it| it.1.start >= END - 60)
    {
        fs::copy(&file, epochs.join(file.file_name().unwrap())).unwrap();
    }
    println!("{}", run(PROGRAM, "compact", &store, "--keep-size 1GiB"));
    accuracy(&store, length, &exact);
    let unit = || seconds(|| run(other, "top", &epochs, ""));
    println!(
        "top over 60 epochs, by {other}: {} s",
        Spread::of([(); ROUNDS].map(|()| unit()))
    );
    speed(&store, &unit);
    page(&store, &unit);
    three_clicks(&store, history.flood.start, length);
}
