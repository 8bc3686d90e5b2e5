//! One epoch's sketches and totals: what every source yields and every query reads.
//!
//! docs/snapshots.md describes the format.

mod elastic;
mod format;
mod header;
mod scope;
#[cfg(test)]
mod tests;
mod wire;

pub(crate) use format::{FormatError, MAGIC};
pub(crate) use header::{Counts, Header, Identity};
pub(crate) use scope::{Scope, Seed};

use crate::packet::FlowKey;
use crate::sketch::{ElasticSummary, KeyHasher, Traffic};

pub(crate) type FlowSummary = ElasticSummary<FlowKey, Traffic>;

#[derive(Clone)]
pub(crate) struct Snapshot {
    pub header: Header,
    pub elastic: Option<FlowSummary>,
}

/// Why two snapshots cannot merge.
#[derive(Debug, thiserror::Error)]
#[error("cannot merge: {0}")]
pub(crate) struct Mismatch(pub String);

impl Snapshot {
    /// Adds a snapshot of other packets. A sketch that only one side has is dropped.
    pub fn merge(&mut self, other: &Self) -> Result<(), Mismatch> {
        self.header.scope.check_same(&other.header.scope)?;
        match (&mut self.elastic, &other.elastic) {
            (Some(ours), Some(theirs)) => {
                ours.merge(theirs)
                    .map_err(|error| Mismatch(error.to_string()))?;
            }
            (ours, _) => *ours = None,
        }
        self.header.merge(&other.header);
        Ok(())
    }

    /// Merges `self` into `sum`, which may be empty so far.
    pub fn merge_into(self, sum: &mut Option<Self>) -> Result<(), Mismatch> {
        match sum {
            Some(sum) => return sum.merge(&self),
            None => *sum = Some(self),
        }
        Ok(())
    }

    /// Lets a decoded snapshot look up keys that it does not name, if `seed` is the one it used.
    pub fn unlock(&mut self, seed: &Seed) {
        if let Some(elastic) = &mut self.elastic
            && seed.digest() == self.header.scope.seed_digest
        {
            elastic.hasher = Some(KeyHasher::new(seed.value()));
        }
    }

    /// Encodes in about `budget` bytes at most. Returns also whether detail had to be given up.
    pub fn encode_within(mut self, budget: usize) -> (Vec<u8>, bool) {
        let shrunk = self
            .elastic
            .as_mut()
            .is_some_and(|flows| elastic::shrink(flows, budget));
        (self.encode(), shrunk)
    }
}
