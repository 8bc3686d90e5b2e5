//! The history in one of a store's folders.

use std::fs::{self, File};

use super::facts::Piece;
use super::writer::HistoryWriter;
use crate::store::alerts::AlertStore;
use crate::store::directory::Directory;
use crate::store::directory::remove_file;
use crate::store::{Author, Entry, Retention, StoreError, StoreReader, StoreWriter};

/// The collector that has locked this file in `merged` has the turn.
const TURN: &str = ".history";

/// Unless the folder is the collectors', the caller must be its [`StoreWriter`].
pub(crate) struct FolderHistory {
    directory: Directory,
    author: Author,
    retention: Retention,
    turn: Option<File>,
}

impl FolderHistory {
    pub fn new(directory: Directory, author: Author, retention: Retention) -> Self {
        Self {
            directory,
            author,
            retention,
            turn: None,
        }
    }
}

impl HistoryWriter for FolderHistory {
    fn reader(&self) -> &dyn StoreReader {
        &self.directory
    }

    fn acquire(&mut self) -> Result<bool, StoreError> {
        if self.author != Author::COLLECTORS {
            return Ok(true);
        }
        let turn = File::create(self.directory.merged().join(TURN))?;
        self.turn = turn.try_lock().is_ok().then_some(turn);
        Ok(self.turn.is_some())
    }

    fn release(&mut self) {
        self.turn = None;
    }

    fn retention(&mut self) -> Result<Retention, StoreError> {
        Ok(self.retention)
    }

    fn entries(&mut self) -> Result<Vec<Entry>, StoreError> {
        let list = |of_rollups| self.directory.list_folder(&self.author, of_rollups);
        Ok([list(false)?, list(true)?].concat())
    }

    fn deletes_epochs(&self) -> bool {
        true
    }

    fn put(
        &self,
        entry: Entry,
        _: &str,
        bytes: &[u8],
        _: Option<&Piece>,
    ) -> Result<Option<Entry>, StoreError> {
        let folder = self.directory.rollups_of(&self.author);
        if !folder.is_dir() {
            fs::create_dir(&folder)?;
            File::open(self.directory.folder_of(&self.author))?.sync_all()?;
        }
        StoreWriter::write_whole(&folder, entry.name, bytes)?;
        // Its name must outlast a loss of power before any of its parts is deleted.
        File::open(folder)?.sync_all()?;
        Ok(Some(Entry {
            skew_ns: 0,
            ..entry
        }))
    }

    fn remove(&self, piece: &Piece) -> Result<bool, StoreError> {
        // A collector holds this lock while it adds a late host to an epoch.
        let folder = File::open(self.directory.folder_of(&self.author))?;
        if self.author == Author::COLLECTORS {
            folder.lock()?;
        }
        let is_unchanged = self
            .directory
            .stat(&piece.entry)
            .is_none_or(|it| it == piece.stat);
        if is_unchanged {
            remove_file(&self.directory.path(&piece.entry))?;
        }
        Ok(is_unchanged)
    }

    fn remove_alerts_before(&self, time_ns: u64) -> Result<(), StoreError> {
        let names = self.directory.alert_names()?.into_iter();
        let mut old = names.take_while(|name| name.time_ns < time_ns);
        Ok(old.try_for_each(|name| self.directory.remove_alert(name))?)
    }
}
