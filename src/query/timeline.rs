//! `top --timeline`: the largest flows, step by step, in one pass and bounded memory.

use std::collections::BTreeMap;
use std::ops::Range;

use super::answer::{Answer, Findings, Step};
use super::named_key::NamedKey;
use super::time::Time;
use super::{Query, QueryArgs};
use crate::monitor::Selection;
use crate::sketch::{Estimate, Measures};
use crate::snapshot::{AddError, Snapshot};
use crate::sys::ranges::shared_length;

/// Beyond this, neighbours are joined.
pub(crate) const MAX_STEPS: usize = 240;
/// The flows that a step knows by name. Any other has at most all that is left.
const MAX_NAMED_FLOWS: usize = 500;

struct Stretch {
    start_ns: u64,
    end_ns: u64,
    /// Each with what `rest` was, of the epochs that name it.
    flows: BTreeMap<NamedKey, (Estimate, u64)>,
    /// The most that is in no flow's name.
    rest: u64,
    whole: Estimate,
}

pub(crate) struct Timeline<'a> {
    /// `top`, or one like it.
    query: &'a Query,
    /// A step has 2 to this power of epochs.
    shift: u32,
    length_ns: Option<u64>,
    steps: BTreeMap<u64, Stretch>,
    /// The sum of the hosts' snapshots of one epoch, which come together.
    open: Option<Snapshot>,
}

/// Whether over half of the shorter is in the other. Hosts may keep one time in steps of different lengths.
fn mostly_overlap(a: Range<u64>, b: Range<u64>) -> bool {
    shared_length(&a, &b) > shared_length(&a, &a).min(shared_length(&b, &b)) / 2
}

impl Stretch {
    fn add(&mut self, other: Self) {
        (self.start_ns, self.end_ns) = (
            self.start_ns.min(other.start_ns),
            self.end_ns.max(other.end_ns),
        );
        (self.rest, self.whole) = (self.rest.plus(other.rest), self.whole.plus(other.whole));
        for (key, (size, rest)) in other.flows {
            let ours = self.flows.entry(key).or_default();
            *ours = (ours.0.plus(size), ours.1.plus(rest));
        }
        if self.flows.len() > 2 * MAX_NAMED_FLOWS {
            let mut sizes = Vec::from_iter(self.flows.values().map(|it| it.0.estimate));
            let least = *sizes
                .select_nth_unstable(self.flows.len() - MAX_NAMED_FLOWS)
                .1;
            for (size, _) in self.flows.values().filter(|it| it.0.estimate <= least) {
                self.rest = self.rest.plus(size.upper);
            }
            self.flows.retain(|_, it| it.0.estimate > least);
        }
    }

    fn size(&self, key: &NamedKey) -> Estimate {
        let (size, rest) = self.flows.get(key).copied().unwrap_or_default();
        Estimate {
            upper: size.upper.plus(self.rest.minus(rest)),
            ..size
        }
    }
}

impl<'a> Timeline<'a> {
    pub fn new(query: &'a Query) -> Self {
        Self {
            query,
            shift: 0,
            length_ns: None,
            steps: BTreeMap::new(),
            open: None,
        }
    }

    pub fn add(
        &mut self,
        snapshot: &Snapshot,
        selection: &Selection,
        args: &QueryArgs,
    ) -> Result<(), AddError> {
        let is_apart = |open: &Snapshot| {
            let [ours, theirs] = [&open.header, &snapshot.header];
            ours.identity.epoch != theirs.identity.epoch
                && !mostly_overlap(ours.start_ns..ours.end_ns, theirs.start_ns..theirs.end_ns)
        };
        if self.open.as_ref().is_some_and(is_apart) {
            self.close(selection, args)?;
        }
        Ok(snapshot.clone().merge_into(&mut self.open)?)
    }

    fn close(&mut self, selection: &Selection, args: &QueryArgs) -> Result<(), String> {
        let Some(snapshot) = self.open.take() else {
            return Ok(());
        };
        let (rows, threshold, header) = (Some(MAX_NAMED_FLOWS), None, &snapshot.header);
        let answer = self.query.ask(
            &snapshot,
            selection,
            &QueryArgs {
                rows,
                threshold,
                ..args.clone()
            },
        )?;
        if let Findings::Flows {
            rows,
            other: Some(other),
            ..
        } = answer.body.findings
        {
            let stretch = Stretch {
                start_ns: header.start_ns,
                end_ns: header.end_ns,
                rest: other.upper,
                whole: rows.iter().map(|row| row.size).fold(other, Estimate::plus),
                flows: rows
                    .into_iter()
                    .map(|row| (row.key, (row.size, other.upper)))
                    .collect(),
            };
            // Epochs' numbers would not do, since their length may have changed.
            let length_ns = *self.length_ns.get_or_insert(header.epoch_ns().unwrap_or(1));
            self.insert(
                ((header.start_ns / 2 + header.end_ns / 2) / length_ns) >> self.shift,
                stretch,
            );
        }
        while self.steps.len() > MAX_STEPS {
            self.shift += 1;
            for (number, stretch) in std::mem::take(&mut self.steps) {
                self.insert(number / 2, stretch);
            }
        }
        Ok(())
    }

    fn insert(&mut self, number: u64, stretch: Stretch) {
        match self.steps.get_mut(&number) {
            Some(earlier) => earlier.add(stretch),
            None => drop(self.steps.insert(number, stretch)),
        }
    }

    /// The steps in order. One that lies within another, as a late epoch in a roll-up, joins that.
    fn into_steps(self) -> Vec<Stretch> {
        let mut all = Vec::from_iter(self.steps.into_values());
        all.sort_by_key(|it| it.start_ns);
        let mut steps = Vec::<Stretch>::new();
        for next in all {
            match steps.last_mut() {
                Some(it) if mostly_overlap(it.start_ns..it.end_ns, next.start_ns..next.end_ns) => {
                    it.add(next)
                }
                _ => steps.push(next),
            }
        }
        steps
    }

    /// Gives an answer of `top` its timeline. `gaps` are the times that stores lack.
    pub fn finish(
        mut self,
        answer: &mut Answer,
        gaps: &[Range<u64>],
        selection: &Selection,
        args: &QueryArgs,
    ) -> Result<(), String> {
        self.close(selection, args)?;
        if let Findings::Flows { rows, .. } = &answer.body.findings {
            let mut end_ns = u64::MAX;
            let step = |it: &Stretch| {
                let gap_ns = it
                    .start_ns
                    .saturating_sub(std::mem::replace(&mut end_ns, it.end_ns));
                let rows = Vec::from_iter(rows.iter().map(|row| it.size(&row.key)));
                let missing = gaps
                    .iter()
                    .map(|gap| shared_length(gap, &(it.start_ns..it.end_ns)));
                Step {
                    time: Time::between(it.start_ns, it.end_ns).lacking(missing.sum()),
                    gap_seconds: gap_ns as f64 / 1e9,
                    other: it.whole.minus(rows.iter().copied().sum()),
                    rows,
                }
            };
            answer.timeline = Some(self.into_steps().iter().map(step).collect());
        }
        Ok(())
    }
}
