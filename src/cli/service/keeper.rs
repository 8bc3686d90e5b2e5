//! A long-running command's store, whose troubles are logged and stop nothing.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};

use super::Log;
use crate::cli::store::{Retention, Store};
use crate::monitor::now_ns;
use crate::snapshot::Header;

/// While the store fails, the newest snapshots wait in this much memory.
const MOST_WAITING: usize = 64 << 20;

pub(crate) struct Keeper {
    /// Absolute.
    pub path: PathBuf,
    retention: Retention,
    store: Store,
    waiting: VecDeque<(Header, Vec<u8>)>,
    is_failing: bool,
    log: Log,
}

impl Keeper {
    pub fn open(path: &Path, retention: Retention) -> Result<Self, String> {
        if path.to_string_lossy().contains("://") {
            return Err("--store takes a directory".to_owned());
        }
        let store = Store::open(path, retention)
            .map_err(|error| format!("cannot store in {}: {error}", path.display()))?;
        Ok(Self {
            path: store.directory().to_owned(),
            retention,
            store,
            waiting: VecDeque::new(),
            is_failing: false,
            log: Log::default(),
        })
    }

    pub fn put(&mut self, header: Header, snapshot: Vec<u8>) {
        self.waiting.push_back((header, snapshot));
        self.tidy();
        let mut room = MOST_WAITING;
        let fitting = self.waiting.iter().rev().take_while(|it| {
            room.checked_sub(it.1.len())
                .inspect(|&left| room = left)
                .is_some()
        });
        let dropped = self.waiting.len() - fitting.count();
        self.waiting.drain(..dropped);
    }

    /// Whether the last attempt to store succeeded.
    pub fn is_up_to_date(&self) -> bool {
        !self.is_failing
    }

    /// Stores what is waiting, and deletes what is past the limits.
    pub fn tidy(&mut self) {
        match self.store_waiting() {
            Err(error) => {
                self.is_failing = true;
                self.log.say(format!(
                    "warning: cannot store in {}: {error}",
                    self.path.display()
                ));
            }
            Ok(()) if std::mem::take(&mut self.is_failing) => {
                self.log.say("storing again".to_owned())
            }
            Ok(()) => {}
        }
        if let Err(error) = self.store.trim(now_ns()) {
            self.log
                .say(format!("warning: cannot delete old snapshots: {error}"));
        }
    }

    fn store_waiting(&mut self) -> io::Result<()> {
        while let Some((header, snapshot)) = self.waiting.front() {
            if self.store.is_gone() {
                self.store = Store::open(&self.path, self.retention)?;
            }
            self.store.put(header, snapshot)?;
            self.waiting.pop_front();
        }
        Ok(())
    }
}
