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

use std::collections::{BTreeMap, BTreeSet};

pub(crate) use format::{FormatError, MAGIC};
pub(crate) use header::{Counts, Header, Identity, Totals};
pub(crate) use scope::{Scope, Seed};

use crate::packet::{Field, FlowKey};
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

    /// Takes from `names` those of the ports that the snapshot's keys have.
    pub fn name_ports(&mut self, names: &BTreeMap<u32, String>) {
        let keyed_by_port = self.header.scope.key.has(Field::Port);
        let rows = self
            .elastic
            .iter()
            .filter(|_| keyed_by_port)
            .flat_map(|flows| &flows.rows);
        let used: BTreeSet<u32> = rows.map(|row| row.key.get(Field::Port) as u32).collect();
        let named = |id| Some((id, names.get(&id)?.clone()));
        self.header.ports = used.into_iter().filter_map(named).collect();
    }

    /// Encodes in `budget` bytes, if an empty snapshot fits in that. Returns also whether detail
    /// had to be given up.
    pub fn encode_within(mut self, budget: usize) -> (Vec<u8>, bool) {
        let whole = self.encode();
        let Some(flows) = self.elastic.as_mut().filter(|_| whole.len() > budget) else {
            return (whole, false);
        };
        let bare = Self {
            header: self.header.clone(),
            elastic: None,
        };
        elastic::shrink(
            flows,
            budget.saturating_sub(bare.encode().len() + format::SECTION_PREFIX),
        );
        self.name_ports(&bare.header.ports);
        (self.encode(), true)
    }
}
