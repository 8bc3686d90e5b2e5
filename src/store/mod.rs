//! Stores: directories and NATS streams with a snapshot for each epoch of each monitor.
//!
//! A store has the snapshots that hosts wrote, and those that a collector merged from them. Each
//! has a name that gives its time and its monitor, so a query reads only those that it needs.
//! Beside the epochs lie their [roll-ups](history), and the alerts that have fired.

pub(crate) mod alerts;
pub(crate) mod bandwidth;
mod criteria;
pub(crate) mod directory;
mod error;
pub(crate) mod history;
mod host_args;
mod host_selection;
pub(crate) mod info;
pub(crate) mod moment;
pub(crate) mod nats;
pub(crate) mod period;
mod retention;
mod select;
pub(crate) mod spool;
pub(crate) mod spool_uploader;
mod time_window;
mod warnings;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use self::alerts::AlertStore;
pub(crate) use self::criteria::{Criteria, Detail};
use self::directory::Directory;
pub(crate) use self::error::StoreError;
pub(crate) use self::host_args::HostArgs;
pub(crate) use self::host_selection::{NO_SNAPSHOT, skew_cause};
use self::nats::{Address, Nats, NatsArgs};
pub(crate) use self::retention::{Retention, RetentionArgs};
pub(crate) use self::select::{Selected, select};
pub(crate) use self::write::StoreWriter;
use crate::snapshot::{FormatError, Header, MAX_SNAPSHOT_SIZE, Snapshot};
use crate::sys::now_ns;

/// A switch ends its epochs a little late. An epoch that reaches no further than this into the time
/// of `--last` is left out.
pub(crate) const EPOCH_JITTER_NS: u64 = 50_000_000;
/// The variant of the merged snapshots that only name the hosts whose clocks are off.
pub(crate) const SKEWED: u32 = 0;

/// Who wrote a snapshot.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Author {
    /// A collector, for the hosts of this variant.
    Collector(u32),
    Host(Arc<str>),
    /// The only daemon or VNF that writes to a directory that hosts do not share.
    Owner,
}

impl Author {
    /// Stands for the collectors of every variant.
    pub const COLLECTORS: Self = Self::Collector(u32::MAX);

    /// The author of a snapshot of this name, among those that lie with this author's.
    pub fn of(&self, name: Name) -> Self {
        match self {
            Self::Collector(_) => Self::Collector(name.identity),
            author => author.clone(),
        }
    }
}

/// One snapshot in the listing of a store.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Entry {
    pub name: Name,
    pub author: Author,
    /// The least by which the host's clock is ahead. It is negative if the clock is behind.
    pub skew_ns: i64,
    pub place: Place,
    /// On NATS: the message's sequence number, and the snapshot's size. Both are 0 in a directory.
    pub listed: Stat,
}

/// Where in a store a snapshot lies.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Place {
    Epochs,
    /// An epoch near an alert. NATS would delete it in its turn, so it is copied to the roll-ups.
    Kept,
    /// A roll-up is stored under this name, which has the whole of its step and its variant.
    Rollups(Name),
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stat {
    /// Of two snapshots in one place, that which was stored later has no lower stamp.
    pub stamp: u64,
    pub size: u64,
}

/// Says whether a listing may stop. It is given a time, and all entries from that time on.
pub(crate) type IsComplete<'a> = &'a dyn Fn(&[Entry], u64) -> bool;

/// A store, for reading.
pub(crate) trait StoreReader: AlertStore {
    /// Lists the merged snapshots or the hosts' own, of one monitor or of all. Once `is_complete`
    /// says so, older ones may be left out.
    fn list(
        &self,
        merged: bool,
        monitor: Option<&str>,
        is_complete: IsComplete<'_>,
    ) -> Result<Vec<Entry>, StoreError>;

    /// Lists all their roll-ups.
    fn list_rollups(&self, merged: bool, monitor: Option<&str>) -> Result<Vec<Entry>, StoreError>;

    /// `None` if the snapshot is gone.
    fn stat(&self, entry: &Entry) -> Option<Stat>;

    /// [`StoreError::Io`] means that only this snapshot cannot be read.
    fn open(&self, entry: &Entry) -> Result<Box<dyn Read>, StoreError>;

    /// The hosts that have run this monitor recently.
    fn roster(&self, monitor: &str) -> Result<BTreeSet<String>, StoreError>;

    /// The files that the store did not name, such as those that a user copied into it.
    fn loose_files(&self) -> Result<Vec<PathBuf>, StoreError> {
        Ok(Vec::new())
    }

    fn read(&self, entry: &Entry) -> Result<Vec<u8>, StoreError> {
        let mut bytes = Vec::new();
        let most = MAX_SNAPSHOT_SIZE as u64 + 1;
        self.open(entry)?.take(most).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    fn header(&self, entry: &Entry) -> Result<Header, StoreError> {
        let bytes = Snapshot::read_next(&mut self.open(entry)?)?;
        let mut header = Snapshot::decode_header(&bytes.ok_or(FormatError::CutShort)?)?;
        entry.label(&mut header);
        Ok(header)
    }
}

/// The store that a source names, if it names one.
pub(crate) fn open_reader(
    source: &Path,
    args: &NatsArgs,
) -> Result<Option<Box<dyn StoreReader>>, StoreError> {
    Ok(match Address::parse(source).map_err(StoreError::Address)? {
        Some(address) => {
            let nats = Nats::connect(&address, args);
            Some(Box::new(nats.map_err(|it| StoreError::Server(it.cause))?))
        }
        None if source.is_dir() => Some(Box::new(Directory::new(source))),
        None => None,
    })
}

/// The newest header of each monitor that has run recently, or has roll-ups.
pub(crate) fn newest_headers(reader: &dyn StoreReader) -> Result<Vec<Header>, StoreError> {
    const RECENT_NS: u64 = 60_000_000_000;
    let is_complete =
        |entries: &[Entry], from_ns| !entries.is_empty() && from_ns + RECENT_NS < now_ns();
    let mut entries = Vec::new();
    for merged in [true, false] {
        if entries.is_empty() {
            entries = reader.list(merged, None, &is_complete)?;
            // A monitor that has stopped may have nothing else left.
            entries.extend(reader.list_rollups(merged, None).unwrap_or_default());
        }
    }
    entries.sort_unstable_by_key(|entry| entry.name.start_ns);
    let newest = BTreeMap::from_iter(entries.iter().map(|entry| (entry.name.monitor, entry)));
    Ok(newest
        .into_values()
        .filter_map(|entry| reader.header(entry).ok())
        .collect())
}

/// The collectors and each host that has snapshots, with the bytes that those take.
pub(crate) fn writers(reader: &dyn StoreReader) -> Result<BTreeMap<Author, u64>, StoreError> {
    let mut writers = BTreeMap::new();
    for entry in all_entries(reader)? {
        let size = reader.stat(&entry).map_or(0, |stat| stat.size);
        let writer = match entry.author {
            Author::Collector(_) => Author::COLLECTORS,
            author => author,
        };
        *writers.entry(writer).or_default() += size;
    }
    Ok(writers)
}

fn all_entries(reader: &dyn StoreReader) -> Result<Vec<Entry>, StoreError> {
    let mut entries = Vec::new();
    for merged in [true, false] {
        entries.extend(reader.list(merged, None, &|_, _| false)?);
        entries.extend(reader.list_rollups(merged, None)?);
    }
    Ok(entries)
}

pub(crate) fn is_store(source: &Path) -> bool {
    nats::is_url(source) || source.is_dir()
}

impl Entry {
    pub fn is_rollup(&self) -> bool {
        matches!(self.place, Place::Rollups(_))
    }

    /// The name that it is stored under.
    pub fn stored_name(&self) -> Name {
        match self.place {
            Place::Rollups(name) => name,
            _ => self.name,
        }
    }

    /// Names the host in `header` as the store does, if the store has the snapshot under a host.
    pub fn label(&self, header: &mut Header) {
        if let Author::Host(host) = &self.author {
            header.rename_host(host);
        }
    }
}

/// Escapes any text for use as one part of a path or a subject.
pub(crate) fn token(text: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
    let token = utf8_percent_encode(text, ESCAPED).to_string();
    match token.len() {
        1..=255 => token,
        _ => format!("{token:.200}~{:08x}", crc32fast::hash(text.as_bytes())),
    }
}

fn from_token(token: &str) -> String {
    percent_decode_str(token).decode_utf8_lossy().into_owned()
}

/// A snapshot's name in a store. Names sort by time.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Name {
    pub end_ns: u64,
    pub start_ns: u64,
    /// A monitor's name may be any text, so this is its checksum.
    pub monitor: u32,
    /// The identity's checksum, or a merged snapshot's variant.
    pub identity: u32,
}

impl Name {
    pub fn of(header: &Header) -> Self {
        Self {
            end_ns: header.end_ns,
            start_ns: header.start_ns,
            monitor: crc32fast::hash(header.identity.monitor.as_bytes()),
            identity: header.identity.checksum(),
        }
    }

    pub fn time(&self) -> Range<u64> {
        self.start_ns..self.end_ns
    }

    pub fn length_ns(&self) -> u64 {
        self.end_ns.saturating_sub(self.start_ns)
    }

    fn is_of(&self, monitor: Option<&str>) -> bool {
        monitor.is_none_or(|it| crc32fast::hash(it.as_bytes()) == self.monitor)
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
