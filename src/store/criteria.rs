//! What a reader wants from a store.

use std::collections::BTreeMap;

use super::history::FactCache;
use super::period::Period;
use super::{Entry, HostArgs};
use crate::packet::Point;
use crate::query::{Query, QueryArgs};
use crate::snapshot::Contents;

#[derive(Clone, Copy)]
pub(crate) struct Criteria<'a> {
    /// Absent if the snapshots are only passed on, and so may be of several monitors.
    pub query: Option<&'a Query>,
    /// Present if only the monitors at this point are wanted.
    pub at: Option<Point>,
    pub args: &'a QueryArgs,
    pub period: &'a Period,
    pub hosts: &'a HostArgs,
    pub detail: Detail,
    pub facts: &'a FactCache,
    /// What earlier sources have given, by monitor.
    pub read_before: Option<&'a BTreeMap<String, Contents>>,
}

/// Which snapshots to take where a store has one time in several steps.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Detail {
    /// No roll-up, even where the epochs are gone.
    Epochs,
    #[default]
    Finest,
    /// The finest of which a timeline has room for all.
    Timeline,
    Coarsest,
}

impl Criteria<'_> {
    pub fn monitor(&self) -> Option<&str> {
        self.args.monitor.as_deref()
    }

    pub(super) fn is_in_period(&self, entry: &Entry) -> bool {
        self.period.overlaps(entry.name.start_ns, entry.name.end_ns)
    }

    pub(super) fn compares(&self) -> bool {
        self.query.is_some_and(|query| query.compares)
    }
}
