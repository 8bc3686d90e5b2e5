//! Recovery: answers for all packets, from the normal path's sketch and what the fast path held.
//!
//! Bounds are the sum of both paths' bounds, whichever packets overflowed. A way of recovery decides
//! the estimate, and widens them only if that lies outside.

pub(super) mod census;
#[cfg(feature = "cli")]
mod sensing;
#[cfg(all(test, feature = "cli"))]
mod tests;

use std::any::Any;

use ahash::HashMap;
use clap::ValueEnum;
use serde::Serialize;

use crate::packet::FlowKey;
use crate::sketch::linear::Counters;
use crate::sketch::{Estimate, Measures, Traffic};
use crate::snapshot::kinds::{Arrays, Section};
use crate::snapshot::{FlowOverflow, Measure, Snapshot};

/// A shared counter that holds this many deviations more than the normal path suggests is taken to
/// hold another flow.
const SUSPICIOUS: f64 = 2.5;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Recovery {
    /// Leave the fast path out
    None,
    /// Add the lower bounds of its table
    Lower,
    /// Add the upper bounds of its table
    Upper,
    /// Solve SketchVisor's compressive-sensing problem
    Sensing,
    /// Weigh what each path says of a flow
    #[default]
    Blend,
}

/// The packets that a sketch lacks, by one measure.
pub(super) struct FastPart<'a> {
    pub overflow: &'a FlowOverflow,
    pub how: Recovery,
    by: Measure,
    /// The weight that went to a daemon, and is in no sketch.
    pub lost: u64,
    /// The weight that the sketch has.
    pub normal: u64,
    /// What a shared counter typically holds, and the variance of that.
    noise: (f64, f64),
    largest_packet: f64,
    /// The sizes that compressive sensing takes the flows of either path to have on the fast one.
    sensed: HashMap<FlowKey, u64>,
    /// The sketch with the fast path put back in, if it is only counters and the way is the paper's.
    pub whole: Option<Arrays>,
}

impl<'a> FastPart<'a> {
    /// `normal` is the weight that `section` has. `None` if nothing overflowed.
    pub fn new(
        snapshot: &'a Snapshot,
        section: &dyn Section,
        normal: u64,
        by: Measure,
        how: Recovery,
    ) -> Option<Self> {
        let (overflow, counts) = (snapshot.overflowed()?, &snapshot.header.counts);
        let mut counters: Vec<u64> = overflow.residue.iter().map(|&it| by.of(it)).collect();
        counters.sort_unstable();
        let at = |percent: usize| {
            counters
                .get(counters.len() * percent / 100)
                .map_or(0.0, |&it| it as f64)
        };
        let mut part = Self {
            overflow,
            how,
            by,
            lost: counts.paths.map_or(0, |it| by.of(it.lost)),
            normal,
            noise: (at(50), (at(84) - at(50)).powi(2)),
            largest_packet: by.of(Traffic::frame(counts.longest_frame)) as f64,
            sensed: HashMap::default(),
            whole: None,
        };
        if matches!(how, Recovery::Lower | Recovery::Upper | Recovery::Sensing) {
            part.rebuild(section);
        }
        Some(part)
    }

    fn rebuild(&mut self, section: &dyn Section) {
        let arrays: Option<&Arrays> = (section as &dyn Any).downcast_ref();
        let mut keys: Vec<FlowKey> = self.rows().map(|row| row.0).collect();
        if let Some(flows) = section.flows().filter(|_| self.how == Recovery::Sensing) {
            keys.extend(flows.named(self.by).map(|row| row.0));
            keys.sort_unstable();
            keys.dedup();
        }
        let mut matrix = arrays.and_then(|it| it.matrix(self.by, &keys));
        if self.how == Recovery::Sensing {
            let sizer = section.flows().map(|it| it.sizer(self.by));
            let normal = |key| sizer.as_ref().map_or(0, |size_of| size_of(key).estimate);
            let sizes = Vec::from_iter(keys.iter().map(|key| self.blend(key, normal(key))));
            if let Some(matrix) = &mut matrix {
                self.sense(&sizes, matrix, arrays.is_some_and(Arrays::counts_keys));
            }
            self.sensed = keys.iter().copied().zip(sizes).collect();
        } else if let Some((counters, cells)) = &mut matrix {
            for (key, cells) in keys.iter().zip(cells) {
                let size = self.guess(key, 0);
                (cells.iter()).for_each(|&at| counters.values[at] = counters.values[at].plus(size));
            }
        }
        self.whole = (arrays.zip(matrix)).map(|(arrays, (counters, _))| {
            arrays.with_matrix(self.by, counters, self.overflow.total)
        });
    }

    /// The table's flows, with their bounds.
    pub fn rows(&self) -> impl Iterator<Item = (FlowKey, Estimate)> {
        (self.overflow.rows.iter()).map(|row| (row.key, row.weight.map(|it| self.by.of(it))))
    }

    pub fn total(&self) -> u64 {
        self.by.of(self.overflow.total)
    }

    /// What [`Self::size`] adds to a flow's lower bound.
    pub fn certain(&self, bounds: Estimate) -> u64 {
        if self.how == Recovery::None {
            0
        } else {
            bounds.lower
        }
    }

    /// The weight that is in no flow's lower bound.
    pub fn unnamed(&self) -> u64 {
        (self.rows()).fold(self.total().plus(self.lost), |rest, row| {
            rest.minus(self.certain(row.1))
        })
    }

    /// The most that a flow outside the table may have.
    pub fn unnamed_at_most(&self) -> u64 {
        self.by.of(self.overflow.unnamed_at_most).plus(self.lost)
    }

    /// Whether the way of recovery allows for the flows outside the table.
    pub fn shares_out_the_rest(&self) -> bool {
        matches!(self.how, Recovery::Sensing | Recovery::Blend)
    }

    /// A flow's size on both paths, given that on the normal path.
    pub fn size(&self, key: &FlowKey, normal: Estimate) -> Estimate {
        let fast = self.overflow.lookup(key).0.map(|it| self.by.of(it));
        let (lower, upper) = (
            normal.lower.plus(self.certain(fast)),
            normal.upper.plus(fast.upper),
        );
        let estimate = match self.whole.as_ref().and_then(|it| it.flows()) {
            Some(whole) => whole.sizer(self.by)(key).estimate,
            None => normal.estimate.plus(self.guess(key, normal.estimate)),
        };
        Estimate {
            estimate: estimate.clamp(lower, upper),
            lower,
            upper: upper.plus(self.lost),
        }
    }

    /// A flow's size on the fast path, given that on the normal path.
    pub fn guess(&self, key: &FlowKey, normal: u64) -> u64 {
        let bounds = || self.overflow.lookup(key).0.map(|it| self.by.of(it));
        match self.how {
            Recovery::None => 0,
            Recovery::Upper if bounds().lower > 0 => bounds().upper,
            Recovery::Lower | Recovery::Upper => bounds().lower,
            Recovery::Sensing => self.sensed.get(key).copied().unwrap_or(0),
            Recovery::Blend => self.blend(key, normal),
        }
    }

    fn blend(&self, key: &FlowKey, normal: u64) -> u64 {
        let (bounds, counter) = self.overflow.lookup(key);
        let bounds = bounds.map(|it| self.by.of(it));
        let missed = self.missed(bounds.lower, counter.map(|it| self.by.of(it)), normal);
        bounds.lower.plus(missed.round() as u64).min(bounds.upper)
    }

    /// What the table missed of a flow. Its shared counter says one thing, and the normal path,
    /// taken as a fair sample, another. Each counts by how precise it is.
    fn missed(&self, seen: u64, counter: Option<u64>, normal: u64) -> f64 {
        let (typical, noise) = self.noise;
        let by_counter = counter.map(|it| (it as f64 - typical).max(0.0));
        if self.normal == 0 {
            return by_counter.unwrap_or(0.0);
        }
        let (odds, normal) = (self.total() as f64 / self.normal as f64, normal as f64);
        let by_sample = (odds * normal - seen as f64).max(0.0);
        let variance =
            odds * (1.0 + odds) * normal.max(1.0) * self.largest_packet.min(normal).max(1.0);
        by_counter.map_or(by_sample, |by_counter| {
            let by_counter = by_counter.min(by_sample + SUSPICIOUS * variance.sqrt());
            (by_counter * variance + by_sample * noise) / (variance + noise)
        })
    }

    /// What the normal path probably has of a flow that the fast path has `fast` of.
    pub fn normal_beside(&self, fast: u64) -> u64 {
        (fast as f64 * self.normal as f64 / self.total().max(1) as f64) as u64
    }

    /// Queries refuse this way before they get here.
    #[cfg(not(feature = "cli"))]
    fn sense(&self, _: &[u64], _: &mut Matrix, _: bool) {}
}

/// A sketch's counters, and the places of those of each flow in the table.
type Matrix = (Counters, Vec<Vec<usize>>);
