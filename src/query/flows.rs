//! The sizes of flows, under the monitor's key and filter or narrower ones.

use ahash::HashMap;

use super::answer::{Body, Counted, Findings, NamedKey};
use super::{Measure, units};
use crate::monitor::Selection;
use crate::packet::{Field, Filter, FlowKey, KeyMask};
use crate::sketch::Estimate;
use crate::sketch::skipper::widen;
use crate::snapshot::kinds::{ELASTIC, FlowSizes, Kind, Outline};
use crate::snapshot::{Header, Scope, Sketch, Snapshot};

pub(super) struct Flows<'a> {
    pub header: &'a Header,
    pub sketch: &'a Sketch,
    pub sizes: &'a dyn FlowSizes,
    pub outline: Outline,
    /// The weight that was not counted under any flow's name.
    pub unnamed: u64,
    pub by: Measure,
    pub key: KeyMask,
    /// The monitor's filter and the query's together.
    pub filter: Filter,
}

/// The key and filter of a question, if a monitor of this scope has kept the fields for them.
pub(super) fn narrow(scope: &Scope, selection: &Selection) -> Result<(KeyMask, Filter), String> {
    let key = selection.key.unwrap_or(scope.key);
    let filter = scope
        .filter
        .and(&selection.filter.clone().unwrap_or_default());
    let filter = filter.map_err(|error| {
        format!(
            "{error}, as the monitor counts only --filter {}",
            scope.filter
        )
    })?;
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
    pub fn new(snapshot: &'a Snapshot, selection: &Selection, by: Measure) -> Result<Self, String> {
        Self::among(snapshot, |_| true, selection, by)
    }

    /// By the best of the sketches whose kind is `allowed`.
    pub fn among(
        snapshot: &'a Snapshot,
        allowed: impl Fn(&Kind) -> bool,
        selection: &Selection,
        by: Measure,
    ) -> Result<Self, String> {
        let header = &snapshot.header;
        let (key, filter) = narrow(&header.scope, selection)?;
        let best = snapshot
            .flow_sizes()
            .find(|(sketch, _)| allowed(sketch.kind));
        let (sketch, sizes) = best.ok_or("this question needs --sketch elastic")?;
        let outline = sizes.outline(by, &header.counts);
        let unnamed =
            (sizes.named(by)).fold(outline.total, |rest, row| rest.saturating_sub(row.1.lower));
        Ok(Self {
            header,
            sketch,
            sizes,
            outline,
            unnamed,
            by,
            key,
            filter,
        })
    }

    pub fn has_monitors_key(&self) -> bool {
        self.key == self.header.scope.key
    }

    /// Whether the question is about the very flows that the monitor counted.
    pub fn is_whole(&self) -> bool {
        self.has_monitors_key() && self.filter == self.header.scope.filter
    }

    /// A monitor's key with what its filter fixed put back, if it matches the query's filter.
    pub fn matched(&self, key: FlowKey) -> Option<FlowKey> {
        Some(self.header.scope.filter.restore(key)).filter(|key| self.filter.matches(key))
    }

    /// The sketch's rows that match the filter.
    fn matching_rows(&self) -> impl Iterator<Item = (FlowKey, Estimate)> {
        (self.sizes.named(self.by)).filter_map(|(key, size)| Some((self.matched(key)?, size)))
    }

    /// The size of all that matches the filter.
    pub fn matching(&self) -> Estimate {
        let scope = &self.header.scope;
        if self.filter == scope.filter {
            Estimate::exact(self.outline.total)
        } else if let Some(key) = self.filter.only_key(&scope.key) {
            self.sizes.sizer(self.by)(&key)
        } else {
            self.as_group(self.matching_rows().map(|row| row.1).sum())
        }
    }

    /// What shares are of: all traffic, or all that matches the filter if there is one.
    pub fn whole(&self) -> Estimate {
        match self.filter.matches_all() {
            true => Estimate::exact(self.by.of(self.header.counts.total)),
            false => self.allow_for_sampling(self.matching(), 1.0),
        }
    }

    /// The matching flows that are known by name, under the query's key.
    pub fn named(&self) -> Vec<(FlowKey, Estimate)> {
        let rows = (self.matching_rows()).map(|(key, size)| (self.key.apply(key), size));
        if self.has_monitors_key() {
            return rows.collect();
        }
        let mut groups: HashMap<FlowKey, Estimate> = HashMap::default();
        for (key, size) in rows {
            let sum = groups.entry(key).or_default();
            *sum = sum.plus(size);
        }
        (groups
            .into_iter()
            .map(|(key, sum)| (key, self.as_group(sum))))
        .collect()
    }

    /// Gives the size of a flow that [`Self::named`] leaves out.
    pub fn unnamed_sizer(&self) -> impl Fn(&FlowKey) -> Estimate {
        let sizer = self.sizes.sizer(self.by);
        move |key| match self.has_monitors_key() {
            true => sizer(key),
            false => self.as_group(Estimate::default()),
        }
    }

    /// Any of the unnamed weight may belong to a group of flows.
    pub fn as_group(&self, named: Estimate) -> Estimate {
        let upper = named.lower.saturating_add(self.unnamed);
        Estimate {
            estimate: named.estimate.min(upper),
            lower: named.lower,
            upper,
        }
    }

    /// Says so if a flow of at least `size` could be missing from the rows.
    pub fn note_on_unnamed(&self, size: u64) -> Option<String> {
        if self.has_monitors_key() {
            let upper = self.outline.unnamed_at_most;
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
                     name; a monitor with --key {key} would count them"
                )
            })
        }
    }

    pub fn allow_for_sampling(&self, counted: Estimate, rivals: f64) -> Estimate {
        let total = self.by.of(self.header.counts.total);
        allow_for_sampling(counted, self.outline.step, rivals, total)
    }

    pub fn name(&self, key: &FlowKey) -> NamedKey {
        NamedKey::new(key, &self.key, &self.header.ports)
    }

    pub fn counted(&self) -> Counted {
        let shed = self.sketch.kind == ELASTIC && self.header.counts.shed_packets > 0;
        Counted::new(self.outline.step > 1, shed)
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
            bounds: (self.outline.certain && self.outline.step == 1).into(),
            filter: self.filter.to_string(),
            findings,
            notes: note.into_iter().chain(saturated).chain(idle_port).collect(),
        }
    }
}
