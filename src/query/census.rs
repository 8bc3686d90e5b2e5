//! `summary` and `sizes`: how many flows there are, and how their sizes are distributed.

use std::rc::Rc;

use super::answer::{Body, Census, Counted, Findings, SizeClass};
use super::error::QueryError;
use super::flows::{Flows, Rows, Sizing};
use super::recovery::{FastPart, Recovery, census};
use super::view::View;
use super::{Question, units};
use crate::packet::FlowKey;
use crate::sketch::{Distribution, Diversity, Estimate, Measures};
use crate::snapshot::kinds::{AROMA, CannotAnswer, ELASTIC, FlowSummary, Section};
use crate::snapshot::{Counts, Measure, Sketch, Snapshot};

/// A saturated sketch's entropy is withheld if its bounds are more bits apart.
const WIDEST_ENTROPY: f64 = 1.0;

pub(super) fn summary(question: &Question<'_>) -> Result<Body, QueryError> {
    let ask = |section: &dyn Section, counts: &Counts| {
        let diversity = section.flow_diversity(counts)?;
        Ok(Distribution {
            diversity,
            ..Distribution::default()
        })
    };
    let remedy = |reason| match reason {
        CannotAnswer::WrongSketch => "--sketch elastic, --sketch univmon or --sketch aroma",
        _ => "--sketch univmon beside --mode sampled, or --mode inline with no --budget",
    };
    let found = find(question, ask, |_| true, remedy)?;
    let diversity = found.distribution.diversity;
    let only_counted = diversity.lacks_entropy;
    let bits = diversity.entropy_bits;
    let is_withheld = diversity.saturated
        && bits.upper - bits.lower > WIDEST_ENTROPY
        && !only_counted
        && !question.args.any_entropy;
    let distinct_packets = distinct_packets(question.snapshot, &found.view);
    let mut body = answer(question.snapshot, &found, |census| Findings::Summary {
        census,
        entropy_bits: (!only_counted && !is_withheld).then_some(bits),
        distinct_packets,
    });
    body.notes.extend(
        only_counted.then(|| "entropy needs --sketch elastic, univmon or aroma".to_owned()),
    );
    body.notes.extend(is_withheld.then(|| {
        format!(
            "the entropy is withheld, since it may be anywhere from {:.1} to {:.1} bits; a shorter \
             time, or --sketch elastic,priority,aroma, would tell it",
            bits.lower, bits.upper
        )
    }));
    if distinct_packets.is_some_and(|it| it.lower < it.upper) {
        body.bounds = false.into();
    }
    Ok(body)
}

pub(super) fn sizes(question: &Question<'_>) -> Result<Body, QueryError> {
    let remedy = |reason| match reason {
        CannotAnswer::WrongSketch => "--sketch elastic or --sketch aroma",
        _ => "--mode inline with no --budget, or --sketch aroma",
    };
    let found = find(
        question,
        Section::flow_distribution,
        |it| !it.only_counted,
        remedy,
    )?;
    let sizes = whole_flows(&found.distribution);
    let rough = found.sketch.kind == AROMA && sizes.iter().any(|class| class.size >= 16);
    let mut body = answer(question.snapshot, &found, |census| Findings::Sizes {
        census,
        sizes,
    });
    let thinning = Some(found.distribution.thinning).filter(|&it| it > 1);
    body.notes.extend(thinning.map(|it| {
        format!(
            "the sizes are judged from one flow in {it}, so rare sizes are missing or overstated"
        )
    }));
    body.notes.extend(
        rough.then(|| "a size of 16 or more is rough, and rare sizes may be missing".to_owned()),
    );
    Ok(body)
}

struct Found<'a> {
    sketch: &'a Sketch,
    distribution: Distribution,
    view: Rc<View>,
}

fn distinct_packets(snapshot: &Snapshot, view: &View) -> Option<Estimate> {
    let header = &snapshot.header;
    let sketch = snapshot.sketches.iter().find(|it| it.kind.counts_once())?;
    let sampled = sketch.contents.sampled(Measure::Packets, &header.counts)?;
    let normal = (sampled.sums).estimate(|&key| view.matched(key).is_some());
    let upper = (header.counts.paths).map_or(0, |it| it.fast.packets.plus(it.lost.packets));
    let estimate = (upper as f64 * normal.estimate as f64 / sampled.offered.max(1) as f64) as u64;
    Some(normal.plus(Estimate {
        estimate: estimate.min(upper),
        lower: 0,
        upper,
    }))
}

/// Finds the best sketch that can answer, and a saturated one last. A sketch that samples flows
/// gives its own census, if that is `enough`. Any other is given to `ask`.
fn find<'a>(
    &Question {
        snapshot,
        selection,
        args,
        ..
    }: &Question<'a>,
    ask: impl Fn(&dyn Section, &Counts) -> Result<Distribution, CannotAnswer>,
    enough: impl Fn(&Distribution) -> bool,
    remedy: impl Fn(CannotAnswer) -> &'static str,
) -> Result<Found<'a>, QueryError> {
    let (scope, counts) = (&snapshot.header.scope, &snapshot.header.counts);
    let view = Rc::new(View::new(snapshot, None, selection)?);
    let (key, filter) = (view.key, &view.filter);
    let matches = |flow: &FlowKey| view.matched(*flow).is_some();
    let (mut reason, mut too_narrow) = (CannotAnswer::WrongSketch, false);
    let (is_whole, overflowed) = (
        view.has_monitors_key && *filter == scope.filter && !view.leaves_out_repeats,
        snapshot.overflowed(),
    );
    let mut saturated = None;
    let none_lost = counts.paths.is_none_or(|it| it.lost.is_zero());
    let is_complete = none_lost && overflowed.is_none_or(|it| it.is_complete());
    for sketch in snapshot.best_first() {
        let recovered = |normal| {
            let section = &*sketch.contents;
            let packets = || normal_packets(snapshot, section);
            let fast = overflowed.and_then(|_| {
                FastPart::new(
                    snapshot,
                    section,
                    packets(),
                    Measure::Packets,
                    args.recovery,
                )
            });
            match fast {
                Some(fast) => is_whole.then(|| census::recover(normal, section, &fast)),
                None => Some(normal),
            }
        };
        let is_exact = |whole: &Distribution| {
            whole.diversity.certain && is_complete && sketch.contents.flows().is_some()
        };
        let distribution = match sketch.contents.sampled_census(&matches).filter(&enough) {
            Some(sampled) => Some(sampled)
                .filter(|_| view.has_monitors_key)
                .and_then(recovered),
            None => match ask_about_ip(snapshot, sketch, &view, &ask) {
                Ok(whole) if is_whole && (overflowed.is_none() || !is_exact(&whole)) => {
                    recovered(whole)
                }
                Ok(whole) if is_exact(&whole) => {
                    let flows = Flows::among(
                        snapshot,
                        |it| it == sketch.kind,
                        Rc::clone(&view),
                        Sizing {
                            by: Measure::Packets,
                            recovery: Recovery::Blend,
                        },
                        Rows::Keys,
                    )?;
                    Some(Distribution::exact(
                        flows.known(1).iter().map(|flow| flow.1.lower),
                    ))
                }
                Ok(_) => None,
                Err(error) => {
                    reason = reason.max(error);
                    continue;
                }
            },
        };
        match distribution {
            Some(distribution) => {
                let found = Found {
                    sketch,
                    distribution,
                    view: Rc::clone(&view),
                };
                if !found.distribution.diversity.saturated {
                    return Ok(found);
                }
                saturated.get_or_insert(found);
            }
            None => too_narrow = true,
        }
    }
    let cause = || {
        match reason {
        _ if too_narrow && view.leaves_out_repeats => "the small flows between these hosts were counted on two of them; this question needs one --host, or --sketch elastic,priority,aroma".to_owned(),
        _ if too_narrow => {
            let filter = (!filter.matches_all()).then(|| format!(" --filter {filter}"));
            format!(
                "the small flows are not known by name, so this question needs a monitor with \
                 --key {key}{}",
                filter.unwrap_or_default()
            )
        }
        CannotAnswer::Sampled if counts.reception.is_some_and(|it| it.datagrams > 0) => {
            "most small flows were never sampled; this question needs every packet, from a monitor \
             in --mode inline or from --interface on a mirror port"
                .to_owned()
        }
        CannotAnswer::WrongSketch => format!("this question needs {}", remedy(reason)),
        CannotAnswer::Sampled => format!(
            "packets were sampled, so most small flows were never seen; this question needs {}",
            remedy(reason)
        ),
        CannotAnswer::MaxCompressed => "the counters no longer hold the small flows' sizes; this \
                                    question needs --compress sum or a larger --snapshot-size"
            .to_owned(),
        CannotAnswer::Undecoded => {
            "flowradar failed to decode all flows; this question needs more \
                                --memory, a larger --snapshot-size or a shorter time"
                .to_owned()
        }
    }
    };
    saturated.ok_or_else(|| QueryError::no_suitable_sketch(cause()))
}

/// Asks a sketch, without the frames that the question has no key for.
fn ask_about_ip(
    snapshot: &Snapshot,
    sketch: &Sketch,
    view: &View,
    ask: impl Fn(&dyn Section, &Counts) -> Result<Distribution, CannotAnswer>,
) -> Result<Distribution, CannotAnswer> {
    let counts = &snapshot.header.counts;
    let elastic = snapshot.section::<FlowSummary>(sketch.kind);
    let Some(mut only_ip) = elastic.filter(|_| view.leaves_out_other_frames).cloned() else {
        return ask(&*sketch.contents, counts);
    };
    let others = Vec::from_iter(only_ip.rows.extract_if(.., |row| !row.key.is_ip()));
    let named: u64 = others.iter().map(|row| row.weight.lower.packets).sum();
    let mut distribution = ask(&only_ip, counts)?;
    let diversity = &mut distribution.diversity;
    // Each of the rest may have been taken for a flow, and a count of all keys has these too.
    let counted = if diversity.is_counted_apart {
        others.len() as u64
    } else {
        0
    };
    if !diversity.certain {
        diversity.distinct.lower = diversity
            .distinct
            .lower
            .minus(counts.not_ip.packets.minus(named) + counted);
    }
    Ok(distribution)
}

/// The packets that a sketch was given.
fn normal_packets(snapshot: &Snapshot, section: &dyn Section) -> u64 {
    let counts = &snapshot.header.counts;
    let paths = counts.paths.unwrap_or_default();
    let all_in_daemon_mode = snapshot
        .overflow
        .as_ref()
        .is_some_and(|it| it.normal_keys.is_some());
    match section.flows() {
        Some(flows) => flows.outline(Measure::Packets, counts).total,
        None if all_in_daemon_mode => paths.normal.packets,
        None => {
            (counts
                .total
                .minus(counts.unkeyed)
                .minus(paths.fast)
                .minus(paths.lost))
            .packets
        }
    }
}

fn answer(
    snapshot: &Snapshot,
    found: &Found<'_>,
    findings: impl FnOnce(Census) -> Findings,
) -> Body {
    let (kind, counts, distribution) = (
        found.sketch.kind,
        &snapshot.header.counts,
        &found.distribution,
    );
    let sizing = Sizing {
        by: Measure::Packets,
        recovery: Recovery::Blend,
    };
    let flows = Flows::among(
        snapshot,
        |it| it == kind,
        Rc::clone(&found.view),
        sizing,
        Rows::Keys,
    )
    .ok();
    let Diversity {
        distinct,
        certain,
        saturated,
        is_counted_apart,
        ..
    } = distribution.diversity;
    let incomplete = kind == ELASTIC && counts.shed_packets > 0;
    let notes = [
        saturated.then(|| {
            match is_counted_apart {
                true => "the sketch is saturated: the number of flows holds, but their sizes may be far off; more --memory would tell those",
                false => "the sketch is saturated, and the estimates may be far off; more --memory would count more flows",
            }.to_owned()
        }),
        incomplete.then(|| {
            let shed = units::amount(counts.shed_packets, Measure::Packets);
            format!("this is incomplete: --heavy-only left out {shed} of small flows")
        }),
    ];
    let copies = flows.iter().flat_map(Flows::notes_on_copies);
    Body {
        is_from_totals: false,
        sketch: kind.name,
        counted: Counted::new(
            flows.as_ref().is_some_and(|it| it.outline.step > 1),
            incomplete,
        ),
        bounds: certain.into(),
        filter: found.view.filter.to_string(),
        findings: findings(Census {
            distinct,
            saturated,
            incomplete,
        }),
        notes: notes.into_iter().flatten().chain(copies).collect(),
    }
}

/// Rounds the numbers of flows, and carries the fractions on so that the sum is kept.
fn whole_flows(distribution: &Distribution) -> Vec<SizeClass> {
    let mut owed = 0.0;
    let class = |(&size, flows): (&u64, &f64)| {
        let whole = (owed + flows).round();
        owed += flows - whole;
        (whole >= 1.0).then_some(SizeClass {
            size,
            flows: whole as u64,
        })
    };
    distribution.sizes.iter().filter_map(class).collect()
}
