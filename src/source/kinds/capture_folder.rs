//! A folder of captures, as `tcpdump -G` or `-C` leaves it. Together they are one capture.

use std::error::Error;
use std::fs;
use std::path::{Path, PathBuf};

use super::SnapshotSource;
use super::capture::count_into;
use crate::capture::{self, CaptureError};
use crate::snapshot::MAGIC;
use crate::source::args::ReadOptions;
use crate::source::count::{Counter, Run};
use crate::source::downstream::Downstream;
use crate::source::file;
use crate::store::directory::is_part_of_a_store;

pub(super) struct CaptureFolder {
    captures: Vec<PathBuf>,
    others: Vec<PathBuf>,
    read_options: ReadOptions,
}

/// Ends the reading of a capture at its first packet.
struct FirstTime(Option<u64>);

impl From<CaptureError> for FirstTime {
    fn from(_: CaptureError) -> Self {
        Self(None)
    }
}

fn first_time(path: &Path) -> Option<u64> {
    let input = file::open(path, ReadOptions::QUIET).ok()?;
    capture::read(input, |packet| Err(FirstTime(packet.time_ns)))
        .err()?
        .0
}

fn name(path: &Path) -> String {
    path.file_name().unwrap_or_default().display().to_string()
}

impl CaptureFolder {
    /// `None` unless `path` is a folder with captures, and with nothing that a store has.
    pub fn open(path: &Path, read_options: ReadOptions) -> Option<Self> {
        let mut files = Vec::new();
        for entry in fs::read_dir(path).ok()? {
            let path = entry.ok()?.path();
            if is_part_of_a_store(&path) {
                return None;
            }
            files.extend(Some(path).filter(|it| it.is_file() && !name(it).starts_with('.')));
        }
        let (mut captures, mut others) = (Vec::new(), Vec::new());
        for path in files {
            match file::open(&path, ReadOptions::QUIET) {
                Ok(input) if input.head() == MAGIC => return None,
                Ok(input) if capture::is_capture(input.head()) => captures.push(path),
                _ => others.push(path),
            }
        }
        others.sort();
        (!captures.is_empty()).then_some(Self {
            captures,
            others,
            read_options,
        })
    }
}

impl SnapshotSource for CaptureFolder {
    fn has_packets(&self) -> bool {
        true
    }

    fn count_packets(
        &mut self,
        run: &Run<'_>,
        downstream: &mut Downstream<'_>,
    ) -> Result<Vec<String>, Box<dyn Error>> {
        let mut warnings = Vec::from_iter(self.others.first().map(|first| {
            let (count, first) = (self.others.len(), name(first));
            format!("files that are not captures, such as {first}, are left out: {count}")
        }));
        // A ring of files reuses its names, so only their times tell their order.
        (self.captures).sort_by_cached_key(|path| (first_time(path), path.clone()));
        let mut counter = Counter::new(run, |snapshot| downstream.send(snapshot));
        let mut damaged = Vec::new();
        for path in &self.captures {
            let in_file = |text: &dyn std::fmt::Display| format!("{}: {text}", name(path));
            let input = file::open(path, self.read_options).map_err(|error| in_file(&error))?;
            match count_into(&mut counter, input) {
                Ok(own) => warnings.extend(own.iter().map(|it| in_file(it))),
                Err(error) if error.is::<CaptureError>() && !self.read_options.is_overdue() => {
                    damaged.push(in_file(&error));
                }
                Err(error) => return Err(in_file(&error).into()),
            }
        }
        if damaged.len() == self.captures.len() {
            return Err(damaged.swap_remove(0).into());
        }
        warnings.extend(
            damaged
                .into_iter()
                .map(|it| it + "; the rest of that file is left out"),
        );
        Ok([warnings, counter.finish()?].concat())
    }
}
