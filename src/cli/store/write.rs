//! Adding to a store, and keeping it within its limits.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{Name, entries};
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

impl Retention {
    /// With the limits that the user gave in place of these.
    pub fn unless(self, age: Option<Duration>, bytes: Option<u64>) -> Self {
        Self {
            age: age.unwrap_or(self.age),
            bytes: bytes.unwrap_or(self.bytes),
        }
    }
}

pub(crate) struct Store {
    directory: PathBuf,
    retention: Retention,
    /// Each file's size.
    files: BTreeMap<Name, u64>,
    bytes: u64,
    /// Holds the lock.
    handle: File,
}

impl Store {
    pub fn open(directory: &Path, retention: Retention) -> io::Result<Self> {
        fs::create_dir_all(directory)?;
        let (directory, handle) = (fs::canonicalize(directory)?, File::open(directory)?);
        handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::other("another daemon or VNF writes to it"),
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
        !crate::cli::daemon::is_same_file(&self.handle, &self.directory)
    }

    /// The file appears whole or not at all. An epoch that is there already stays as it is.
    pub fn put(&mut self, header: &Header, snapshot: &[u8]) -> io::Result<()> {
        let (name, partial) = (Name::of(header), self.directory.join(PARTIAL));
        if self.files.contains_key(&name) {
            return Ok(());
        }
        let written = File::create(&partial).and_then(|mut file| {
            file.write_all(snapshot)?;
            file.sync_data()?;
            fs::rename(&partial, self.directory.join(name.to_string()))
        });
        if written.is_err() {
            // The first error is the one to report.
            let _ = fs::remove_file(&partial);
        }
        written?;
        self.files.insert(name, snapshot.len() as u64);
        self.bytes += snapshot.len() as u64;
        Ok(())
    }

    /// Deletes the oldest files while they are too old or too many. The size limit spares the newest.
    pub fn trim(&mut self, now_ns: u64) -> io::Result<()> {
        while let Some((&name, &size)) = self.files.first_key_value() {
            let is_old =
                Duration::from_nanos(now_ns.saturating_sub(name.end_ns)) > self.retention.age;
            if !is_old && (self.bytes <= self.retention.bytes || self.files.len() == 1) {
                break;
            }
            match fs::remove_file(self.directory.join(name.to_string())) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => self.bytes -= size,
            }
            self.files.pop_first();
        }
        Ok(())
    }
}
