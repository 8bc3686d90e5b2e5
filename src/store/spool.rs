//! The folder in which snapshots wait for NATS.

use std::collections::BTreeMap;
use std::path::Path;
use std::{fs, io};

use super::directory::entries;
use super::directory::remove_file;
use super::{Name, StoreWriter};

pub(crate) struct Spool {
    writer: StoreWriter,
    /// Each file's size.
    files: BTreeMap<Name, u64>,
    bytes: u64,
    max_bytes: u64,
}

impl Spool {
    pub fn new(writer: StoreWriter, max_bytes: u64) -> io::Result<Self> {
        let mut spool = Self {
            writer,
            files: BTreeMap::new(),
            bytes: 0,
            max_bytes,
        };
        spool.list().map(|()| spool)
    }

    fn list(&mut self) -> io::Result<()> {
        let sized = |(entry, name): (fs::DirEntry, Option<Name>)| {
            Some((name?, entry.metadata().ok()?.len()))
        };
        self.files = entries(self.directory())?
            .into_iter()
            .filter_map(sized)
            .collect();
        self.bytes = self.files.values().sum();
        Ok(())
    }

    pub fn directory(&self) -> &Path {
        self.writer.directory()
    }

    pub fn put(&mut self, name: Name, snapshot: &[u8]) -> io::Result<()> {
        if self.writer.reopen_if_gone()? {
            self.list()?;
        }
        if !self.files.contains_key(&name) {
            self.writer.put(name, snapshot)?;
            self.files.insert(name, snapshot.len() as u64);
            self.bytes += snapshot.len() as u64;
        }
        Ok(())
    }

    /// Oldest first.
    pub fn names(&self) -> impl ExactSizeIterator<Item = Name> {
        self.files.keys().copied()
    }

    pub fn remove(&mut self, name: Name) -> io::Result<()> {
        remove_file(&self.directory().join(name.to_string()))?;
        self.bytes -= self.files.remove(&name).unwrap_or(0);
        Ok(())
    }

    /// Deletes the oldest files while all take too much, and returns their number. It spares the newest.
    pub fn trim(&mut self) -> io::Result<usize> {
        let before = self.files.len();
        while self.bytes > self.max_bytes
            && self.files.len() > 1
            && let Some((&oldest, _)) = self.files.first_key_value()
        {
            self.remove(oldest)?;
        }
        Ok(before - self.files.len())
    }
}
