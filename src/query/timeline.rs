//! `top --timeline`: the largest flows, step by step, in one pass and bounded memory.

use std::collections::BTreeMap;

use super::answer::{Answer, Findings, Step, Time};
use super::named_key::NamedKey;
use super::{Query, QueryArgs};
use crate::monitor::Selection;
use crate::sketch::{Estimate, Measures};
use crate::snapshot::{AddError, Snapshot};

/// Beyond this, neighbours are joined.
const MAX_STEPS: usize = 240;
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
        let epoch = snapshot.header.identity.epoch;
        if self
            .open
            .as_ref()
            .is_some_and(|it| it.header.identity.epoch != epoch)
        {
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

    /// Gives an answer of `top` its timeline.
    pub fn finish(
        mut self,
        answer: &mut Answer,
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
                Step {
                    time: Time::between(it.start_ns, it.end_ns),
                    gap_seconds: gap_ns as f64 / 1e9,
                    other: it.whole.minus(rows.iter().copied().sum()),
                    rows,
                }
            };
            answer.timeline = Some(self.steps.values().map(step).collect());
        }
        Ok(())
    }
}
