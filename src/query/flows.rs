//! The sizes of flows, under the monitor's key and filter or narrower ones.

use std::hash::Hash;

use ahash::HashMap;

use super::answer::{Body, Counted, Findings, NamedKey};
use super::{Measure, units};
use crate::monitor::Selection;
use crate::packet::{Field, Filter, FlowKey, KeyMask};
use crate::sketch::Estimate;
use crate::sketch::sample::{SampledSum, Sums};
use crate::sketch::skipper::widen;
use crate::snapshot::kinds::{ELASTIC, FlowSizes, Kind, Outline, PRIORITY, Sampled};
use crate::snapshot::{Counts, Header, Scope, Sketch, Snapshot};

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
    /// The weight that was not counted under any flow's name.
    pub unnamed: u64,
    /// The weight of all that the sketch was given.
    given: Estimate,
    pub by: Measure,
    pub key: KeyMask,
    /// The monitor's filter and the query's together.
    pub filter: Filter,
}

/// What a question's rows are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Rows {
    /// The query's keys.
    Keys,
    /// Sums of whatever matches, whichever key the query has.
    Sums,
}

pub(super) fn both_filters(scope: &Scope, selection: &Selection) -> Result<Filter, String> {
    let both = scope
        .filter
        .and(&selection.filter.clone().unwrap_or_default());
    both.map_err(|error| {
        format!(
            "{error}, as the monitor counts only --filter {}",
            scope.filter
        )
    })
}

/// The key and filter of a question, if a monitor of this scope has kept the fields for them.
pub(super) fn narrow(scope: &Scope, selection: &Selection) -> Result<(KeyMask, Filter), String> {
    let (key, filter) = (
        selection.key.unwrap_or(scope.key),
        both_filters(scope, selection)?,
    );
    let Some(field) = filter.lost_field(&key, &scope.filter, &scope.key) else {
        return Ok((key, filter));
    };
    let (name, kept) = (field.name(), scope.key);
    let remedy = match field {
        Field::Version => "src or dst in its --key".to_owned(),
        Field::Vni if !scope.inner => "--inner".to_owned(),
        _ if kept.has(field) => format!("a longer prefix of {name} in its --key"),
        _ => format!("{name} in its --key"),
    };
    Err(format!(
        "the monitor keeps only {kept}; this question needs {remedy}"
    ))
}

/// Widens bounds on what was sampled in steps of `step` to a 99% interval within `total`.
pub(super) fn allow_for_sampling(
    counted: Estimate,
    step: u64,
    rivals: f64,
    total: u64,
) -> Estimate {
    let size = if step > 1 {
        widen(counted, step as f64, rivals)
    } else {
        counted
    };
    size.map(|amount| amount.min(total))
}

impl<'a> Flows<'a> {
    pub fn new(
        snapshot: &'a Snapshot,
        selection: &Selection,
        by: Measure,
        rows: Rows,
    ) -> Result<Self, String> {
        Self::among(snapshot, |_| true, selection, by, rows)
    }

    /// By the best of the sketches whose kind is `allowed`.
    pub fn among(
        snapshot: &'a Snapshot,
        allowed: impl Fn(&Kind) -> bool,
        selection: &Selection,
        by: Measure,
        rows: Rows,
    ) -> Result<Self, String> {
        let (header, scope) = (&snapshot.header, &snapshot.header.scope);
        let (key, filter) = narrow(scope, selection)?;
        let of_groups = key != scope.key || rows == Rows::Sums;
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
            given: Estimate::exact(outline.total),
            by,
            key,
            filter,
        };
        if let Some(Sampled { sums, .. }) = sampled {
            if sketch.kind.counts_once() {
                // Answers then depend on the packets alone, and not on how often each was seen.
                (flows.given, flows.unnamed) = (sums.estimate(|_| true), u64::MAX);
            }
            flows.sample = Some(sums.grouped(|flow| Some(key.apply(flows.matched(flow)?))));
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
        self.key == self.header.scope.key
    }

    /// Whether the question is about the very flows that the monitor counted.
    pub fn is_whole(&self) -> bool {
        self.has_monitors_key() && self.filter == self.header.scope.filter
    }

    /// A monitor's key with what its filter fixed put back, if it matches the query's filter.
    fn matched(&self, key: FlowKey) -> Option<FlowKey> {
        Some(self.header.scope.filter.restore(key)).filter(|key| self.filter.matches(key))
    }

    /// The sketch's rows that match the filter.
    fn matching_rows(&self) -> impl Iterator<Item = (FlowKey, Estimate)> {
        (self.sizes.into_iter().flat_map(|it| it.named(self.by)))
            .filter_map(|(key, size)| Some((self.matched(key)?, size)))
    }

    /// The size of all that matches the filter.
    pub fn matching(&self) -> Estimate {
        let scope = &self.header.scope;
        if self.filter == scope.filter {
            return self.given;
        }
        match (self.sizes, self.filter.only_key(&scope.key)) {
            (Some(sizes), Some(key)) => sizes.sizer(self.by)(&key),
            _ => {
                let sampled = self
                    .sample
                    .as_ref()
                    .map(|it| it.total().interval(it.unseen, 1.0));
                self.as_group(self.matching_rows().map(|row| row.1).sum(), sampled)
            }
        }
    }

    /// What shares are of: all traffic, or all that matches the filter if there is one.
    pub fn whole(&self) -> Estimate {
        match self.filter.matches_all() {
            true if self.sketch.kind.counts_once() => self
                .given
                .plus(Estimate::exact(self.by.of(self.counts().unkeyed))),
            true => Estimate::exact(self.by.of(self.header.counts.total)),
            false => self.allow_for_sampling(self.matching(), 1.0),
        }
    }

    /// The matching flows that are known by name or from the sample, under the query's key. Bounds
    /// allow for `chosen` of them being picked for their size.
    pub fn known(&self, chosen: usize) -> Vec<(FlowKey, Estimate)> {
        if self.has_monitors_key() && !self.by_sample {
            return self
                .matching_rows()
                .map(|(key, size)| (self.key.apply(key), size))
                .collect();
        }
        self.groups(|key| [key], chosen).into_iter().collect()
    }

    /// As [`Self::known`], but each flow adds to all of the `groups` of its key.
    pub fn groups<G: Eq + Hash, I: IntoIterator<Item = G>>(
        &self,
        groups: impl Fn(FlowKey) -> I,
        chosen: usize,
    ) -> HashMap<G, Estimate> {
        let mut parts: HashMap<G, (Estimate, SampledSum)> = HashMap::default();
        for (key, size) in self.matching_rows() {
            for group in groups(self.key.apply(key)) {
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

    /// Gives the size of a flow that [`Self::known`] leaves out.
    pub fn unknown_sizer(&self) -> impl Fn(&FlowKey) -> Estimate {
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

    /// Says so if a flow of at least `size` could be missing from the rows.
    pub fn note_on_unnamed(&self, size: u64) -> Option<String> {
        if self.has_monitors_key() || self.by_sample {
            let upper = if self.by_sample {
                self.unknown_group().upper
            } else {
                self.outline.unnamed_at_most
            };
            let most = self
                .allow_for_sampling(
                    Estimate {
                        upper,
                        ..Estimate::default()
                    },
                    1.0,
                )
                .upper;
            (most >= size).then(|| {
                let remedy = match self.outline.step > upper / 4 && self.outline.step > 1 {
                    true if self.header.options.contains("--budget") => "a larger --budget",
                    true => "a smaller --epsilon",
                    false => "more --memory",
                };
                let most = units::amount(most, self.by);
                format!("flows of up to {most} may be missing; {remedy} would name more")
            })
        } else {
            (self.outline.unnamed_at_most > 0).then(|| {
                let (unnamed, key) = (units::amount(self.unnamed, self.by), self.key);
                format!(
                    "the estimates leave out up to {unnamed} in small flows that are not known by \
                     name; a monitor with --sketch elastic,priority or --key {key} would count them"
                )
            })
        }
    }

    pub fn allow_for_sampling(&self, counted: Estimate, rivals: f64) -> Estimate {
        let total = match self.sketch.kind.counts_once() {
            true => u64::MAX,
            false => self.by.of(self.header.counts.total),
        };
        allow_for_sampling(counted, self.outline.step, rivals, total)
    }

    pub fn name(&self, key: &FlowKey) -> NamedKey {
        NamedKey::new(key, &self.key, &self.header.ports)
    }

    pub fn counted(&self) -> Counted {
        let shed = self.sketch.kind == ELASTIC && self.header.counts.shed_packets > 0;
        Counted::new(self.outline.step > 1, shed)
    }

    /// How a sketch that counts each packet once differs from the totals.
    pub fn notes_on_copies(&self) -> impl Iterator<Item = String> + use<> {
        let counts_once = self.sketch.kind.counts_once() && self.outline.total > 0;
        let copies = self.outline.total.saturating_sub(self.given.estimate);
        let copies = (counts_once && self.given.upper < self.outline.total - self.outline.total / 100).then(|| {
            let (share, by) = (units::share(copies, self.outline.total), self.by.name());
            format!("about {share} of the {by} were seen more than once, or look just like others, and count once")
        });
        let plain = (counts_once && self.by == Measure::Bytes)
            .then(|| "bytes are as on plain Ethernet, without tags or labels".to_owned());
        copies.into_iter().chain(plain)
    }

    pub fn body(&self, findings: Findings, note: Option<String>) -> Body {
        let saturated = self.outline.saturated.then(|| {
            "a counter is saturated, so some bounds are loose; a shorter --epoch avoids that".into()
        });
        let idle_port = self.filter.port_name().filter(|_| self.matching().lower == 0).map(|name| {
            format!("no matching flow is known on a port named {name:?}; ports go by name, not number")
        });
        Body {
            sketch: self.sketch.kind.name,
            counted: self.counted(),
            bounds: self.is_certain().into(),
            filter: self.filter.to_string(),
            findings,
            notes: note
                .into_iter()
                .chain(saturated)
                .chain(idle_port)
                .chain(self.notes_on_copies())
                .collect(),
        }
    }
}

/// The first sketch that knows the sizes of flows, with its sample. For groups of flows, a sample
/// comes before a sketch that has none and leaves out small flows.
fn best_sketch(
    snapshot: &Snapshot,
    allowed: impl Fn(&Kind) -> bool,
    by: Measure,
    of_groups: bool,
) -> Result<(&Sketch, Option<Sampled>), String> {
    let (counts, mut without_sample) = (&snapshot.header.counts, None);
    let behind_elastic = snapshot.sketch(PRIORITY).filter(|_| allowed(PRIORITY));
    for sketch in snapshot.best_first() {
        let sample = match behind_elastic {
            Some(sample) if sketch.kind == ELASTIC => sample,
            _ if allowed(sketch.kind) => sketch,
            _ => continue,
        };
        match (sample.contents.sampled(by, counts), sketch.contents.flows()) {
            (Some(sampled), _) => return Ok((sketch, Some(sampled))),
            (None, Some(sizes)) if without_sample.is_none() => {
                without_sample = Some(sketch);
                if !of_groups || sizes.outline(by, counts).unnamed_at_most == 0 {
                    break;
                }
            }
            _ => {}
        }
    }
    Ok((
        without_sample.ok_or("this question needs --sketch elastic")?,
        None,
    ))
}
