//! A pcap or pcapng capture as a source.

use std::error::Error;
use std::path::{Path, PathBuf};

use super::SnapshotSource;
use crate::capture::input::Input;
use crate::capture::{self, Packet};
use crate::snapshot::Snapshot;
use crate::source::args::ReadOptions;
use crate::source::count::{Counter, Run};
use crate::source::downstream::Downstream;
use crate::source::error::SourceError;
use crate::source::file;

pub(super) struct CaptureFile {
    path: PathBuf,
    read_options: ReadOptions,
    /// A pipe stays open until it is counted. A file is closed meanwhile, so that any number of
    /// files can be given.
    pipe: Option<Input>,
}

impl CaptureFile {
    pub fn new(path: &Path, input: Input, read_options: ReadOptions) -> Self {
        let can_reopen = !file::is_standard_input(path) && path.is_file();
        Self {
            path: path.to_owned(),
            read_options,
            pipe: (!can_reopen).then_some(input),
        }
    }
}

impl SnapshotSource for CaptureFile {
    fn has_packets(&self) -> bool {
        true
    }

    fn count_packets(
        &mut self,
        run: &Run<'_>,
        downstream: &mut Downstream<'_>,
    ) -> Result<Vec<String>, Box<dyn Error>> {
        let input = match self.pipe.take() {
            Some(pipe) => pipe,
            None => file::open(&self.path, self.read_options)?,
        };
        let mut counter = Counter::new(run, |snapshot| downstream.send(snapshot));
        let warnings = count_into(&mut counter, input)?;
        Ok([warnings, counter.finish()?].concat())
    }
}

/// Returns warnings.
pub(super) fn count_into(
    counter: &mut Counter<'_, impl FnMut(Snapshot) -> Result<(), SourceError>>,
    input: Input,
) -> Result<Vec<String>, Box<dyn Error>> {
    let summary = capture::read_with_drops(input, |packet: &Packet<'_>| counter.packet(packet))?;
    counter.add_drops(summary.dropped)?;
    Ok(summary.warnings)
}
