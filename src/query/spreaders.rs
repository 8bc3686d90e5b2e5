//! `spreaders`: the keys with most distinct peers, such as a flood's victim or a scanner.

use std::cmp::Reverse;

use ahash::HashMap;

use super::answer::{Body, Counted, Findings, Row};
use super::error::QueryError;
use super::flows::{Flows, Rows, Sizing};
use super::recovery::{FastPart, Recovery};
use super::view::{View, both_filters};
use super::{Question, units};
use crate::packet::{Field, Filter, FlowKey, KeyMask};
use crate::sketch::sample::SampledSum;
use crate::sketch::{Estimate, Measures};
use crate::snapshot::kinds::{AROMA, AromaSamples, Arrays, FlowSizes, Kind, TWO_LEVEL};
use crate::snapshot::{Measure, Snapshot};

/// The fields that make a key, and those that make one of its peers.
struct PairMasks {
    key: KeyMask,
    peers: KeyMask,
}

/// What a sketch knows of the keys' peers.
struct Spread {
    kind: &'static Kind,
    keys: Vec<(FlowKey, Estimate)>,
    pairs: Estimate,
    /// The most peers that any other key has.
    missed: u64,
    certain: bool,
}

pub(super) fn spreaders(question: &Question<'_>) -> Result<Body, QueryError> {
    let Question {
        snapshot,
        selection,
        args,
        ..
    } = *question;
    if snapshot.is_only_overflow() {
        return Err(QueryError::no_suitable_sketch(
            "only the fast path counted these packets; this question needs a daemon",
        ));
    }
    let scope = &snapshot.header.scope;
    let (key, peers) = match snapshot.distinct() {
        Some(distinct)
            if selection.key.is_none_or(|key| key == scope.key)
                && selection.distinct.is_none_or(|it| it == distinct) =>
        {
            (scope.key, distinct)
        }
        _ => selection.pair(),
    };
    let (key, filter) = (scope.keeping_apart(key), both_filters(scope, selection)?);
    let view = View::of_keys(&snapshot.header, scope.packed(key), key, filter.clone())?;
    let is_used = |field: &Field| key.has(*field) || peers.has(*field) || filter.uses(*field);
    let mut used = Field::NAMED.into_iter().filter(is_used);
    if let Some(option) = used.find_map(|field| scope.option_for(field)) {
        return Err(QueryError::bad_question(format!(
            "this question needs a monitor with {option}"
        )));
    }
    if key.union(&peers) == key {
        return Err(QueryError::bad_question(format!(
            "--distinct {peers} is part of --key {key}, so each key has just one"
        )));
    }
    let mut spread = match snapshot.section::<Arrays>(TWO_LEVEL) {
        Some(sketch) if snapshot.sketch(AROMA).is_none() => {
            by_two_level(snapshot, sketch, PairMasks { key, peers }, &filter)?
        }
        _ => by_sample(snapshot, PairMasks { key, peers }, &view, args.max_rows())?,
    };
    let on_normal_path = spread.missed;
    add_fast_path(
        &mut spread,
        snapshot,
        key == scope.key && !scope.has_senders(),
        args.recovery,
    );

    let least = (args.threshold).map_or(0, |threshold| threshold.out_of(spread.pairs.estimate));
    spread.keys.sort_by_key(|row| Reverse(row.1.estimate));
    let passing = spread.keys.partition_point(|row| row.1.estimate >= least);
    let unlisted = spread.keys.split_off(passing.min(args.max_rows()));
    let enough_for_a_row = match spread.keys.get(args.max_rows().saturating_sub(1)) {
        Some((_, last)) => last.estimate.saturating_add(1),
        None => least.max(1),
    };
    let unlisted = unlisted.iter().filter(|_| snapshot.overflowed().is_some());
    let missed = unlisted
        .map(|row| row.1.upper)
        .fold(spread.missed, u64::max);
    let note = (missed >= enough_for_a_row).then(|| {
        let remedy = match missed > on_normal_path {
            true => "the fast path knows their packets, and not their peers",
            false if spread.kind == AROMA => "more --memory would sample more",
            false => "twolevel failed to decode them, and needs more --memory",
        };
        format!(
            "keys with up to {} peers may be missing; {remedy}",
            units::count(missed)
        )
    });
    let row = |(group, size)| Row {
        key: view.name(&group),
        size,
    };
    Ok(Body {
        is_from_totals: false,
        sketch: spread.kind.name,
        counted: Counted::new(false, false),
        bounds: spread.certain.into(),
        filter: filter.to_string(),
        findings: Findings::Spreaders {
            peers: peers.to_string(),
            rows: spread.keys.into_iter().map(row).collect(),
            pairs: spread.pairs,
        },
        notes: Vec::from_iter(note),
    })
}

fn by_sample(
    snapshot: &Snapshot,
    PairMasks { key, peers }: PairMasks,
    view: &View,
    chosen: usize,
) -> Result<Spread, QueryError> {
    let (scope, both, filter) = (&snapshot.header.scope, key.union(&peers), &view.filter);
    let needs = format!("a monitor with --sketch aroma --key {key} --distinct {peers}");
    let samples = snapshot.section::<AromaSamples>(AROMA);
    // A stored key that has its sender has fields that its --key does not show.
    let hidden = KeyMask::of_all(scope.has_senders().then_some(Field::Network));
    let with_hidden = |mask: KeyMask| scope.packed(mask).union(&hidden);
    let is_sampled =
        |more: &KeyMask| with_hidden(scope.key.union(more)).has_keys_of(&with_hidden(both));
    let more = [snapshot.distinct().unwrap_or_default(), KeyMask::default()];
    let stored =
        (more.into_iter().find(is_sampled)).map_or(both, |more| more.union(&scope.stored_key()));
    let pairs = samples.and_then(|it| it.distinct_keys(&scope.stored_key(), &stored));
    let mut pairs = pairs.ok_or_else(|| {
        QueryError::no_suitable_sketch(format!(
            "no sample is keyed by just {both}; this question needs {needs}"
        ))
    })?;
    if filter
        .lost_field(&both, &scope.filter, &scope.unpacked(stored))
        .is_some()
    {
        return Err(QueryError::no_suitable_sketch(format!(
            "the sample keeps only {both}; this question needs {needs} --filter {filter}"
        )));
    }
    // Several stored pairs may be one: a VM has an id for each of its ports and hosts.
    let of_pairs = View::of_keys(&snapshot.header, stored, both, filter.clone())?;
    let of_keys = View::of_keys(&snapshot.header, stored, key, filter.clone())?;
    let mut seen = ahash::HashSet::default();
    pairs
        .rows
        .retain(|row| of_pairs.group(row.0).is_some_and(|pair| seen.insert(pair)));
    let keys = pairs.grouped(|pair| of_keys.group(pair));
    let interval = keys.intervals_for(chosen);
    Ok(Spread {
        kind: AROMA,
        keys: keys
            .rows
            .iter()
            .map(|&(key, sum)| (key, interval(sum)))
            .collect(),
        pairs: keys.estimate(|_| true),
        missed: SampledSum::default().interval(keys.unseen, 1.0).upper,
        certain: keys.is_exact(),
    })
}

fn by_two_level(
    snapshot: &Snapshot,
    sketch: &Arrays,
    PairMasks { key, peers }: PairMasks,
    filter: &Filter,
) -> Result<Spread, QueryError> {
    let Snapshot { header, .. } = snapshot;
    if (key, Some(peers), filter) != (header.scope.key, sketch.distinct(), &header.scope.filter) {
        return Err(QueryError::no_suitable_sketch(
            "twolevel answers only for its monitor's --key, --distinct and --filter; \
                    this question needs --sketch aroma",
        ));
    }
    let (keys, pairs) = sketch
        .peers()
        .ok_or(QueryError::NeedsSeed(TWO_LEVEL.name))?;
    Ok(Spread {
        kind: TWO_LEVEL,
        keys,
        pairs,
        missed: sketch
            .outline(Measure::Packets, &header.counts)
            .unnamed_at_most,
        certain: pairs.upper == 0,
    })
}

/// Each packet on the fast path may be from a new peer. The estimate is that a key's peers go on
/// growing with its packets as they did on the normal path.
fn add_fast_path(spread: &mut Spread, snapshot: &Snapshot, has_monitors_key: bool, how: Recovery) {
    let Some(sketch) = snapshot.overflowed().and(snapshot.sketch(spread.kind)) else {
        return;
    };
    let by = Measure::Packets;
    let sizing = Sizing {
        by,
        recovery: Recovery::None,
    };
    let (packets, total): (HashMap<_, _>, _) = match snapshot.section::<Arrays>(spread.kind) {
        Some(arrays) => (
            arrays.named(by).collect(),
            arrays.outline(by, &snapshot.header.counts).total,
        ),
        None => Flows::new(snapshot, &Default::default(), sizing, Rows::Keys)
            .map(|it| {
                (
                    it.known_on_normal_path(1).into_iter().collect(),
                    it.outline.total,
                )
            })
            .unwrap_or_default(),
    };
    let Some(fast) = FastPart::new(snapshot, &*sketch.contents, total, by, how) else {
        return;
    };
    let grown = |peers: Estimate, normal: u64, more: u64, most: u64| {
        let normal = normal.max(peers.estimate).max(1) as f64;
        let growth = (1.0 + more as f64 / normal).powf((peers.upper as f64 / normal).min(1.0));
        let upper = peers.upper.plus(most).plus(fast.lost);
        Estimate {
            estimate: ((peers.estimate as f64 * growth).round() as u64).clamp(peers.lower, upper),
            lower: peers.lower,
            upper,
        }
    };
    let shared_out = fast.total() * u64::from(fast.shares_out_the_rest());
    for (key, peers) in &mut spread.keys {
        *peers = match has_monitors_key {
            true => {
                let normal = packets
                    .get(key)
                    .map_or(0, |it| it.estimate)
                    .max(peers.estimate);
                grown(
                    *peers,
                    normal,
                    fast.guess(key, normal),
                    fast.overflow.lookup(key).0.upper.packets,
                )
            }
            false => grown(*peers, 0, 0, fast.total()),
        };
    }
    let listed: ahash::HashSet<_> = spread.keys.iter().map(|row| row.0).collect();
    let only_there = fast
        .rows()
        .filter(|row| !listed.contains(&row.0))
        .map(|row| row.1.upper);
    spread.missed = spread.missed.plus(fast.lost).plus(match has_monitors_key {
        true => only_there.fold(fast.overflow.unnamed_at_most.packets, u64::max),
        false => fast.total(),
    });
    spread.pairs = grown(spread.pairs, total, shared_out, fast.total());
}
