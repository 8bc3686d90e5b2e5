//! `summary` and `sizes`: how many flows there are, and how their sizes are distributed.

use super::answer::{Body, Census, Counted, Findings, SizeClass};
use super::flows::{Flows, narrow};
use super::{Measure, Question, units};
use crate::sketch::{Distribution, Diversity};
use crate::snapshot::Counts;
use crate::snapshot::kinds::{ELASTIC, Obstacle, Section};

pub(super) fn summary(question: &Question<'_>) -> Result<Body, String> {
    let ask = |section: &dyn Section, counts: &Counts| {
        let diversity = section.flow_diversity(counts)?;
        Ok(Distribution {
            diversity,
            ..Distribution::default()
        })
    };
    let remedy = |obstacle| match obstacle {
        Obstacle::WrongSketch => "--sketch elastic or --sketch univmon",
        _ => "--sketch univmon beside --mode sampled, or --mode inline with no --budget",
    };
    answer(question, ask, remedy, |census, distribution| {
        Findings::Summary {
            census,
            entropy_bits: distribution.diversity.entropy_bits,
        }
    })
}

pub(super) fn sizes(question: &Question<'_>) -> Result<Body, String> {
    let remedy = |obstacle| match obstacle {
        Obstacle::WrongSketch => "--sketch elastic",
        _ => "--mode inline with no --budget",
    };
    answer(
        question,
        Section::flow_distribution,
        remedy,
        |census, distribution| Findings::Sizes {
            census,
            sizes: whole_flows(distribution),
        },
    )
}

fn answer(
    question: &Question<'_>,
    ask: impl Fn(&dyn Section, &Counts) -> Result<Distribution, Obstacle>,
    remedy: impl Fn(Obstacle) -> &'static str,
    findings: impl FnOnce(Census, &Distribution) -> Findings,
) -> Result<Body, String> {
    let Question {
        snapshot,
        selection,
        ..
    } = *question;
    let (scope, counts) = (&snapshot.header.scope, &snapshot.header.counts);
    let (key, filter) = narrow(scope, selection)?;
    let mut obstacle = Obstacle::WrongSketch;
    let found = snapshot.sketches.iter().find_map(|sketch| {
        let answer = ask(&*sketch.contents, counts);
        let answer = answer.map_err(|error| obstacle = obstacle.max(error));
        Some((sketch.kind, answer.ok()?))
    });
    let (kind, mut distribution) = found.ok_or_else(|| match obstacle {
        Obstacle::WrongSketch => format!("this question needs {}", remedy(obstacle)),
        Obstacle::Sampled => format!(
            "packets were sampled, so most small flows were never seen; this question needs {}",
            remedy(obstacle)
        ),
        Obstacle::MaxCompressed => "the counters no longer hold the small flows' sizes; this \
                                    question needs --compress sum or a larger --snapshot-size"
            .to_owned(),
    })?;
    let flows = Flows::among(snapshot, |it| it == kind, selection, Measure::Packets)?;
    if !flows.is_whole() {
        if !distribution.diversity.certain {
            let filter = (!filter.matches_all()).then(|| format!(" --filter {filter}"));
            return Err(format!(
                "the small flows are not known by name, so this question needs a monitor with \
                 --key {key}{}",
                filter.unwrap_or_default()
            ));
        }
        distribution = Distribution::exact(flows.named().iter().map(|flow| flow.1.lower));
    }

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
    Ok(Body {
        sketch: kind.name,
        counted: Counted::new(flows.outline.step > 1, incomplete),
        bounds: certain.into(),
        filter: filter.to_string(),
        findings: findings(
            Census {
                distinct,
                saturated,
                incomplete,
            },
            &distribution,
        ),
        notes: notes.into_iter().flatten().collect(),
    })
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
