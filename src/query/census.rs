//! `summary` and `sizes`: how many flows there are, and how their sizes are distributed.

use super::answer::{Body, Census, Counted, Findings, SizeClass};
use super::flows::{Flows, Rows, narrow};
use super::{Measure, Question, units};
use crate::packet::{Filter, FlowKey};
use crate::sketch::{Distribution, Diversity, Estimate};
use crate::snapshot::kinds::{AROMA, ELASTIC, Obstacle, Section};
use crate::snapshot::{Counts, Sketch, Snapshot};

pub(super) fn summary(question: &Question<'_>) -> Result<Body, String> {
    let ask = |section: &dyn Section, counts: &Counts| {
        let diversity = section.flow_diversity(counts)?;
        Ok(Distribution {
            diversity,
            ..Distribution::default()
        })
    };
    let remedy = |obstacle| match obstacle {
        Obstacle::WrongSketch => "--sketch elastic, --sketch univmon or --sketch aroma",
        _ => "--sketch univmon beside --mode sampled, or --mode inline with no --budget",
    };
    let found = find(question, ask, |_| true, remedy)?;
    let Distribution {
        diversity,
        only_counted,
        ..
    } = found.distribution;
    let distinct_packets = distinct_packets(question.snapshot, &found.filter);
    let mut body = answer(question.snapshot, &found, |census| Findings::Summary {
        census,
        entropy_bits: (!only_counted).then_some(diversity.entropy_bits),
        distinct_packets,
    });
    body.notes.extend(
        only_counted.then(|| "entropy needs --sketch elastic, univmon or aroma".to_owned()),
    );
    if distinct_packets.is_some_and(|it| it.lower < it.upper) {
        body.bounds = false.into();
    }
    Ok(body)
}

pub(super) fn sizes(question: &Question<'_>) -> Result<Body, String> {
    let remedy = |obstacle| match obstacle {
        Obstacle::WrongSketch => "--sketch elastic or --sketch aroma",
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
    body.notes.extend(
        rough.then(|| "a size of 16 or more is rough, and rare sizes may be missing".to_owned()),
    );
    Ok(body)
}

struct Found<'a> {
    sketch: &'a Sketch,
    distribution: Distribution,
    filter: Filter,
}

fn distinct_packets(snapshot: &Snapshot, filter: &Filter) -> Option<Estimate> {
    let header = &snapshot.header;
    let sketch = snapshot.sketches.iter().find(|it| it.kind.counts_once())?;
    let sampled = sketch.contents.sampled(Measure::Packets, &header.counts)?;
    Some(
        sampled
            .sums
            .estimate(|&key| filter.matches(&header.scope.filter.restore(key))),
    )
}

/// Asks the best sketch that can answer. A sample of flows needs no `ask`, but must be `enough`.
fn find<'a>(
    &Question {
        snapshot,
        selection,
        ..
    }: &Question<'a>,
    ask: impl Fn(&dyn Section, &Counts) -> Result<Distribution, Obstacle>,
    enough: impl Fn(&Distribution) -> bool,
    remedy: impl Fn(Obstacle) -> &'static str,
) -> Result<Found<'a>, String> {
    let (scope, counts) = (&snapshot.header.scope, &snapshot.header.counts);
    let (key, filter) = narrow(scope, selection)?;
    let matches = |flow: &FlowKey| filter.matches(&scope.filter.restore(*flow));
    let (mut obstacle, mut too_narrow) = (Obstacle::WrongSketch, false);
    for sketch in snapshot.best_first() {
        let distribution = match sketch.contents.sampled_census(&matches).filter(&enough) {
            Some(sampled) => Some(sampled).filter(|_| key == scope.key),
            None => match ask(&*sketch.contents, counts) {
                Ok(whole) if key == scope.key && filter == scope.filter => Some(whole),
                Ok(whole) if whole.diversity.certain => {
                    let flows = Flows::among(
                        snapshot,
                        |it| it == sketch.kind,
                        selection,
                        Measure::Packets,
                        Rows::Keys,
                    )?;
                    Some(Distribution::exact(
                        flows.known(1).iter().map(|flow| flow.1.lower),
                    ))
                }
                Ok(_) => None,
                Err(error) => {
                    obstacle = obstacle.max(error);
                    continue;
                }
            },
        };
        match distribution {
            Some(distribution) => {
                return Ok(Found {
                    sketch,
                    distribution,
                    filter,
                });
            }
            None => too_narrow = true,
        }
    }
    Err(match obstacle {
        _ if too_narrow => {
            let filter = (!filter.matches_all()).then(|| format!(" --filter {filter}"));
            format!(
                "the small flows are not known by name, so this question needs a monitor with \
                 --key {key}{}",
                filter.unwrap_or_default()
            )
        }
        Obstacle::WrongSketch => format!("this question needs {}", remedy(obstacle)),
        Obstacle::Sampled => format!(
            "packets were sampled, so most small flows were never seen; this question needs {}",
            remedy(obstacle)
        ),
        Obstacle::MaxCompressed => "the counters no longer hold the small flows' sizes; this \
                                    question needs --compress sum or a larger --snapshot-size"
            .to_owned(),
    })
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
    let flows = Flows::among(
        snapshot,
        |it| it == kind,
        &Default::default(),
        Measure::Packets,
        Rows::Keys,
    )
    .ok();
    let Diversity {
        distinct,
        certain,
        saturated,
        ..
    } = distribution.diversity;
    let incomplete = kind == ELASTIC && counts.shed_packets > 0;
    let notes = [
        saturated.then(|| {
            "the sketch is saturated, and the estimates may be far off; more --memory would \
             count more flows"
                .to_owned()
        }),
        incomplete.then(|| {
            let shed = units::amount(counts.shed_packets, Measure::Packets);
            format!("this is incomplete: --heavy-only left out {shed} of small flows")
        }),
    ];
    let copies = flows.iter().flat_map(Flows::notes_on_copies);
    Body {
        sketch: kind.name,
        counted: Counted::new(
            flows.as_ref().is_some_and(|it| it.outline.step > 1),
            incomplete,
        ),
        bounds: certain.into(),
        filter: found.filter.to_string(),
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
