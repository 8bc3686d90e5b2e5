//! `accuracy --overflow`: each way of recovery against exact counts, and against no overflow at all.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use clap::ValueEnum;
use indicatif::ProgressIterator;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde::Serialize;
use serde_json::Value;

use super::AccuracyArgs;
use super::exact::{Exact, count, json, threshold_of};
use super::monitors::{rows, sizes_error};
use super::report::{f1, relative_error};
use super::trace::Trace;
use crate::monitor::{Options, Selection, simulate_daemon_mode};
use crate::packet::{Field, FlowKey, KeyMask};
use crate::query::{Align, NamedKey, Query, QueryArgs, Question, Recovery, Table, to_json};
use crate::sketch::KeyHasher;
use crate::snapshot::kinds::{Kind, TWO_LEVEL};
use crate::snapshot::{Measure, Seed, Snapshot};
use crate::transport::Record;

/// The share from which a flow or a change is large, as in SketchVisor's paper.
const LARGE: f64 = 0.0005;
/// A destination with at least this many sources is a victim.
const MIN_VICTIM_SOURCES: u64 = 200;

pub(super) fn parse_percent(text: &str) -> Result<u32, &'static str> {
    let percent = text.strip_suffix('%').and_then(|it| it.parse().ok());
    (percent.filter(|it| (1..=100).contains(it)))
        .ok_or("expected whole percentages, such as 20%,50%,90%")
}

#[derive(Serialize)]
struct Line {
    sketch: &'static str,
    task: &'static str,
    percent: u32,
    /// Absent where the sketch refused to answer.
    scores: BTreeMap<String, Option<f64>>,
    /// The longest that each way took to answer, decoding included.
    seconds: BTreeMap<String, f64>,
}

type Scorer<'a> = Box<dyn Fn(&Value) -> Option<f64> + 'a>;

/// A question, and how its answer is scored.
struct Task<'a> {
    query: &'static str,
    threshold: u64,
    scores: Vec<(&'static str, Scorer<'a>)>,
}

/// Compares the rows' keys with `truth`. Returns the F1 score, the recall and the precision.
fn listed(answer: &Value, truth: &BTreeSet<String>) -> [f64; 3] {
    let found: BTreeSet<_> = rows(answer).map(|row| row["key"].to_string()).collect();
    let right = found.intersection(truth).count() as f64;
    let share = |all: usize| if all == 0 { 1.0 } else { right / all as f64 };
    [f1(&found, truth), share(truth.len()), share(found.len())]
}

fn tasks<'a>(trace: &Trace, exact: &'a Exact, mask: KeyMask) -> Vec<Task<'a>> {
    let name = |key: &FlowKey, mask| json(NamedKey::plain(key, &mask));
    let [before, after] = trace.epochs.each_ref().map(|it| count(trace, it, exact.by));
    let changes = before
        .iter()
        .zip(after)
        .map(|(a, b)| a.abs_diff(b))
        .collect();
    let large = |query, task, sizes: Vec<u64>| {
        let threshold = threshold_of(sizes.iter().sum(), LARGE);
        let large = trace
            .flows
            .iter()
            .zip(sizes)
            .filter(|&(_, size)| size >= threshold);
        let truth = large.map(|(flow, _)| name(flow, mask)).collect();
        Task {
            query,
            threshold,
            scores: vec![(task, Box::new(move |it| Some(listed(it, &truth)[0])))],
        }
    };
    let (dst, mut sources) = (KeyMask::of(Field::Dst), BTreeMap::<_, BTreeSet<_>>::new());
    for (flow, _) in &exact.flows {
        sources
            .entry(dst.apply(*flow))
            .or_default()
            .insert(flow.src());
    }
    sources.retain(|_, sources| sources.len() as u64 >= MIN_VICTIM_SOURCES);
    let victims: BTreeSet<_> = sources.keys().map(|key| name(key, dst)).collect();
    let of_victims = |at: usize| {
        let victims = victims.clone();
        Box::new(move |it: &Value| Some(listed(it, &victims)[at]))
    };
    let off_by = |member, truth| {
        Box::new(move |it: &Value| Some(relative_error(it[member]["estimate"].as_f64()?, truth)))
    };
    let task = |query, threshold, scores| Task {
        query,
        threshold,
        scores,
    };
    vec![
        large(
            "top",
            "heavy hitters, F1",
            count(trace, &trace.whole, exact.by),
        ),
        large("changers", "changers, F1", changes),
        task(
            "spreaders",
            MIN_VICTIM_SOURCES,
            vec![
                ("DDoS, recall", of_victims(1)),
                ("DDoS, precision", of_victims(2)),
            ],
        ),
        task(
            "summary",
            0,
            vec![
                (
                    "distinct, error",
                    off_by("distinct", exact.flows.len() as f64),
                ),
                ("entropy, error", off_by("entropy_bits", exact.entropy_bits)),
            ],
        ),
        task(
            "sizes",
            0,
            vec![("sizes, error", Box::new(|it| Some(sizes_error(it, exact))))],
        ),
    ]
}

/// The mean percentage of packets on the fast path, and how many hosts share the traffic.
struct Overload {
    percent: u32,
    hosts: u32,
}

/// The snapshots of the whole trace and of its two epochs, as a store would hold them.
fn record(
    options: &Options,
    trace: &Trace,
    Overload { percent, hosts }: Overload,
) -> Result<[Vec<u8>; 3], String> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(options.seed.value());
    let (src, hasher) = (
        KeyMask::of(Field::Src),
        KeyHasher::new(!options.seed.value()),
    );
    let mut epoch = |range: &std::ops::Range<usize>| {
        let mut dealt = vec![Vec::new(); hosts as usize];
        for at in range.clone() {
            let ((flow, length), id) = (trace.packets[at], trace.ids[at]);
            let key = trace.flows[flow as usize];
            let host = hasher.scatter(&src.apply(key)) % u64::from(hosts);
            dealt[host as usize].push(Record { key, length, id });
        }
        let (mut sum, mean) = (None, f64::from(percent) / 100.0);
        for (host, packets) in (0..).zip(dealt) {
            // The hosts' shares are spread evenly, as far to each side of the mean as there is room.
            let share =
                mean + mean.min(1.0 - mean) * (f64::from(2 * host + 1) / f64::from(hosts) - 1.0);
            let overflows = || match hosts {
                1 => rng.random_ratio(percent, 100),
                _ => rng.random_bool(share),
            };
            let mut snapshot = simulate_daemon_mode(options, &packets, overflows)
                .map_err(|error| error.to_string())?;
            snapshot.header.fleet.edge = true;
            snapshot.merge_into(&mut sum)?;
        }
        Ok::<_, String>(sum.map(|it| it.encode()).unwrap_or_default())
    };
    let whole = epoch(&trace.whole)?;
    let before = if trace.whole == trace.epochs[0] {
        whole.clone()
    } else {
        epoch(&trace.epochs[0])?
    };
    Ok([whole, before, epoch(&trace.epochs[1])?])
}

/// The answer, unless it is refused, and the seconds that each epoch took.
fn ask(
    task: &Task<'_>,
    stored: &[Vec<u8>; 3],
    seed: &Seed,
    by: Measure,
    recovery: Recovery,
) -> Option<(Value, f64)> {
    let query = Query::named(task.query)?;
    let open = |at: usize| Snapshot::merge_encoded(None, stored[at..=at].iter(), seed).ok()?;
    let (snapshot, earlier) = match query.compares {
        true => (open(2)?, Some(open(1)?)),
        false => (open(0)?, None),
    };
    let start = Instant::now();
    let answer = query.answer(&Question {
        snapshot: &snapshot,
        earlier: earlier.as_ref(),
        selection: &Selection::default(),
        args: &QueryArgs::all_of_at_least(task.threshold, by, recovery),
    });
    let seconds = start.elapsed().as_secs_f64() / if query.compares { 2.0 } else { 1.0 };
    Some((serde_json::json!(answer.ok()?), seconds))
}

pub(super) fn report(
    args: &AccuracyArgs,
    kinds: &[&'static Kind],
    trace: &Trace,
    options: &dyn Fn(&str) -> Result<Options, String>,
) -> Result<String, String> {
    let mask = options("")?.scope.key;
    let exact = Exact::new(trace, mask, args.by);
    let (tasks, mut lines) = (tasks(trace, &exact, mask), Vec::new());
    let overload = |percent| Overload {
        percent,
        hosts: args.hosts,
    };
    let ways = Recovery::value_variants();
    let label = |way: &Recovery| {
        way.to_possible_value()
            .map(|it| it.get_name().to_owned())
            .unwrap_or_default()
    };
    for &kind in kinds.iter().progress() {
        let options = match kind == TWO_LEVEL {
            true => Options::parse(&format!(
                "--mode daemon --sketch twolevel --distinct src --seed {}",
                args.seed
            ))?,
            false => options(&format!("--mode daemon --sketch {}", kind.name))?,
        };
        let ask = |task, stored: &_, way| ask(task, stored, &options.seed, args.by, way);
        let ideal = record(&options, trace, overload(0))?;
        let ideal: Vec<_> = (tasks.iter())
            .filter_map(|task| Some((task, ask(task, &ideal, Recovery::None)?.0)))
            .collect();
        for &percent in &args.overflow {
            let stored = record(&options, trace, overload(percent))?;
            for (task, ideal) in &ideal {
                let answers: Vec<_> = ways
                    .iter()
                    .map(|&way| (label(&way), ask(task, &stored, way)))
                    .collect();
                for (name, score) in task
                    .scores
                    .iter()
                    .filter(|(_, score)| score(ideal).is_some())
                {
                    let scores = answers.iter().map(|(way, timed)| {
                        (
                            way.clone(),
                            timed.as_ref().and_then(|(answer, _)| score(answer)),
                        )
                    });
                    lines.push(Line {
                        sketch: kind.name,
                        task: name,
                        percent,
                        scores: scores.chain([("ideal".to_owned(), score(ideal))]).collect(),
                        seconds: (answers
                            .iter()
                            .filter_map(|(way, timed)| Some((way.clone(), timed.as_ref()?.1))))
                        .collect(),
                    });
                }
            }
        }
    }
    lines.sort_by_key(|line| {
        (
            kinds.iter().position(|it| it.name == line.sketch),
            line.task,
        )
    });
    Ok(match args.json {
        true => to_json(&serde_json::json!({ "by": args.by, "recovery": lines })),
        false => table(
            &lines,
            &Vec::from_iter(ways.iter().map(label).chain(["ideal".to_owned()])),
        ),
    })
}

fn table(lines: &[Line], ways: &[String]) -> String {
    let first = [
        ("sketch", Align::Left),
        ("task", Align::Left),
        ("fast path", Align::Right),
    ];
    let numbers = ways
        .iter()
        .map(String::as_str)
        .chain(["sensing, s", "blend, s"]);
    let mut table = Table::new(
        first
            .into_iter()
            .chain(numbers.map(|it| (it, Align::Right))),
    );
    let cell = |number: Option<f64>| number.map_or("-".to_owned(), |it| format!("{it:.3}"));
    for line in lines {
        let names = [
            line.sketch.to_owned(),
            line.task.to_owned(),
            format!("{}%", line.percent),
        ];
        let seconds = ["sensing", "blend"].map(|way| cell(line.seconds.get(way).copied()));
        table.push(
            names
                .into_iter()
                .chain(ways.iter().map(|way| cell(line.scores[way])))
                .chain(seconds),
        );
    }
    format!(
        "{table}\nIDEAL has no packet on the fast path. Heavy hitters and changers have {}% of all traffic or\n\
         change, and a victim {MIN_VICTIM_SOURCES} sources. The last two columns are the seconds for an epoch.\n",
        LARGE * 100.0
    )
}
