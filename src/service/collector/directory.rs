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
use crate::store::{Entry, Name, StoreReader, StoreWriter};

const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// Listing takes at most one part in this many of the time.
const LISTING_TIME_DIVISOR: u32 = 5;
/// Each second of each monitor falls in one partition, and the collector that locks the partition
/// merges it.
const PARTITIONS: u64 = 16;

/// A file's size, and when anything about it last changed.
type Stamp = (u64, i64, i64);

fn stamp(directory: &Directory, entry: &Entry) -> Option<Stamp> {
    let file = fs::metadata(directory.path(entry)).ok()?;
    Some((file.len(), file.ctime(), file.ctime_nsec()))
}

/// Keeps other collectors from a snapshot until it is settled.
pub(super) struct Receipt {
    entry: Entry,
    _lock: Rc<File>,
}

pub(super) struct DirectoryStore {
    directory: Directory,
    /// The snapshots to take next, the oldest last.
    queue: Vec<Entry>,
    /// The snapshots that are being merged, or have been.
    taken: BTreeSet<Entry>,
    /// Taken snapshots that could not be read, with their stamps at the time. One that changes is
    /// tried again, since it may have been half copied.
    unread: BTreeMap<Entry, Option<Stamp>>,
    partition_locks: BTreeMap<u64, Weak<File>>,
    next_listing: Instant,
}

impl DirectoryStore {
    pub fn open(args: &CollectorArgs) -> io::Result<Self> {
        let mut directory = Directory::new(&args.store);
        directory.forget_after = args.forget_after.unwrap_or(DEFAULT_FORGET_AFTER);
        // A folder that another collector has locked just now can be written too.
        match StoreWriter::open(&directory.merged()) {
            Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
            _ => {}
        }
        Ok(Self {
            directory,
            queue: Vec::new(),
            taken: BTreeSet::new(),
            unread: BTreeMap::new(),
            partition_locks: BTreeMap::new(),
            next_listing: Instant::now(),
        })
    }

    fn list(&mut self) -> Result<(), String> {
        let start = Instant::now();
        let listed = self.directory.list(false, None, &|_, _| false);
        let listed = listed.map_err(|error| error.to_string())?.into_iter();
        let listed: BTreeSet<_> = listed
            .map(|entry| Entry {
                skew_ns: 0,
                ..entry
            })
            .collect();
        self.taken.retain(|entry| listed.contains(entry));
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
            .filter(|entry| !self.taken.contains(entry))
            .collect();
        self.next_listing = start + POLL_INTERVAL.max(start.elapsed() * LISTING_TIME_DIVISOR);
        Ok(())
    }

    /// Locks the partition of the snapshot `name`. `None` if another collector has the lock.
    fn lock_partition(&mut self, name: Name) -> io::Result<Option<Rc<File>>> {
        let partition = ((name.start_ns / 2 + name.end_ns / 2) / 1_000_000_000
            + u64::from(name.monitor))
            % PARTITIONS;
        if let Some(lock) = self.partition_locks.get(&partition).and_then(Weak::upgrade) {
            return Ok(Some(lock));
        }
        fs::create_dir_all(self.directory.merged())?;
        let lock = Rc::new(File::create(
            self.directory.merged().join(format!(".lane-{partition}")),
        )?);
        if lock.try_lock().is_err() {
            return Ok(None);
        }
        self.partition_locks.insert(partition, Rc::downgrade(&lock));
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
                .and_then(|bytes| bytes.ok_or(FormatError::CutShort))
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
    // A snapshot ends in its checksum. With those four bytes, every snapshot would hash alike.
    bytes.map(|bytes| {
        (
            bytes.len(),
            crc32fast::hash(&bytes[..bytes.len().saturating_sub(4)]),
        )
    })
}

impl CollectorStore for DirectoryStore {
    type Receipt = Receipt;
    type Version = Option<(usize, u32)>;

    fn next(&mut self) -> Result<Option<Delivery<Self::Receipt>>, String> {
        if self.queue.is_empty() && Instant::now() >= self.next_listing {
            self.list()?;
        }
        while let Some(entry) = self.queue.pop() {
            let Some(lock) = self
                .lock_partition(entry.name)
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
                receipt: Receipt { entry, _lock: lock },
            }));
        }
        std::thread::sleep(POLL_INTERVAL);
        Ok(None)
    }

    fn settle(&mut self, receipt: Receipt, is_done: bool) {
        if !is_done {
            self.taken.remove(&receipt.entry);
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
        name: Name,
        bytes: &[u8],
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

    fn expected_hosts(&mut self, monitor: &str) -> Result<BTreeSet<String>, String> {
        self.directory
            .roster(monitor)
            .map_err(|error| error.to_string())
    }
}
