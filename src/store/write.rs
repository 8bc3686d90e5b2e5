//! Adding to a store, and keeping it within its limits.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;

use super::Name;
use super::directory::{entries, is_same_file};
use crate::monitor::parse_duration;
use crate::query::units::parse_size;
use crate::snapshot::Header;

/// The file that is being written. Readers skip hidden files.
const PARTIAL: &str = ".partial";

#[derive(Clone, Copy)]
pub(crate) struct Retention {
    pub age: Duration,
    pub bytes: u64,
}

impl Default for Retention {
    fn default() -> Self {
        Self {
            age: Duration::from_secs(86_400),
            bytes: 1 << 30,
        }
    }
}

#[derive(Args, Clone, Copy, Default)]
pub(crate) struct RetentionArgs {
    /// Delete snapshots that are older [default: 24h]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    keep_for: Option<Duration>,

    /// Delete the oldest snapshots while all take more [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    keep_size: Option<u64>,
}

impl RetentionArgs {
    pub fn of_age(keep_for: Option<Duration>) -> Self {
        Self {
            keep_for,
            keep_size: None,
        }
    }

    /// The limits that the user gave, and `defaults` for the rest.
    pub fn or(self, defaults: Retention) -> Retention {
        Retention {
            age: self.keep_for.unwrap_or(defaults.age),
            bytes: self.keep_size.unwrap_or(defaults.bytes),
        }
    }
}

/// The only writer of one of a store's folders.
pub(crate) struct StoreWriter {
    directory: PathBuf,
    retention: Retention,
    /// Each file's size.
    files: BTreeMap<Name, u64>,
    bytes: u64,
    /// The open directory, which holds the lock on it.
    handle: File,
}

impl StoreWriter {
    pub fn open(directory: &Path, retention: Retention) -> io::Result<Self> {
        fs::create_dir_all(directory)?;
        let (directory, handle) = (fs::canonicalize(directory)?, File::open(directory)?);
        handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::new(
                ErrorKind::WouldBlock,
                "another daemon or VNF writes to it; give each its own --host",
            ),
            TryLockError::Error(error) => error,
        })?;
        // A store that can never be written should say so now. One that is full may not stay so.
        match File::create(directory.join(PARTIAL)) {
            Err(error) if error.kind() == ErrorKind::StorageFull => {}
            created => created.and_then(|_| fs::remove_file(directory.join(PARTIAL)))?,
        }
        let sized = |(entry, name): (fs::DirEntry, Option<Name>)| {
            Some((name?, entry.metadata().ok()?.len()))
        };
        let files: BTreeMap<_, _> = entries(&directory)?.into_iter().filter_map(sized).collect();
        Ok(Self {
            bytes: files.values().sum(),
            directory,
            retention,
            files,
            handle,
        })
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    /// Whether the directory has been removed, or another has taken its place.
    pub fn is_gone(&self) -> bool {
        !is_same_file(&self.handle, &self.directory)
    }

    /// The file appears whole or not at all. The caller must have the folder's lock.
    pub fn write_whole(folder: &Path, name: Name, snapshot: &[u8]) -> io::Result<()> {
        let partial = folder.join(PARTIAL);
        let written = File::create(&partial).and_then(|mut file| {
            file.write_all(snapshot)?;
            file.sync_data()?;
            fs::rename(&partial, folder.join(name.to_string()))
        });
        if written.is_err() {
            // The first error is the one to report.
            let _ = fs::remove_file(&partial);
        }
        written
    }

    /// Adds a snapshot, unless the folder has it already.
    pub fn put(&mut self, header: &Header, snapshot: &[u8]) -> io::Result<()> {
        let name = Name::of(header);
        if self.files.contains_key(&name) {
            return Ok(());
        }
        Self::write_whole(&self.directory, name, snapshot)?;
        self.files.insert(name, snapshot.len() as u64);
        self.bytes += snapshot.len() as u64;
        Ok(())
    }

    /// Oldest first.
    pub fn names(&self) -> impl ExactSizeIterator<Item = Name> {
        self.files.keys().copied()
    }

    pub fn remove(&mut self, name: Name) -> io::Result<()> {
        match fs::remove_file(self.directory.join(name.to_string())) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => self.bytes -= self.files.remove(&name).unwrap_or(0),
        }
        Ok(())
    }

    /// Deletes the oldest files while they are too old or too many, and returns their number. The
    /// size limit spares the newest.
    pub fn trim(&mut self, now_ns: u64) -> io::Result<usize> {
        let before = self.files.len();
        while let Some((&name, _)) = self.files.first_key_value() {
            let is_old =
                Duration::from_nanos(now_ns.saturating_sub(name.end_ns)) > self.retention.age;
            if !is_old && (self.bytes <= self.retention.bytes || self.files.len() == 1) {
                break;
            }
            self.remove(name)?;
        }
        Ok(before - self.files.len())
    }
}
