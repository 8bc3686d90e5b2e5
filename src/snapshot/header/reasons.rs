//! The exact totals of each reason for a drop. They are stored as JSON, by the reasons' names.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::packet::Reason;
use crate::sketch::{Measures, Traffic};
use crate::snapshot::Measure;

/// Before any filter or sampling. It has only the reasons that occurred.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Reasons(BTreeMap<String, Traffic>);

impl Reasons {
    /// `totals` are in the order of the reasons' codes, from 0.
    pub fn of(totals: &[Traffic]) -> Self {
        let occurred = (0..).zip(totals).filter(|(_, total)| !total.is_zero());
        let named = occurred.filter_map(|(code, &total)| Some((Reason(code).name()?, total)));
        Self(named.collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn merge(&mut self, other: &Self) {
        for (name, &more) in &other.0 {
            let total = self.0.entry(name.clone()).or_default();
            *total = total.plus(more);
        }
    }

    pub fn sum(&self) -> Traffic {
        (self.0.values()).fold(Traffic::default(), |sum, &total| sum.plus(total))
    }

    pub fn largest_first(&self, by: Measure) -> Vec<(&str, Traffic)> {
        let mut all = Vec::from_iter(self.0.iter().map(|(name, &total)| (&**name, total)));
        all.sort_by_key(|&(_, total)| Reverse(by.of(total)));
        all
    }
}
