//! The sizes of flows, under the monitor's key and filter or narrower ones.

mod addresses;
mod choice;
mod notes;
mod overflow;
mod support;

use std::hash::Hash;
use std::rc::Rc;

use ahash::HashMap;

use self::choice::best_sketch;
use super::error::QueryError;
use super::named_key::NamedKey;
use super::options::QueryArgs;
use super::recovery::{FastPart, Recovery};
use super::view::View;
use crate::monitor::Selection;
use crate::packet::FlowKey;
use crate::sketch::Estimate;
use crate::sketch::sample::{SampledSum, Sums};
use crate::sketch::skipper::widen_if_sampled;
use crate::snapshot::kinds::{FlowSizes, Kind, Outline, Sampled};
use crate::snapshot::{Counts, Header, Measure, Sketch, Snapshot};

pub(crate) use support::{NONE_STANDS_OUT, stands_out};

/// A sketch's named flows, a sample of the rest, or both.
pub(super) struct Flows<'a> {
    snapshot: &'a Snapshot,
    pub header: &'a Header,
    pub sketch: &'a Sketch,
    /// Absent if the sketch is only a sample.
    sizes: Option<&'a dyn FlowSizes>,
    /// Of the weight without a name that matches the filter, under the query's key.
    sample: Option<Sums<FlowKey>>,
    /// Whether bounds come from that sample.
    by_sample: bool,
    pub outline: Outline,
    /// The sketch's weight that was not counted under any flow's name.
    unnamed: u64,
    /// The packets that the sketch lacks.
    pub fast: Option<FastPart<'a>>,
    /// The weight of all that the sketch was given.
    given: Estimate,
    pub by: Measure,
    pub view: Rc<View>,
}

/// How flows are sized.
#[derive(Clone, Copy)]
pub(super) struct Sizing {
    pub by: Measure,
    pub recovery: Recovery,
}

impl Sizing {
    pub fn of(args: &QueryArgs) -> Self {
        Self {
            by: args.by,
            recovery: args.recovery,
        }
    }

    /// With the default way of recovery.
    pub fn by(by: Measure) -> Self {
        Self {
            by,
            recovery: Recovery::default(),
        }
    }
}

/// What a question's rows are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Rows {
    /// The query's keys.
    Keys,
    /// Sums of whatever matches, whichever key the query has.
    Sums,
}

/// Widens bounds on what was sampled in steps of `step` to a 99% interval within `total`.
pub(super) fn allow_for_sampling(
    counted: Estimate,
    step: u64,
    rivals: f64,
    total: u64,
) -> Estimate {
    widen_if_sampled(counted, step, rivals).map(|amount| amount.min(total))
}

impl<'a> Flows<'a> {
    pub fn new(
        snapshot: &'a Snapshot,
        selection: &Selection,
        sizing: Sizing,
        rows: Rows,
    ) -> Result<Self, QueryError> {
        let view = View::new(snapshot, None, selection)?;
        Self::among(snapshot, |_| true, view.into(), sizing, rows)
    }

    /// By the best of the sketches whose kind is `allowed`.
    pub fn among(
        snapshot: &'a Snapshot,
        allowed: impl Fn(&Kind) -> bool,
        view: Rc<View>,
        Sizing { by, recovery }: Sizing,
        rows: Rows,
    ) -> Result<Self, QueryError> {
        let header = &snapshot.header;
        let of_groups = !view.has_monitors_key || rows == Rows::Sums;
        let (sketch, sampled) = best_sketch(snapshot, allowed, by, of_groups)?;
        let sizes = sketch.contents.flows();
        let outline = match sizes {
            Some(sizes) => sizes.outline(by, &header.counts),
            None => Outline {
                total: sampled.as_ref().map_or(0, |it| it.offered),
                step: if sketch.kind.counts_once() {
                    1
                } else {
                    header.counts.step(by)
                },
                certain: true,
                ..Outline::default()
            },
        };
        if outline.locked && outline.undecoded > 0 {
            return Err(QueryError::NeedsSeed(sketch.kind.name));
        }
        let named = sizes.into_iter().flat_map(|it| it.named(by));
        let mut flows = Self {
            snapshot,
            header,
            sketch,
            sizes,
            sample: None,
            by_sample: sampled.is_some() && (of_groups || sizes.is_none()),
            outline,
            unnamed: named.fold(outline.total, |rest, row| rest.saturating_sub(row.1.lower)),
            fast: FastPart::new(snapshot, &*sketch.contents, outline.total, by, recovery),
            given: Estimate::exact(outline.total),
            by,
            view,
        };
        if let Some(Sampled { sums, .. }) = sampled {
            if sketch.kind.counts_once() {
                // Answers then depend on the packets alone, and not on how often each was seen.
                (flows.given, flows.unnamed) = (sums.estimate(|_| true), u64::MAX);
            }
            flows.sample = Some(sums.grouped(|flow| flows.view.group(flow)));
        }
        Ok(flows)
    }

    /// Whether all bounds are certain.
    pub fn is_certain(&self) -> bool {
        self.outline.certain && !self.is_sampled()
    }

    /// Whether bounds rest on chance, by sampling in front of the sketch or by its being a sample.
    pub fn is_sampled(&self) -> bool {
        self.outline.step > 1
            || (self.by_sample && self.sample.as_ref().is_some_and(|it| !it.is_exact()))
    }

    /// Whether there may be flows that neither have a name nor are known to be in a sample.
    pub fn leaves_out_small_flows(&self) -> bool {
        self.outline.unnamed_at_most > 0 && !self.by_sample
    }

    /// The totals, as the sketch would give them.
    pub fn counts(&self) -> Counts {
        self.snapshot.counts_by(self.sketch)
    }

    pub fn has_monitors_key(&self) -> bool {
        self.view.has_monitors_key
    }

    /// Whether the question is about the very flows that the monitor counted.
    pub fn is_whole(&self) -> bool {
        self.has_monitors_key() && self.view.takes_all()
    }

    /// The sketch's rows that match the filter, under the query's key.
    fn matching_rows(&self) -> impl Iterator<Item = (FlowKey, Estimate)> {
        (self.sizes.into_iter().flat_map(|it| it.named(self.by)))
            .filter_map(|(key, size)| Some((self.view.group(key)?, size)))
    }

    fn matching_on_normal_path(&self) -> Estimate {
        match (self.sizes, self.view.only_key()) {
            (Some(sizes), Some(key)) => sizes.sizer(self.by)(&key),
            _ => {
                let sampled = self
                    .sample
                    .as_ref()
                    .map(|it| it.total().interval(it.unseen, 1.0));
                let size = self.as_group(self.matching_rows().map(|row| row.1).sum(), sampled);
                self.sum_by_addresses(size)
            }
        }
    }

    /// What shares are of: all traffic, or all that matches the filter if there is one.
    pub fn whole(&self) -> Estimate {
        match self.view.filter.matches_all() {
            true if self.sketch.kind.counts_once() => self
                .given()
                .plus(Estimate::exact(self.by.of(self.counts().unkeyed)))
                .minus(Estimate::exact(self.by.of(self.header.tenants.repeated))),
            true => self.header.counts.whole(self.by),
            false => self.allow_for_sampling(self.matching(), 1.0),
        }
    }

    pub fn known_on_normal_path(&self, chosen: usize) -> Vec<(FlowKey, Estimate)> {
        if self.has_monitors_key() && !self.by_sample {
            return self.matching_rows().collect();
        }
        let mut groups = self.groups_on_normal_path(|key| [key], chosen);
        self.sharpen_by_addresses(&mut groups, chosen);
        groups.into_iter().collect()
    }

    fn groups_on_normal_path<G: Eq + Hash, I: IntoIterator<Item = G>>(
        &self,
        groups: impl Fn(FlowKey) -> I,
        chosen: usize,
    ) -> HashMap<G, Estimate> {
        let mut parts: HashMap<G, (Estimate, SampledSum)> = HashMap::default();
        for (key, size) in self.matching_rows() {
            for group in groups(key) {
                let (named, _) = parts.entry(group).or_default();
                *named = named.plus(size);
            }
        }
        for &(key, sum) in self.sample.iter().flat_map(|it| &it.rows) {
            for group in groups(key) {
                let (_, sampled) = parts.entry(group).or_default();
                *sampled = sampled.plus(sum);
            }
        }
        let interval = self.sample.as_ref().map(|it| it.intervals_for(chosen));
        let size = |(named, sampled)| self.as_group(named, interval.as_ref().map(|of| of(sampled)));
        parts
            .into_iter()
            .map(|(group, parts)| (group, size(parts)))
            .collect()
    }

    fn unknown_on_normal_path(&self) -> impl Fn(&FlowKey) -> Estimate {
        let sizer = self
            .sizes
            .filter(|_| self.has_monitors_key())
            .map(|it| it.sizer(self.by));
        let group = self.unknown_group();
        move |key| sizer.as_ref().map_or(group, |sizer| sizer(key))
    }

    fn unknown_group(&self) -> Estimate {
        let sampled = self
            .sample
            .as_ref()
            .map(|it| SampledSum::default().interval(it.unseen, 1.0));
        self.as_group(Estimate::default(), sampled)
    }

    /// What the sketch's shared counter for a flow holds, if it has such.
    pub fn shared(&self, key: &FlowKey) -> u64 {
        self.sizes.map_or(0, |it| it.shared(key, self.by))
    }

    /// Any of the unnamed weight may belong to a group of flows, unless a sample says how much does.
    fn as_group(&self, named: Estimate, sampled: Option<Estimate>) -> Estimate {
        let rest = match sampled {
            Some(sampled) if self.by_sample || sampled.lower == sampled.upper => sampled,
            _ => Estimate {
                estimate: sampled.map_or(named.estimate - named.lower, |it| it.estimate),
                lower: 0,
                upper: self.unnamed,
            },
        };
        rest.map(|rest| named.lower.saturating_add(rest.min(self.unnamed)))
    }

    pub fn allow_for_sampling(&self, counted: Estimate, rivals: f64) -> Estimate {
        let total = match self.sketch.kind.counts_once() {
            true => u64::MAX,
            false => self.header.counts.whole(self.by).upper,
        };
        allow_for_sampling(counted, self.outline.step, rivals, total)
    }

    pub fn name(&self, key: &FlowKey) -> NamedKey {
        self.view.name(key)
    }
}
