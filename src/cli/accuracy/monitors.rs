//! Scores a monitor's answers, as a program that reads their JSON would see them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde_json::Value;

use super::exact::{CHANGED, COARSER, Exact, HEAVY, NETWORK};
use super::report::{Score, f1, mean, relative_error};
use super::trace::Trace;
use crate::monitor::{Options, Selection, Shard, size_text};
use crate::packet::{Field, FlowKey, KeyMask};
use crate::query::{Query, QueryArgs, Question};
use crate::snapshot::kinds::{AROMA, ELASTIC, Input, Kind, PRIORITY};
use crate::snapshot::{Identity, Snapshot};

/// The memory and the other options of each monitor to try.
pub(super) fn candidates(kinds: &[&Kind], memory: usize) -> Vec<(usize, String)> {
    let compressed = format!(" --snapshot-size {}", size_text((memory / 10).max(2 << 10)));
    let elastic = [
        " --heavy-only always".to_owned(),
        " --heavy-part adaptive".to_owned(),
        format!("{compressed} --compress max"),
        compressed,
    ];
    let mut candidates = Vec::new();
    if kinds.contains(&ELASTIC) && kinds.contains(&PRIORITY) {
        candidates.push((memory, "--sketch elastic,priority".to_owned()));
    }
    for &kind in kinds.iter().filter(|kind| kind.input != Input::Times) {
        let own = elastic
            .iter()
            .map(String::as_str)
            .filter(|_| kind == ELASTIC);
        let sampled =
            matches!(kind.input, Input::Samples | Input::OwnSamples).then_some(" --mode sampled");
        let variants = [""].into_iter().chain(sampled).chain(own);
        candidates.extend(variants.map(|more| (memory, format!("--sketch {}{more}", kind.name))));
    }
    candidates
}

pub(super) fn score(
    words: String,
    options: &Options,
    trace: &Trace,
    exact: &Exact,
) -> Result<Score, String> {
    let count = |packets| count(options, trace, packets).map_err(|error| error.to_string());
    let whole = count(&trace.whole)?;
    let before = if trace.epochs[0] == trace.whole {
        whole.clone()
    } else {
        count(&trace.epochs[0])?
    };
    let after = count(&trace.epochs[1])?;
    let ask = |name, share, snapshot, earlier| {
        answer(name, share, exact, snapshot, earlier, &Selection::default())
    };
    let (top, summary) = (
        ask("top", HEAVY, &whole, None),
        ask("summary", 0.0, &whole, None),
    );
    let listed = |answer: Option<&Value>, truth| {
        let keys: BTreeSet<String> = rows(answer?).map(|row| row["key"].to_string()).collect();
        Some(f1(&keys, truth))
    };
    let each_top_row = |score: &dyn Fn(&Value, f64) -> f64| {
        let truth = |row: &Value| {
            exact
                .named
                .get(&row["key"].to_string())
                .copied()
                .unwrap_or(0)
        };
        mean(rows(top.as_ref()?).map(|row| score(row, truth(row) as f64)))
    };
    let off_by = |name: &str, truth| {
        Some(relative_error(
            summary.as_ref()?[name]["estimate"].as_f64()?,
            truth,
        ))
    };
    let selection = Selection {
        key: COARSER.parse().ok(),
        ..Selection::default()
    };
    let coarser = answer("top", 0.0, exact, &whole, None, &selection);
    Ok(Score {
        name: words,
        memory: options.memory,
        flow_error: flow_error(&whole, exact),
        top_f1: listed(top.as_ref(), &exact.heavy),
        top_error: each_top_row(&|row, truth| relative_error(number(&row["estimate"]), truth)),
        top_covered: each_top_row(&|row, truth| {
            (number(&row["lower"])..=number(&row["upper"]))
                .contains(&truth)
                .into()
        }),
        changers_f1: listed(
            ask("changers", CHANGED, &after, Some(&before)).as_ref(),
            &exact.changed,
        ),
        distinct_error: off_by("distinct", exact.sizes.values().sum::<u64>() as f64),
        entropy_error: off_by("entropy_bits", exact.entropy_bits),
        sizes_error: ask("sizes", 0.0, &whole, None).map(|answer| sizes_error(&answer, exact)),
        prefixes_f1: listed(
            ask("prefixes", NETWORK, &whole, None).as_ref(),
            &exact.networks,
        ),
        coarser_error: coarser.and_then(|answer| top_rows_error(&answer, &exact.coarser)),
        spreaders_error: spreaders_error(options, trace, exact),
    })
}

/// Every row of at least `share`. A query that the monitor refuses has no answer.
fn answer(
    name: &str,
    share: f64,
    exact: &Exact,
    snapshot: &Snapshot,
    earlier: Option<&Snapshot>,
    selection: &Selection,
) -> Option<Value> {
    let args = &QueryArgs::all_above(share, exact.by);
    let question = Question {
        snapshot,
        earlier,
        selection,
        args,
    };
    Some(serde_json::json!(
        Query::named(name)?.answer(&question).ok()?
    ))
}

fn flow_error(snapshot: &Snapshot, exact: &Exact) -> Option<f64> {
    let (header, sketch) = (&snapshot.header, &snapshot.sketches.first()?.contents);
    let error = |size: &dyn Fn(&FlowKey) -> f64| {
        mean((exact.flows.iter()).map(|(flow, truth)| {
            relative_error(size(&header.scope.key.apply(*flow)), *truth as f64)
        }))
    };
    if let Some(sizer) = sketch.flows().map(|sizes| sizes.sizer(exact.by)) {
        return error(&|flow| sizer(flow).estimate as f64);
    }
    let sums = BTreeMap::from_iter(sketch.sampled(exact.by, &header.counts)?.sums.rows);
    error(&|flow| sums.get(flow).map_or(0.0, |sum| sum.estimate()))
}

/// The error of `spreaders`, from a copy of the monitor that counts each source's destinations.
fn spreaders_error(options: &Options, trace: &Trace, exact: &Exact) -> Option<f64> {
    let mut options = Some(options.clone())
        .filter(|it| it.sketches.contains(&AROMA) && !exact.spreaders.is_empty())?;
    (options.scope.key, options.distinct) =
        (KeyMask::of(Field::Src), Some(KeyMask::of(Field::Dst)));
    let snapshot = count(&options, trace, &trace.whole).ok()?;
    top_rows_error(
        &answer(
            "spreaders",
            0.0,
            exact,
            &snapshot,
            None,
            &Selection::default(),
        )?,
        &exact.spreaders,
    )
}

fn top_rows_error(answer: &Value, top_rows: &[(String, u64)]) -> Option<f64> {
    let found: BTreeMap<_, _> = rows(answer)
        .map(|row| (row["key"].to_string(), number(&row["estimate"])))
        .collect();
    mean(
        (top_rows.iter()).map(|(key, truth)| {
            relative_error(found.get(key).copied().unwrap_or(0.0), *truth as f64)
        }),
    )
}

fn count(
    options: &Options,
    trace: &Trace,
    packets: &Range<usize>,
) -> Result<Snapshot, crate::sketch::Error> {
    let mut shard = Shard::new(
        options,
        options.seed.value().wrapping_add(packets.start as u64),
    )?;
    for (&(flow, length), &id) in trace.packets[packets.clone()]
        .iter()
        .zip(&trace.ids[packets.clone()])
    {
        shard.observe_key(trace.flows[flow as usize], length, id);
        shard.adapt()?;
    }
    let mut snapshot = shard.drain(&Identity::new_run("accuracy"));
    if let Some(size) = options.snapshot_size {
        snapshot.compress(size, options.compression);
    }
    Ok(snapshot)
}

pub(super) fn rows(answer: &Value) -> impl Iterator<Item = &Value> {
    answer["rows"].as_array().into_iter().flatten()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_default()
}

/// The weighted mean relative error: the differences in flows of each size, over the mean of both sums.
pub(super) fn sizes_error(answer: &Value, exact: &Exact) -> f64 {
    let mut missing = exact.sizes.clone();
    let (mut apart, mut flows) = (0, exact.sizes.values().sum::<u64>());
    for class in answer["sizes"].as_array().into_iter().flatten() {
        let [size, found] = ["size", "flows"].map(|name| class[name].as_u64().unwrap_or(0));
        apart += found.abs_diff(missing.remove(&size).unwrap_or(0));
        flows += found;
    }
    2.0 * (apart + missing.values().sum::<u64>()) as f64 / flows.max(1) as f64
}
