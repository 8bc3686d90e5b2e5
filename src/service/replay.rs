//! Gives the outputs the epochs of files.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::unix::fs::FileExt;

use crate::monitor::{Options, Shard};
use crate::query::QueryArgs;
use crate::snapshot::{Identity, Seed, Snapshot};
use crate::source::query_runner::QueryRunner;
use crate::source::{SourceArgs, read};

pub(crate) struct ReplayOptions {
    /// Whether captures are cut into epochs, and not counted whole.
    pub in_epochs: bool,
    /// Whether all sources are captures, so that a missing epoch is one without packets.
    pub are_captures: bool,
}

/// Calls `each` with the files' epochs in order, monitor by monitor, for as long as it says to go on.
pub(crate) fn replay(
    runner: &QueryRunner,
    ReplayOptions {
        in_epochs,
        are_captures,
    }: ReplayOptions,
    each: impl Fn(Snapshot) -> bool,
) -> Result<(), String> {
    let mut sources = runner.sources.clone();
    sources.read_options.in_epochs = in_epochs;
    let give = |epoch| each(epoch).then_some(()).ok_or("stopped");
    let names = runner.monitors()?.into_iter().map(|monitor| monitor.name);
    for name in names.filter(|name| runner.monitor.as_ref().is_none_or(|wanted| wanted == name)) {
        let args = QueryArgs {
            monitor: Some(name),
            ..QueryArgs::default()
        };
        let mut epochs = EpochFile::new()?;
        read::read_all(&sources, &args, None, |snapshot| epochs.add(&snapshot))?;
        let mut next = None;
        for (&number, parts) in &epochs.places {
            let epoch = epochs.merge(parts)?;
            // A capture has no snapshot of an epoch without packets. Of a run of such epochs, the
            // outputs need only the first and the last.
            if let Some(next) = next
                .replace(number + 1)
                .filter(|&next| are_captures && next < number)
            {
                for number in BTreeSet::from([next, number - 1]) {
                    give(empty_epoch(&sources, &epoch, number)?)?;
                }
            }
            give(epoch)?;
        }
    }
    Ok(())
}

/// An epoch without packets, of the same monitor as `like`.
fn empty_epoch(sources: &SourceArgs, like: &Snapshot, epoch: u64) -> Result<Snapshot, String> {
    let options = Options::new(&sources.selection, &sources.monitor)?;
    let mut shard = Shard::new(&options, 0).map_err(|error| error.to_string())?;
    let mut empty = shard.drain(&Identity {
        epoch,
        ..like.header.identity.clone()
    });
    (empty.header.start_ns, empty.header.end_ns) =
        (epoch * options.epoch_ns(), (epoch + 1) * options.epoch_ns());
    Ok(empty)
}

/// Snapshots by epoch. They wait in a file, since any source may have more of an epoch.
struct EpochFile {
    file: File,
    /// By epoch, each snapshot's offset and length in the file.
    places: BTreeMap<u64, Vec<(u64, usize)>>,
}

fn temporary_file_error(error: io::Error) -> String {
    format!("cannot use a temporary file: {error}")
}

impl EpochFile {
    fn new() -> Result<Self, String> {
        Ok(Self {
            file: tempfile::tempfile().map_err(temporary_file_error)?,
            places: BTreeMap::new(),
        })
    }

    fn add(&mut self, snapshot: &Snapshot) -> Result<(), String> {
        let (bytes, start) = (
            snapshot.encode(),
            self.file.stream_position().map_err(temporary_file_error)?,
        );
        let parts = self
            .places
            .entry(snapshot.header.identity.epoch.min(u64::MAX - 1))
            .or_default();
        parts.push((start, bytes.len()));
        self.file.write_all(&bytes).map_err(temporary_file_error)
    }

    fn merge(&self, parts: &[(u64, usize)]) -> Result<Snapshot, String> {
        let mut sum = None;
        for &(start, length) in parts {
            let mut bytes = vec![0; length];
            self.file
                .read_exact_at(&mut bytes, start)
                .map_err(temporary_file_error)?;
            sum = Snapshot::merge_encoded(sum, [&bytes].into_iter(), &Seed::default())?;
        }
        sum.ok_or_else(|| "an epoch has no parts".to_owned())
    }
}
