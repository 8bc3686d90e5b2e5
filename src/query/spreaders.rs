//! `spreaders`: the keys with most distinct peers, such as a flood's victim or a scanner.

use super::answer::{Body, Counted, Findings, NamedKey, Row};
use super::flows::both_filters;
use super::{Question, units};
use crate::sketch::sample::SampledSum;
use crate::snapshot::kinds::{AROMA, AromaSamples};

pub(super) fn spreaders(
    &Question {
        snapshot,
        selection,
        args,
        ..
    }: &Question<'_>,
) -> Result<Body, String> {
    let scope = &snapshot.header.scope;
    let samples = snapshot.section::<AromaSamples>(AROMA);
    let (key, peers) = match samples.and_then(AromaSamples::distinct) {
        Some(distinct)
            if selection.key.is_none_or(|key| key == scope.key)
                && selection.distinct.is_none_or(|it| it == distinct) =>
        {
            (scope.key, distinct)
        }
        _ => selection.pair(),
    };
    let (both, filter) = (key.union(&peers), both_filters(scope, selection)?);
    if both == key {
        return Err(format!(
            "--distinct {peers} is part of --key {key}, so each key has just one"
        ));
    }
    let needs = format!("a monitor with --sketch aroma --key {key} --distinct {peers}");
    let pairs = samples.and_then(|it| it.distinct_keys(&scope.key, &both));
    let pairs = pairs
        .ok_or_else(|| format!("no sample is keyed by just {both}; this question needs {needs}"))?;
    if filter.lost_field(&both, &scope.filter, &both).is_some() {
        return Err(format!(
            "the sample keeps only {both}; this question needs {needs} --filter {filter}"
        ));
    }

    let matched = |pair| Some(scope.filter.restore(pair)).filter(|pair| filter.matches(pair));
    let keys = pairs.grouped(|pair| Some(key.apply(matched(pair)?)));
    let all = keys.estimate(|_| true);
    let least = (args.threshold).map_or(0, |threshold| threshold.out_of(all.estimate));
    let mut widest = keys.top(args.most_rows());
    widest.retain(|(_, peers)| peers.estimate >= least);
    let enough_for_a_row = match widest.get(args.most_rows().saturating_sub(1)) {
        Some((_, last)) => last.estimate.saturating_add(1),
        None => least.max(1),
    };
    let missed = SampledSum::default().interval(keys.unseen, 1.0).upper;
    let note = (missed >= enough_for_a_row).then(|| {
        let missed = units::count(missed);
        format!("keys with up to {missed} peers may be missing; more --memory would sample more")
    });
    let row = |(group, size)| Row {
        key: NamedKey::new(&group, &key, &snapshot.header.ports),
        size,
    };
    Ok(Body {
        sketch: AROMA.name,
        counted: Counted::new(false, false),
        bounds: keys.is_exact().into(),
        filter: filter.to_string(),
        findings: Findings::Spreaders {
            peers: peers.to_string(),
            rows: widest.into_iter().map(row).collect(),
            pairs: all,
        },
        notes: Vec::from_iter(note),
    })
}
