//! Scores the library's sketches in the papers' setting: packets alone, under 4-byte keys.

use std::collections::BTreeSet;

use super::exact::{HEAVY, count, threshold_of};
use super::report::{Score, f1, mean, relative_error};
use super::trace::Trace;
use crate::sketch::{
    CountMin, CountSketch, Elastic, ElasticModel, Error, Estimate, Variant, WeightedSketch,
};
use crate::snapshot::Measure;

struct ModelScorer<'a> {
    trace: &'a Trace,
    sizes: Vec<u64>,
    memory: usize,
}

pub(super) fn scores(trace: &Trace, memory: usize, seed: u64) -> Result<Vec<Score>, String> {
    let sizes = count(trace, &trace.whole, Measure::Packets);
    ModelScorer {
        trace,
        sizes,
        memory,
    }
    .all(seed)
    .map_err(|error| error.to_string())
}

impl ModelScorer<'_> {
    fn all(&self, seed: u64) -> Result<Vec<Score>, Error> {
        let memory = self.memory;
        let software: Elastic<u32, u8> = Elastic::new(memory, seed)?;
        let named = |sketch: &Elastic<u32, u8>| sketch.summary().top(usize::MAX, |size| size);
        let mut scores = vec![self.score("Elastic, software", software, named)];
        for (name, variant) in [
            ("basic", Variant::Basic),
            ("hardware", Variant::Hardware),
            ("P4", Variant::P4),
        ] {
            let model = ElasticModel::new(variant, memory, seed)?;
            scores.push(self.score(&format!("Elastic, {name}"), model, |it| it.top(usize::MAX)));
        }
        // These give all their memory to counters, and so name no keys.
        scores.extend([
            self.score("Count-Min", CountMin::new(memory, 0, seed)?, |_| Vec::new()),
            self.score(
                "Conservative update",
                CountMin::conservative(memory, 0, seed)?,
                |_| Vec::new(),
            ),
            self.score("Count Sketch", CountSketch::new(memory, 0, seed)?, |_| {
                Vec::new()
            }),
        ]);
        Ok(scores)
    }

    fn score<S: WeightedSketch<u32>>(
        &self,
        name: &str,
        mut sketch: S,
        named: impl Fn(&S) -> Vec<(u32, Estimate)>,
    ) -> Score {
        let packets = &self.trace.packets[self.trace.whole.clone()];
        packets.iter().for_each(|(flow, _)| sketch.update(flow, 1));
        let threshold = threshold_of(packets.len() as u64, HEAVY);
        let flows = || (0u32..).zip(&self.sizes).filter(|flow| *flow.1 > 0);
        let error = |flow: u32, estimate: u64| {
            relative_error(estimate as f64, self.sizes[flow as usize] as f64)
        };
        let mut top = named(&sketch);
        let names_keys = !top.is_empty();
        top.retain(|row| row.1.estimate >= threshold);
        let heavy: BTreeSet<u32> = (flows()
            .filter(|flow| *flow.1 >= threshold)
            .map(|flow| flow.0))
        .collect();
        Score {
            name: name.to_owned(),
            memory: self.memory,
            flow_error: mean(flows().map(|(flow, _)| error(flow, sketch.estimate(&flow).estimate))),
            top_f1: names_keys.then(|| f1(&top.iter().map(|row| row.0).collect(), &heavy)),
            top_error: mean(top.iter().map(|(flow, size)| error(*flow, size.estimate))),
            top_covered: mean(
                (top.iter()).map(|(flow, size)| size.contains(self.sizes[*flow as usize]).into()),
            ),
            ..Score::default()
        }
    }
}
