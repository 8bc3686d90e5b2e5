//! `top` and `flow`: the sizes of flows, under the monitor's key and filter or narrower ones.

use std::cmp::Reverse;

use ahash::HashMap;

use super::answer::{Body, Bounds, Findings, NamedKey, Row};
use super::{Measure, QueryArgs, units};
use crate::monitor::Selection;
use crate::packet::{Field, Filter, FlowKey, KeyMask, port_id};
use crate::sketch::Estimate;
use crate::sketch::skipper::widen;
use crate::snapshot::{FlowSummary, Header, Snapshot};

pub(super) struct Flows<'a> {
    header: &'a Header,
    summary: &'a FlowSummary,
    by: Measure,
    key: KeyMask,
    /// The monitor's filter and the query's together.
    filter: Filter,
}

impl<'a> Flows<'a> {
    pub fn new(snapshot: &'a Snapshot, selection: &Selection, by: Measure) -> Result<Self, String> {
        let scope = &snapshot.header.scope;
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
        if let Some(field) = filter.lost_field(&key, &scope.filter, &scope.key) {
            let (name, kept) = (field.name(), scope.key);
            let remedy = match field {
                Field::Version => "src or dst in its --key".to_owned(),
                Field::Vni if !scope.inner => "--inner".to_owned(),
                _ if kept.has(field) => format!("a longer prefix of {name} in its --key"),
                _ => format!("{name} in its --key"),
            };
            return Err(format!(
                "the monitor keeps only {kept}; this question needs {remedy}"
            ));
        }
        let summary = snapshot
            .elastic
            .as_ref()
            .ok_or("this question needs --sketch elastic")?;
        Ok(Self {
            header: &snapshot.header,
            summary,
            by,
            key,
            filter,
        })
    }

    pub fn top(&self, args: &QueryArgs) -> Body {
        let matching = self.allow_for_sampling(self.matching(), 1.0);
        let whole = match self.filter.matches_all() {
            true => Estimate::exact(self.by.of(self.header.counts.total)),
            false => matching,
        };
        let least = args
            .threshold
            .map_or(0, |threshold| threshold.out_of(whole.estimate));
        let mut flows = self.named();
        flows.retain(|(_, size)| size.estimate >= least);
        flows.sort_unstable_by_key(|&(key, size)| (Reverse((size.estimate, size.lower)), key));
        let enough_for_a_row = match flows.get(args.most_rows().saturating_sub(1)) {
            Some((_, last)) => last.lower.saturating_add(1),
            None => least.max(1),
        };
        flows.truncate(args.most_rows());

        let listed = flows
            .iter()
            .fold(Estimate::default(), |sum, flow| sum.plus(flow.1));
        let rivals = |size: Estimate| matching.estimate as f64 / size.estimate.max(1) as f64;
        let row = |(key, size): &(FlowKey, Estimate)| Row {
            key: NamedKey::new(key, &self.key, &self.header.ports),
            // As many flows as could be this large competed for the rows.
            size: self.allow_for_sampling(*size, rivals(*size) / flows.len() as f64),
        };
        let rows: Vec<Row> = flows.iter().map(row).collect();
        let surely_listed = rows
            .iter()
            .fold(0, |sum, row| row.size.lower.saturating_add(sum));
        let other = Estimate {
            estimate: whole.estimate.saturating_sub(listed.estimate),
            lower: whole
                .lower
                .saturating_sub(self.allow_for_sampling(listed, 1.0).upper),
            upper: whole.upper.saturating_sub(surely_listed),
        };
        self.body(rows, Some(other), self.note_on_unnamed(enough_for_a_row))
    }

    /// The one flow that the filter describes, or the sum of those that it matches.
    pub fn one(&self) -> Result<Body, String> {
        if self.filter.matches_all() {
            return Err("name the flow, as in --filter tcp,src=10.0.0.1,dport=443".to_owned());
        }
        let kept = self.header.scope.key;
        let (mask, key) = match self.filter.only_key(&kept) {
            // A filter that is finer than the key names less than the key would.
            Some(key) if !self.filter.splits(&kept) => (kept, key),
            _ => self.filter.as_key(),
        };
        let mut ports = self.header.ports.clone();
        ports.extend(
            self.filter
                .port_name()
                .map(|name| (port_id(name), name.to_owned())),
        );
        let size = self.matching();
        let locked = self.summary.hasher.is_none() && size.lower == 0 && size.upper > 0;
        let note = locked.then(|| "give the monitor's --seed for a tighter bound".to_owned());
        let row = Row {
            key: NamedKey::new(&key, &mask, &ports),
            size: self.allow_for_sampling(size, 1.0),
        };
        Ok(self.body(vec![row], None, note))
    }

    /// The sketch's rows that match the filter.
    fn matching_rows(&self) -> impl Iterator<Item = (FlowKey, Estimate)> {
        self.summary.rows.iter().filter_map(|row| {
            let key = self.header.scope.filter.restore(row.key);
            let size = row.weight.map(|traffic| self.by.of(traffic));
            self.filter.matches(&key).then_some((key, size))
        })
    }

    /// The size of all that matches the filter.
    fn matching(&self) -> Estimate {
        let scope = &self.header.scope;
        if self.filter == scope.filter {
            Estimate::exact(self.by.of(self.summary.total()))
        } else if let Some(key) = self.filter.only_key(&scope.key) {
            self.summary
                .estimate(&key)
                .map(|traffic| self.by.of(traffic))
        } else {
            self.as_group(
                self.matching_rows()
                    .fold(Estimate::default(), |sum, row| sum.plus(row.1)),
            )
        }
    }

    /// The matching flows that are known by name, under the query's key.
    fn named(&self) -> Vec<(FlowKey, Estimate)> {
        if self.key == self.header.scope.key {
            return self
                .matching_rows()
                .map(|(key, size)| (self.key.apply(key), size))
                .collect();
        }
        let mut groups: HashMap<FlowKey, Estimate> = HashMap::default();
        for (key, size) in self.matching_rows() {
            let sum = groups.entry(self.key.apply(key)).or_default();
            *sum = sum.plus(size);
        }
        groups
            .into_iter()
            .map(|(key, sum)| (key, self.as_group(sum)))
            .collect()
    }

    /// Any of the light part may belong to a group of flows.
    fn as_group(&self, named: Estimate) -> Estimate {
        let upper = named
            .lower
            .saturating_add(self.by.of(self.summary.light.total));
        Estimate {
            estimate: named.estimate.min(upper),
            lower: named.lower,
            upper,
        }
    }

    /// Says so if a flow of at least `size` could be missing from the rows.
    fn note_on_unnamed(&self, size: u64) -> Option<String> {
        if self.key == self.header.scope.key {
            let upper = self.by.of(self.summary.unnamed_at_most());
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
                let sampled = self.header.counts.is_sampled();
                let remedy = if sampled {
                    "a smaller --epsilon"
                } else {
                    "more --memory"
                };
                let most = units::amount(most, self.by);
                format!("flows of up to {most} may be missing; {remedy} would name more")
            })
        } else {
            let unnamed = self.by.of(self.summary.light.total);
            (unnamed > 0).then(|| {
                let (unnamed, key) = (units::amount(unnamed, self.by), self.key);
                format!(
                    "the estimates leave out up to {unnamed} in small flows that are not known by \
                     name; a monitor with --key {key} would count them"
                )
            })
        }
    }

    fn allow_for_sampling(&self, counted: Estimate, rivals: f64) -> Estimate {
        let counts = &self.header.counts;
        let largest_packet = match self.by {
            Measure::Packets => 1.0,
            Measure::Bytes => counts.longest_frame.max(1).into(),
        };
        let size = match counts.is_sampled() {
            true => widen(
                counted,
                counts.largest_weight.max(2) as f64 * largest_packet,
                rivals,
            ),
            false => counted,
        };
        size.map(|amount| amount.min(self.by.of(counts.total)))
    }

    fn body(&self, rows: Vec<Row>, other: Option<Estimate>, note: Option<String>) -> Body {
        let saturated = self.summary.is_saturated().then(|| {
            "a counter is saturated, so some bounds are loose; a shorter --epoch avoids that".into()
        });
        let idle_port = self.filter.port_name().filter(|_| self.matching().lower == 0).map(|name| {
            format!("no matching flow is known on a port named {name:?}; ports go by name, not number")
        });
        Body {
            bounds: if self.header.counts.is_sampled() {
                Bounds::Likely
            } else {
                Bounds::Certain
            },
            filter: self.filter.to_string(),
            findings: Findings::Flows {
                by: self.by,
                rows,
                other,
            },
            notes: note.into_iter().chain(saturated).chain(idle_port).collect(),
        }
    }
}
