//! A file of snapshots as a source.

use super::SnapshotSource;
use crate::capture::input::Input;
use crate::source::error::SourceError;
use crate::source::snapshot_reader::SnapshotReader;

pub(super) struct SnapshotFile(pub Input);

impl SnapshotSource for SnapshotFile {
    fn read_snapshots(
        &mut self,
        reader: &mut SnapshotReader<'_>,
    ) -> Result<Vec<String>, SourceError> {
        reader.read(&mut self.0, None)
    }
}
