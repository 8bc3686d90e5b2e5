//! A store: a directory with a file for each epoch of each monitor.
//!
//! A file's name gives its time and its monitor, so a query opens only those that it needs. Any other
//! snapshot file in the directory is read too, and never deleted.

mod select;
mod write;

use std::path::Path;
use std::{fmt, fs, io};

pub(super) use select::select;
pub(super) use write::{Retention, Store};

use crate::snapshot::Header;

/// A switch's epochs end a little late. One that reaches no further than this into `--last` is left out.
pub(super) const RAGGED_NS: u64 = 50_000_000;

/// Names sort by time.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Name {
    end_ns: u64,
    start_ns: u64,
    /// A monitor's name may be any text, so this is its checksum.
    monitor: u32,
    identity: u32,
}

impl Name {
    fn of(header: &Header) -> Self {
        Self {
            end_ns: header.end_ns,
            start_ns: header.start_ns,
            monitor: crc32fast::hash(header.identity.monitor.as_bytes()),
            identity: crc32fast::hash(&serde_json::to_vec(&header.identity).unwrap_or_default()),
        }
    }

    fn parse(text: &str) -> Option<Self> {
        let [end_ns, start_ns, monitor, identity] =
            Vec::from_iter(text.strip_suffix(".sketch")?.split('-'))[..]
        else {
            return None;
        };
        let name = Self {
            end_ns: end_ns.parse().ok()?,
            start_ns: start_ns.parse().ok()?,
            monitor: u32::from_str_radix(monitor, 16).ok()?,
            identity: u32::from_str_radix(identity, 16).ok()?,
        };
        (name.to_string() == text).then_some(name)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            end_ns,
            start_ns,
            monitor,
            identity,
        } = self;
        write!(
            f,
            "{end_ns:020}-{start_ns:020}-{monitor:08x}-{identity:08x}.sketch"
        )
    }
}

/// The directory's entries, each with its name if it is one of the store's own.
fn entries(directory: &Path) -> io::Result<Vec<(fs::DirEntry, Option<Name>)>> {
    let named = |entry: fs::DirEntry| {
        let name = entry.file_name().to_str().and_then(Name::parse);
        (entry, name)
    };
    fs::read_dir(directory)?
        .map(|entry| entry.map(named))
        .collect()
}
