//! Merges the snapshots that a query is about, as they stream past.

use std::collections::BTreeMap;

use crate::query::QueryArgs;
use crate::snapshot::{Seed, Snapshot};

pub(super) struct Gather<'a> {
    args: &'a QueryArgs,
    monitor: Option<String>,
    sum: Option<Snapshot>,
    /// With `--last`, the encoded snapshots that are within the window so far, by their end.
    recent: BTreeMap<u64, Vec<Vec<u8>>>,
    seed: Seed,
}

impl<'a> Gather<'a> {
    pub fn new(args: &'a QueryArgs, seed: Seed) -> Self {
        Self {
            args,
            monitor: None,
            sum: None,
            recent: BTreeMap::new(),
            seed,
        }
    }

    pub fn add(&mut self, snapshot: Snapshot) -> Result<(), String> {
        let name = &snapshot.header.identity.monitor;
        let first = self.monitor.get_or_insert_with(|| name.clone());
        if first != name {
            return Err(format!(
                "choose with --monitor: there are {first:?} and {name:?}"
            ));
        }
        let Some(window_ns) = self.window_ns() else {
            return snapshot
                .merge_into(&mut self.sum)
                .map_err(|error| error.to_string());
        };
        self.recent
            .entry(snapshot.header.end_ns)
            .or_default()
            .push(snapshot.encode());
        let newest = self.recent.keys().next_back().copied().unwrap_or_default();
        if let Some(start) = newest.checked_sub(window_ns) {
            self.recent = self.recent.split_off(&(start + 1));
        }
        Ok(())
    }

    /// The merged snapshot, and a note if it covers much more than `--last` asked for.
    pub fn finish(mut self) -> Result<(Snapshot, Option<&'static str>), String> {
        let window_ns = self.window_ns().unwrap_or(u64::MAX);
        for bytes in self.recent.values().flatten() {
            let mut snapshot = Snapshot::decode(bytes).map_err(|error| error.to_string())?;
            snapshot.unlock(&self.seed);
            snapshot
                .merge_into(&mut self.sum)
                .map_err(|error| error.to_string())?;
        }
        let name = self.args.monitor.as_deref().unwrap_or_default();
        let sum = self
            .sum
            .ok_or_else(|| format!("no snapshot is of the monitor {name:?}"))?;
        let longer = sum.header.end_ns.saturating_sub(sum.header.start_ns) > window_ns;
        Ok((
            sum,
            longer.then_some("epochs cannot be split, so this covers more than --last"),
        ))
    }

    fn window_ns(&self) -> Option<u64> {
        let window = self.args.last?;
        Some(u64::try_from(window.as_nanos()).unwrap_or(u64::MAX))
    }
}
