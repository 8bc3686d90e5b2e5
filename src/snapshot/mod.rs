//! One epoch's sketches and totals: what every source yields and every query reads.
//!
//! docs/snapshots.md describes the format.

mod format;
mod header;
pub(crate) mod kinds;
mod measure;
mod scope;
#[cfg(test)]
mod tests;
mod wire;

use std::collections::{BTreeMap, BTreeSet};

pub(crate) use format::{FormatError, MAGIC};
pub(crate) use header::{Counts, Header, Identity, Totals};
use kinds::{FlowSizes, Kind, Section};
pub(crate) use measure::Measure;
pub(crate) use scope::{Scope, Seed};

use crate::packet::Field;
use crate::sketch::{Compression, KeyHasher};

#[derive(Clone)]
pub(crate) struct Snapshot {
    pub header: Header,
    /// In the order of [`kinds::KINDS`].
    pub sketches: Vec<Sketch>,
}

pub(crate) struct Sketch {
    pub kind: &'static Kind,
    pub contents: Box<dyn Section>,
}

impl Clone for Sketch {
    fn clone(&self) -> Self {
        Self {
            kind: self.kind,
            contents: self.contents.duplicate(),
        }
    }
}

/// Why two snapshots cannot merge.
#[derive(Debug, thiserror::Error)]
#[error("cannot merge: {0}")]
pub(crate) struct Mismatch(pub String);

impl From<Mismatch> for String {
    fn from(mismatch: Mismatch) -> Self {
        mismatch.to_string()
    }
}

impl Snapshot {
    pub fn sketch(&self, kind: &Kind) -> Option<&Sketch> {
        self.sketches.iter().find(|sketch| sketch.kind == kind)
    }

    /// The sketches that know the sizes of flows, best first.
    pub fn flow_sizes(&self) -> impl Iterator<Item = (&Sketch, &dyn FlowSizes)> {
        (self.sketches.iter()).filter_map(|sketch| Some((sketch, sketch.contents.flows()?)))
    }

    /// Adds a snapshot of other packets. A sketch that only one side has is dropped.
    pub fn merge(&mut self, other: &Self) -> Result<(), Mismatch> {
        self.header.scope.check_same(&other.header.scope)?;
        self.sketches
            .retain(|ours| other.sketch(ours.kind).is_some());
        for ours in &mut self.sketches {
            if let Some(theirs) = other.sketch(ours.kind) {
                let added = ours.contents.add(&*theirs.contents);
                added.map_err(|error| Mismatch(error.to_string()))?;
            }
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

    /// Decodes `parts` one at a time, and adds them to `sum`.
    pub fn merge_encoded<'a>(
        mut sum: Option<Self>,
        parts: impl Iterator<Item = &'a Vec<u8>>,
        seed: &Seed,
    ) -> Result<Option<Self>, String> {
        for bytes in parts {
            let mut part = Self::decode(bytes).map_err(|error| error.to_string())?;
            part.unlock(seed);
            part.merge_into(&mut sum)?;
        }
        Ok(sum)
    }

    /// Drops all sketches but those `wanted`, unless none are named.
    pub fn keep_only(&mut self, wanted: &[&Kind]) -> Result<(), String> {
        if let Some(Kind { name, .. }) = wanted.iter().find(|kind| self.sketch(kind).is_none()) {
            return Err(format!("the monitor was not given --sketch {name}"));
        }
        (self.sketches).retain(|sketch| wanted.is_empty() || wanted.contains(&sketch.kind));
        Ok(())
    }

    /// Lets a decoded snapshot look up keys that it does not name, if `seed` is the one it used.
    pub fn unlock(&mut self, seed: &Seed) {
        if seed.digest() == self.header.scope.seed_digest {
            let hasher = KeyHasher::new(seed.value());
            (self.sketches.iter_mut()).for_each(|sketch| sketch.contents.unlock(hasher));
        }
    }

    /// Takes from `names` those of the ports that the snapshot's keys have.
    pub fn name_ports(&mut self, names: &BTreeMap<u32, String>) {
        let keyed_by_port = self.header.scope.key.has(Field::Port);
        let used: BTreeSet<u32> = (self.flow_sizes().filter(|_| keyed_by_port))
            .flat_map(|(_, sizes)| {
                sizes
                    .named(Measure::Packets)
                    .chain(sizes.named(Measure::Bytes))
            })
            .map(|(key, _)| key.get(Field::Port) as u32)
            .collect();
        let named = |id| Some((id, names.get(&id)?.clone()));
        self.header.ports = used.into_iter().filter_map(named).collect();
    }

    /// Makes the encoding fit `budget` bytes, if that of empty sketches does. Returns whether
    /// detail had to be given up.
    pub fn compress(&mut self, budget: usize, how: Compression) -> bool {
        let sizes = self.sketches.iter().map(|sketch| sketch.contents.size());
        let each = kinds::fair_share(sizes.collect(), budget.saturating_sub(self.envelope_size()));
        if each == usize::MAX {
            return false;
        }
        (self.sketches.iter_mut()).for_each(|sketch| sketch.contents.shrink(each, how));
        let ports = std::mem::take(&mut self.header.ports);
        self.name_ports(&ports);
        true
    }
}
