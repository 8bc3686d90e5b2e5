//! What the header of a roll-up says about the snapshots in it. It is stored as JSON, under these names.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::runs::TimeSpan;
use super::{Contents, Header};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Rollup {
    /// The length of the step that it was made for.
    pub step_ns: u64,
    pub contents: Contents,
    /// The stretches of time that have snapshots, in order.
    pub times: Vec<Range<u64>>,
    /// When each run had packets, unless runs overlap.
    pub runs: BTreeMap<String, TimeSpan>,
    /// It has every epoch of its time to which the store had given a lower stamp than this.
    pub checked: u64,
    /// The bytes that it may take, beside its lists and its totals of each second.
    pub max_size: usize,
}

impl Header {
    /// The stretches of time that it has snapshots of, in order.
    pub fn times(&self) -> Vec<Range<u64>> {
        match &self.rollup {
            Some(rollup) => rollup.times.clone(),
            None => Vec::from_iter(std::iter::once(self.start_ns..self.end_ns)),
        }
    }
}
