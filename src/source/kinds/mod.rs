//! The kinds of source. A new kind is a file here, and a line in [`open`] or [`open_live`].

mod attached;
mod capture;
mod capture_folder;
mod interface;
mod snapshot_file;
mod store;

use std::error::Error;
use std::path::Path;

use self::attached::AttachedInterfaces;
use self::capture::CaptureFile;
use self::capture_folder::CaptureFolder;
use self::interface::LiveInterface;
use self::snapshot_file::SnapshotFile;
use self::store::StoreSource;
use super::args::{LiveArgs, SourceArgs};
use super::count::Run;
use super::downstream::Downstream;
use super::error::SourceError;
use super::file;
use super::snapshot_reader::SnapshotReader;
use crate::capture::is_capture;
use crate::snapshot::MAGIC;
use crate::store::directory::Directory;
use crate::store::{StoreReader, open_reader};

/// Something that yields snapshots: stored ones, or ones that are counted from its packets.
///
/// The stored snapshots of all sources are read before any packets are counted. Both steps return
/// warnings. The caller puts the source's name before each warning and error.
pub(super) trait SnapshotSource {
    /// Gives `reader` each file of stored snapshots.
    fn read_snapshots(
        &mut self,
        _reader: &mut SnapshotReader<'_>,
    ) -> Result<Vec<String>, SourceError> {
        Ok(Vec::new())
    }

    /// Whether [`Self::count_packets`] is to be called.
    fn has_packets(&self) -> bool {
        false
    }

    /// Counts the packets as `run` says, and sends at least one snapshot.
    fn count_packets(
        &mut self,
        _run: &Run<'_>,
        _downstream: &mut Downstream<'_>,
    ) -> Result<Vec<String>, Box<dyn Error>> {
        Ok(Vec::new())
    }
}

/// The source that a path or a URL names.
pub(super) fn open(path: &Path, args: &SourceArgs) -> Result<Box<dyn SnapshotSource>, SourceError> {
    if let Some(folder) = CaptureFolder::open(path, args.read_options) {
        return Ok(Box::new(folder));
    }
    if let Some(store) = open_reader(path, &args.nats)? {
        return Ok(Box::new(StoreSource(store)));
    }
    let input = file::open(path, args.read_options)?;
    match input.head() {
        head if is_capture(head) => Ok(Box::new(CaptureFile::new(path, input, args.read_options))),
        head if head == MAGIC => Ok(Box::new(SnapshotFile(input))),
        [] => Err("it is empty, so not a capture or a snapshot".into()),
        _ => Err("not a capture (pcap or pcapng) or a snapshot".into()),
    }
}

/// Whether [`open`] takes this for a store.
pub(crate) fn is_store(path: &Path) -> bool {
    crate::store::is_store(path) && CaptureFolder::open(path, Default::default()).is_none()
}

/// Whether the only source is a store that has nothing but its own snapshots. It then yields no
/// more than `--last` needs.
pub(super) fn is_one_plain_store(args: &SourceArgs) -> bool {
    let has_loose_files = |path| {
        !Directory::new(path)
            .loose_files()
            .is_ok_and(|it| it.is_empty())
    };
    matches!(&args.sources[..], [only] if is_store(only) && !(only.is_dir() && has_loose_files(only)))
}

/// The source of live packets that the options name, if any.
pub(super) fn open_live(args: &LiveArgs) -> Result<Option<Box<dyn SnapshotSource>>, String> {
    Ok(match &args.interface {
        Some(name) => Some(Box::new(LiveInterface::new(name, args.duration)?)),
        None if args.attach.is_empty() => None,
        None => Some(Box::new(AttachedInterfaces::new(
            &args.attach,
            args.duration,
        )?)),
    })
}
