//! Gives the outputs each new epoch of a store that others write.

use std::collections::BTreeMap;
use std::error::Error;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::outputs::Outputs;
use crate::export::Loss;
use crate::query::QueryArgs;
use crate::snapshot::Snapshot;
use crate::source::query_runner::QueryRunner;
use crate::store::period::Period;
use crate::store::{self, Author, Criteria, Detail, Entry, StoreError, StoreReader};
use crate::sys::{Log, now_ns};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// An epoch of many hosts is taken as it is this long after its end.
const SETTLED_NS: u64 = 2_000_000_000;
/// Epochs that come later than this are passed over.
const STALE_NS: u64 = 60_000_000_000;

struct StoreFollower<'a> {
    runner: &'a QueryRunner,
    outputs: &'a Outputs,
    started_ns: u64,
    /// By monitor, the end of the last epoch that was given.
    given: BTreeMap<u32, u64>,
}

/// Gives `outputs` each new epoch of the store, until `stopping` is set.
pub(crate) fn follow(store: &Path, runner: &QueryRunner, outputs: &Outputs, stopping: &AtomicBool) {
    let mut follower = StoreFollower {
        runner,
        outputs,
        started_ns: now_ns(),
        given: BTreeMap::new(),
    };
    let (mut reader, mut log) = (None, Log::default());
    while !stopping.load(Relaxed) {
        let mut look = || {
            if reader.is_none() {
                reader = store::open_reader(store, &runner.sources.nats)?;
            }
            follower.look(reader.as_deref().ok_or("it is gone")?)
        };
        if let Err(error) = look() {
            log.say(format!("warning: cannot follow the store: {error}"));
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}

impl StoreFollower<'_> {
    fn look(&mut self, reader: &dyn StoreReader) -> Result<(), Box<dyn Error>> {
        let now_ns = now_ns();
        let newest_ns = self
            .given
            .values()
            .max()
            .map_or(0, |end_ns| end_ns.saturating_sub(2 * SETTLED_NS));
        let since_ns = newest_ns
            .max(self.started_ns)
            .max(now_ns.saturating_sub(STALE_NS));
        let args = QueryArgs {
            monitor: self.runner.monitor.clone(),
            ..QueryArgs::default()
        };
        let selected = store::select(
            reader,
            Criteria {
                at: None,
                query: None,
                args: &args,
                period: &Period::since(since_ns),
                hosts: &self.runner.sources.hosts,
                detail: Detail::Epochs,
                facts: &self.runner.sources.cache.facts,
                read_before: None,
            },
        );
        let selected = match selected {
            Err(StoreError::Empty) => return Ok(()),
            selected => selected?,
        };
        let mut epochs = BTreeMap::<u32, Vec<Vec<&Entry>>>::new();
        for entry in selected.entries.iter().rev() {
            let (name, epochs) = (entry.name, epochs.entry(entry.name.monitor).or_default());
            // Hosts end an epoch at slightly different times.
            let middle_ns = name.start_ns / 2 + name.end_ns / 2;
            match epochs.last_mut() {
                _ if self
                    .given
                    .get(&name.monitor)
                    .is_some_and(|&end_ns| middle_ns < end_ns) => {}
                Some(parts) if middle_ns < parts[0].name.end_ns => parts.push(entry),
                _ => epochs.push(vec![entry]),
            }
        }
        for parts in epochs.values().flatten() {
            let name = parts[0].name;
            if parts[0].author == Author::Owner || name.end_ns.saturating_add(SETTLED_NS) < now_ns {
                self.given.insert(name.monitor, name.end_ns);
                let mut epoch = merge(reader, parts).inspect_err(|_| Loss::Epochs.add(1))?;
                epoch.header.fleet.missing.extend(
                    selected
                        .missing
                        .get(&name.monitor)
                        .cloned()
                        .unwrap_or_default(),
                );
                self.outputs.give(epoch);
            }
        }
        Ok(())
    }
}

fn merge(reader: &dyn StoreReader, parts: &[&Entry]) -> Result<Snapshot, Box<dyn Error>> {
    let mut sum = None;
    for entry in parts {
        let mut part = Snapshot::decode(&reader.read(entry)?)?;
        entry.label(&mut part.header);
        part.merge_into(&mut sum)?;
    }
    Ok(sum.ok_or("an epoch has no parts")?)
}
