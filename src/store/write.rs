//! Adding epochs to a store's folder.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use super::Name;
use super::directory::is_same_file;

/// The file that is being written. Readers skip hidden files.
const PARTIAL: &str = ".partial";

/// The only writer of one of a store's folders.
pub(crate) struct StoreWriter {
    directory: PathBuf,
    /// The open directory, which holds the lock on it.
    handle: File,
}

impl StoreWriter {
    /// The error is of the kind `WouldBlock` if another writer has the folder.
    pub fn open(directory: &Path) -> io::Result<Self> {
        fs::create_dir_all(directory)?;
        let (directory, handle) = (fs::canonicalize(directory)?, File::open(directory)?);
        handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::new(
                ErrorKind::WouldBlock,
                "another daemon or VNF writes to it, or compact is at work there; give each writer its own --host",
            ),
            TryLockError::Error(error) => error,
        })?;
        // A store that can never be written should say so now. One that is full may not stay so.
        match File::create(directory.join(PARTIAL)) {
            Err(error) if error.kind() == ErrorKind::StorageFull => {}
            created => created.and_then(|_| fs::remove_file(directory.join(PARTIAL)))?,
        }
        Ok(Self { directory, handle })
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    /// Starts afresh if the directory has been removed, or another has taken its place. Says
    /// whether it did.
    pub fn reopen_if_gone(&mut self) -> io::Result<bool> {
        let is_gone = !is_same_file(&self.handle, &self.directory);
        if is_gone {
            *self = Self::open(&self.directory)?;
        }
        Ok(is_gone)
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
    pub fn put(&self, name: Name, snapshot: &[u8]) -> io::Result<()> {
        match self.directory.join(name.to_string()).exists() {
            true => Ok(()),
            false => Self::write_whole(&self.directory, name, snapshot),
        }
    }
}
