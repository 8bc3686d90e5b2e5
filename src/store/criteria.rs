//! What a reader wants from a store.

use super::period::Period;
use super::{Entry, HostArgs};
use crate::packet::Point;
use crate::query::{Query, QueryArgs};

#[derive(Clone, Copy)]
pub(crate) struct Criteria<'a> {
    /// Absent if the snapshots are only passed on, and so may be of several monitors.
    pub query: Option<&'a Query>,
    /// Present if only the monitors at this point are wanted.
    pub at: Option<Point>,
    pub args: &'a QueryArgs,
    pub period: &'a Period,
    pub hosts: &'a HostArgs,
}

impl Criteria<'_> {
    pub fn monitor(&self) -> Option<&str> {
        self.args.monitor.as_deref()
    }

    pub(super) fn is_in_period(&self, entry: &Entry) -> bool {
        self.period.overlaps(entry.name.start_ns, entry.name.end_ns)
    }
}
