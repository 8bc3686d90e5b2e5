//! A collector's store in a directory. Collectors share the work by locks, which die with them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant, SystemTime};

use super::{CollectorArgs, CollectorStore, Delivery};
use crate::capture::input::decompressed;
use crate::snapshot::{FormatError, Snapshot};
use crate::store::directory::{DEFAULT_FORGET_AFTER, Directory, skew_ns};
use crate::store::{Entry, Name, Retention, StoreReader, StoreWriter};
use crate::sys::now_ns;

const NAP: Duration = Duration::from_millis(20);
/// Listing takes at most one part in this many of the time.
const LISTING_SHARE: u32 = 5;
const TRIM_INTERVAL: Duration = Duration::from_secs(5);
/// Each second of each monitor belongs to one of these, and whoever locks it.
const LANES: u64 = 16;

/// A file's size, and when anything about it last changed.
type Stamp = (u64, i64, i64);

fn stamp(directory: &Directory, entry: &Entry) -> Option<Stamp> {
    let file = fs::metadata(directory.path(entry)).ok()?;
    Some((file.len(), file.ctime(), file.ctime_nsec()))
}

pub(super) struct Folders {
    directory: Directory,
    retention: Retention,
    /// Oldest last.
    queue: Vec<Entry>,
    /// What is being worked on, or is dealt with.
    taken: BTreeSet<Entry>,
    /// Those among them that could not be read, as they were then. They may be still being copied.
    unread: BTreeMap<Entry, Option<Stamp>>,
    lanes: BTreeMap<u64, Weak<File>>,
    next_listing: Instant,
    next_trim: Instant,
}

impl Folders {
    pub fn open(args: &CollectorArgs) -> io::Result<Self> {
        let mut directory = Directory::new(&args.store);
        directory.forget_after = args.forget_after.unwrap_or(DEFAULT_FORGET_AFTER);
        let mut folders = Self {
            directory,
            retention: args.limits.or(Retention::default()),
            queue: Vec::new(),
            taken: BTreeSet::new(),
            unread: BTreeMap::new(),
            lanes: BTreeMap::new(),
            next_listing: Instant::now(),
            next_trim: Instant::now(),
        };
        folders.trim().map(|()| folders)
    }

    fn trim(&mut self) -> io::Result<()> {
        self.next_trim = Instant::now() + TRIM_INTERVAL;
        match StoreWriter::open(&self.directory.merged(), self.retention) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(()),
            store => store?.trim(now_ns()).map(drop),
        }
    }

    fn list(&mut self) -> Result<(), String> {
        let start = Instant::now();
        let listed = self.directory.list(false, None, &|_, _| false);
        let listed = listed.map_err(|error| error.to_string())?.into_iter();
        let listed: BTreeSet<_> = listed.map(|it| Entry { skew_ns: 0, ..it }).collect();
        self.taken.retain(|it| listed.contains(it));
        self.unread.retain(|entry, earlier| {
            let is_same = stamp(&self.directory, entry) == *earlier;
            if !is_same {
                self.taken.remove(entry);
            }
            is_same && listed.contains(entry)
        });
        self.queue = listed
            .into_iter()
            .rev()
            .filter(|it| !self.taken.contains(it))
            .collect();
        self.next_listing = start + NAP.max(start.elapsed() * LISTING_SHARE);
        Ok(())
    }

    /// `None` if another collector has it.
    fn lock_lane(&mut self, name: Name) -> io::Result<Option<Rc<File>>> {
        let lane = ((name.start_ns / 2 + name.end_ns / 2) / 1_000_000_000
            + u64::from(name.monitor))
            % LANES;
        if let Some(lock) = self.lanes.get(&lane).and_then(Weak::upgrade) {
            return Ok(Some(lock));
        }
        let lock = Rc::new(File::create(
            self.directory.merged().join(format!(".lane-{lane}")),
        )?);
        if lock.try_lock().is_err() {
            return Ok(None);
        }
        self.lanes.insert(lane, Rc::downgrade(&lock));
        Ok(Some(lock))
    }

    /// The snapshot, and when it was written.
    fn read(&self, entry: &Entry) -> io::Result<(Result<Vec<u8>, String>, u64)> {
        let file = File::open(self.directory.path(entry))?;
        let written = file
            .metadata()?
            .modified()?
            .duration_since(SystemTime::UNIX_EPOCH);
        let mut input = decompressed(Box::new(file))?;
        let bytes = match Snapshot::read_next(&mut input) {
            Ok(Some(_)) if input.read(&mut [0])? > 0 => {
                Err("it holds several snapshots".to_owned())
            }
            read => read
                .and_then(|it| it.ok_or(FormatError::CutShort))
                .map_err(|error| error.to_string()),
        };
        Ok((bytes, written.unwrap_or_default().as_nanos() as u64))
    }

    fn stored(&self, name: Name) -> Result<Option<Vec<u8>>, String> {
        match fs::read(self.directory.merged().join(name.to_string())) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            read => read.map(Some).map_err(|error| format!("{name}: {error}")),
        }
    }
}

/// Tells one stored snapshot from the next, which has more parts.
fn version(bytes: Option<&Vec<u8>>) -> Option<(usize, u32)> {
    // The checksum of a snapshot with its own at the end is the same for all.
    bytes.map(|it| (it.len(), crc32fast::hash(&it[..it.len().saturating_sub(4)])))
}

impl CollectorStore for Folders {
    type Receipt = (Entry, Rc<File>);
    type Version = Option<(usize, u32)>;

    fn next(&mut self) -> Result<Option<Delivery<Self::Receipt>>, String> {
        if Instant::now() >= self.next_trim {
            self.trim()
                .map_err(|error| format!("cannot delete old snapshots: {error}"))?;
        }
        if self.queue.is_empty() && Instant::now() >= self.next_listing {
            self.list()?;
        }
        while let Some(entry) = self.queue.pop() {
            let Some(lock) = self
                .lock_lane(entry.name)
                .map_err(|error| error.to_string())?
            else {
                continue;
            };
            let before = stamp(&self.directory, &entry);
            let (bytes, written_ns) = self
                .read(&entry)
                .unwrap_or_else(|error| (Err(error.to_string()), u64::MAX));
            self.taken.insert(entry.clone());
            self.unread
                .extend(bytes.is_err().then(|| (entry.clone(), before)));
            return Ok(Some(Delivery {
                entry: Entry {
                    skew_ns: skew_ns(&entry.name, written_ns),
                    ..entry.clone()
                },
                bytes,
                receipt: (entry, lock),
            }));
        }
        std::thread::sleep(NAP);
        Ok(None)
    }

    fn settle(&mut self, (entry, _): Self::Receipt, is_done: bool) {
        if !is_done {
            self.taken.remove(&entry);
        }
    }

    fn load(&mut self, _: &str, name: Name) -> Result<(Option<Vec<u8>>, Self::Version), String> {
        let bytes = self.stored(name)?;
        let version = version(bytes.as_ref());
        Ok((bytes, version))
    }

    fn replace(
        &mut self,
        _: &str,
        (name, bytes): (Name, &[u8]),
        earlier: &Self::Version,
    ) -> Result<bool, String> {
        let (folder, cannot) = (self.directory.merged(), |error| {
            format!("cannot store {name}: {error}")
        });
        let lock = File::open(&folder).map_err(cannot)?;
        lock.lock().map_err(cannot)?;
        let is_unchanged = version(self.stored(name)?.as_ref()) == *earlier;
        if is_unchanged {
            StoreWriter::write_whole(&folder, name, bytes).map_err(cannot)?;
        }
        Ok(is_unchanged)
    }

    fn roster(&mut self, monitor: &str) -> Result<BTreeSet<String>, String> {
        self.directory
            .roster(monitor)
            .map_err(|error| error.to_string())
    }
}
