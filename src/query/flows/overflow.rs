//! The sizes of flows on both paths. Without a fast path, they are those of the normal path.

use std::hash::Hash;

use ahash::HashMap;

use super::Flows;
use crate::packet::FlowKey;
use crate::query::recovery::FastPart;
use crate::sketch::{Estimate, Measures};

/// What the flows of a group that are in the fast path's table have.
#[derive(Clone, Copy, Default)]
struct InTable {
    certain: u64,
    fast: u64,
    normal: u64,
}

impl InTable {
    fn plus(self, other: Self) -> Self {
        Self {
            certain: self.certain.plus(other.certain),
            fast: self.fast.plus(other.fast),
            normal: self.normal.plus(other.normal),
        }
    }
}

impl Flows<'_> {
    /// The weight that was not counted under any flow's name.
    pub fn unnamed(&self) -> u64 {
        self.unnamed
            .plus(self.fast.as_ref().map_or(0, FastPart::unnamed))
    }

    /// The weight of all that matches the monitor's filter.
    pub(super) fn given(&self) -> Estimate {
        let more = self.fast.as_ref().map_or(0, |it| it.total().plus(it.lost));
        self.given.plus(Estimate::exact(more))
    }

    /// The size of all that matches the filter.
    pub fn matching(&self) -> Estimate {
        if self.view.takes_all() {
            return self.given();
        }
        let normal = self.matching_on_normal_path();
        match (&self.fast, self.view.only_key()) {
            (None, _) => normal,
            (Some(fast), Some(key)) => fast.size(&key, normal),
            (Some(fast), None) => {
                let (rows, join) = self.table(fast);
                join(
                    normal,
                    rows.into_iter()
                        .map(|row| row.1)
                        .fold(InTable::default(), InTable::plus),
                )
            }
        }
    }

    /// The matching flows that are known by name or from the sample, under the query's key. Bounds
    /// allow for `chosen` of them being picked for their size.
    pub fn known(&self, chosen: usize) -> Vec<(FlowKey, Estimate)> {
        let fast = match &self.fast {
            None => return self.known_on_normal_path(chosen),
            Some(_) if !self.has_monitors_key() => {
                return self.groups(|key| [key], chosen).into_iter().collect();
            }
            Some(fast) => fast,
        };
        let mut sizes: HashMap<_, _> = self.known_on_normal_path(chosen).into_iter().collect();
        let unknown = self.unknown_on_normal_path();
        for (key, _) in fast.rows().filter(|row| self.view.matched(row.0).is_some()) {
            sizes.entry(key).or_insert_with(|| unknown(&key));
        }
        (sizes
            .into_iter()
            .map(|(key, normal)| (key, fast.size(&key, normal))))
        .collect()
    }

    /// As [`Self::known`], but each flow adds to all of the `groups` of its key.
    pub fn groups<G: Eq + Hash, I: IntoIterator<Item = G>>(
        &self,
        groups: impl Fn(FlowKey) -> I,
        chosen: usize,
    ) -> HashMap<G, Estimate> {
        let normal = self.groups_on_normal_path(&groups, chosen);
        let Some(fast) = &self.fast else {
            return normal;
        };
        let mut parts: HashMap<_, _> = (normal
            .into_iter()
            .map(|(group, size)| (group, (size, InTable::default()))))
        .collect();
        let ((rows, join), unknown) = (self.table(fast), self.unknown_group());
        for (key, row) in rows {
            for group in groups(key) {
                let (_, sum) = parts.entry(group).or_insert((unknown, InTable::default()));
                *sum = sum.plus(row);
            }
        }
        (parts
            .into_iter()
            .map(|(group, (normal, sum))| (group, join(normal, sum))))
        .collect()
    }

    /// Gives the size of a flow that [`Self::known`] leaves out.
    pub fn unknown_sizer(&self) -> impl Fn(&FlowKey) -> Estimate {
        let normal = self.unknown_on_normal_path();
        let upper = self.fast.as_ref().map_or(0, FastPart::unnamed);
        move |key| match &self.fast {
            Some(fast) if self.has_monitors_key() => fast.size(key, normal(key)),
            _ => normal(key).plus(Estimate {
                upper,
                ..Estimate::default()
            }),
        }
    }

    /// The table's matching flows, and what gives a group's size from its two parts. The fast path's
    /// other flows may all be in the group, and are taken to be spread like the normal path's.
    fn table(
        &self,
        fast: &FastPart<'_>,
    ) -> (
        Vec<(FlowKey, InTable)>,
        impl Fn(Estimate, InTable) -> Estimate + use<>,
    ) {
        let sizer = self.sizes.map(|it| it.sizer(self.by));
        let row = |(key, bounds): (FlowKey, Estimate)| {
            let normal = sizer
                .as_ref()
                .map_or(fast.normal_beside(bounds.lower), |it| it(&key).estimate);
            let row = InTable {
                certain: fast.certain(bounds),
                fast: fast.guess(&key, normal),
                normal,
            };
            (key, row)
        };
        let rows: Vec<_> = fast.rows().map(row).collect();
        let all = rows
            .iter()
            .map(|row| row.1)
            .fold(InTable::default(), InTable::plus);
        let (others, unnamed) = (fast.normal.minus(all.normal), fast.unnamed());
        let rate = match fast.shares_out_the_rest() && others > 0 {
            true => fast.total().minus(all.fast) as f64 / others as f64,
            false => 0.0,
        };
        let join = move |normal: Estimate, table: InTable| {
            let rest = (rate * normal.estimate.minus(table.normal) as f64) as u64;
            let upper = table.certain.plus(unnamed);
            normal.plus(Estimate {
                estimate: table.fast.plus(rest).min(upper),
                lower: table.certain,
                upper,
            })
        };
        (
            rows.into_iter()
                .filter_map(|(key, row)| Some((self.view.group(key)?, row)))
                .collect(),
            join,
        )
    }
}
