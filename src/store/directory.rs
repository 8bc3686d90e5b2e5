//! A store's folders: the top one, `merged`, and one for each host in `hosts`. Each of them has its
//! own `rollups`.
//!
//! Any other snapshot file in the top one is read too, and never deleted.

use std::collections::BTreeSet;
use std::fs::{self, DirEntry, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::alerts::{AlertName, AlertStore, MAX_ALERTS};
use super::{
    Author, Entry, IsComplete, Name, Place, Stat, StoreError, StoreReader, from_token, token,
};
use crate::sys::now_ns;
use crate::sys::replacement::Replacement;

const HOSTS: &str = "hosts";
const MERGED: &str = "merged";
const ROLLUPS: &str = "rollups";
const ALERTS: &str = "alerts";
/// Some file systems keep times no better than this.
const COARSEST_TIME_NS: u64 = 2_000_000_000;
/// A host that has been silent for longer is no longer missed.
pub(crate) const DEFAULT_FORGET_AFTER: Duration = Duration::from_secs(86_400);

pub(crate) struct Directory {
    root: PathBuf,
    pub forget_after: Duration,
}

/// The folder's entries, each with its name if it is one of the store's own.
pub(super) fn entries(folder: &Path) -> io::Result<Vec<(DirEntry, Option<Name>)>> {
    let named = |entry: DirEntry| {
        let name = entry.file_name().to_str().and_then(Name::parse);
        (entry, name)
    };
    fs::read_dir(folder)?
        .map(|entry| entry.map(named))
        .collect()
}

fn entries_if_any(folder: &Path) -> io::Result<Vec<(DirEntry, Option<Name>)>> {
    entries(folder).or_else(|error| match error.kind() {
        ErrorKind::NotFound | ErrorKind::NotADirectory => Ok(Vec::new()),
        _ => Err(error),
    })
}

/// Whether an entry of a folder is one that only a store has.
pub(crate) fn is_part_of_a_store(path: &Path) -> bool {
    let name = path
        .file_name()
        .and_then(|it| it.to_str())
        .unwrap_or_default();
    Name::parse(name).is_some() || ([HOSTS, MERGED, ROLLUPS].contains(&name) && path.is_dir())
}

pub(crate) fn is_same_file(file: &File, path: &Path) -> bool {
    let identity = |it: fs::Metadata| (it.dev(), it.ino());
    file.metadata().map(identity).ok() == fs::metadata(path).map(identity).ok()
}

/// A file that is gone already is no error.
pub(super) fn remove_file(path: &Path) -> io::Result<()> {
    fs::remove_file(path).or_else(|error| match error.kind() {
        ErrorKind::NotFound => Ok(()),
        _ => Err(error),
    })
}

/// How far the writer's clock is ahead, judged by a snapshot that was written before its end.
/// A clock that is behind cannot be told from a snapshot that is late.
pub(crate) fn skew_ns(name: &Name, written_ns: u64) -> i64 {
    match name.end_ns.saturating_sub(written_ns) {
        ..=COARSEST_TIME_NS => 0,
        ahead => ahead.try_into().unwrap_or(i64::MAX),
    }
}

impl Directory {
    pub fn new(root: &Path) -> Self {
        Self {
            root: root.to_owned(),
            forget_after: DEFAULT_FORGET_AFTER,
        }
    }

    pub fn merged(&self) -> PathBuf {
        self.root.join(MERGED)
    }

    /// Where a daemon or a VNF writes.
    pub fn folder_for(&self, host: Option<&str>) -> PathBuf {
        host.map_or_else(
            || self.root.clone(),
            |host| self.root.join(HOSTS).join(token(host)),
        )
    }

    /// Where an author's epochs are.
    pub fn folder_of(&self, author: &Author) -> PathBuf {
        match author {
            Author::Collector(_) => self.merged(),
            Author::Host(host) => {
                // A folder that somebody else made may have a name that needs no escapes here.
                let plain = self.root.join(HOSTS).join(&**host);
                Some(self.folder_for(Some(host)))
                    .filter(|escaped| escaped.is_dir() || host.contains('/'))
                    .unwrap_or(plain)
            }
            Author::Owner => self.root.clone(),
        }
    }

    pub fn rollups_of(&self, author: &Author) -> PathBuf {
        self.folder_of(author).join(ROLLUPS)
    }

    pub fn path(&self, entry: &Entry) -> PathBuf {
        let folder = match entry.is_rollup() {
            true => self.rollups_of(&entry.author),
            false => self.folder_of(&entry.author),
        };
        folder.join(entry.stored_name().to_string())
    }

    /// One author for each folder of the collectors, or of the hosts.
    pub fn authors(&self, merged: bool) -> io::Result<Vec<Author>> {
        if merged {
            return Ok(vec![Author::COLLECTORS]);
        }
        let host = |(folder, _): (DirEntry, _)| {
            Author::Host(from_token(&folder.file_name().to_string_lossy()).into())
        };
        let hosts = entries_if_any(&self.root.join(HOSTS))?
            .into_iter()
            .map(host);
        Ok([Author::Owner].into_iter().chain(hosts).collect())
    }

    /// The epochs or the roll-ups in an author's folder.
    pub fn list_folder(&self, author: &Author, of_rollups: bool) -> io::Result<Vec<Entry>> {
        let (folder, now_ns) = match of_rollups {
            true => (self.rollups_of(author), u64::MAX),
            false => (self.folder_of(author), now_ns()),
        };
        let entry = |name| Entry {
            name,
            author: author.of(name),
            skew_ns: skew_ns(&name, now_ns),
            place: if of_rollups {
                Place::Rollups(name)
            } else {
                Place::Epochs
            },
            listed: Stat::default(),
        };
        let names = entries_if_any(&folder)?.into_iter();
        Ok(names.filter_map(|(_, name)| name).map(entry).collect())
    }

    fn list_folders(
        &self,
        merged: bool,
        monitor: Option<&str>,
        of_rollups: bool,
    ) -> io::Result<Vec<Entry>> {
        let mut listed = Vec::new();
        for author in self.authors(merged)? {
            listed.extend(self.list_folder(&author, of_rollups)?);
        }
        listed.retain(|entry| entry.name.is_of(monitor));
        Ok(listed)
    }

    fn alert_path(&self, name: AlertName) -> PathBuf {
        self.root.join(ALERTS).join(format!("{name}.json"))
    }

    pub fn remove_alert(&self, name: AlertName) -> io::Result<()> {
        remove_file(&self.alert_path(name))
    }
}

impl AlertStore for Directory {
    fn alert_names(&self) -> Result<Vec<AlertName>, StoreError> {
        let name = |(file, _): (DirEntry, _)| {
            AlertName::parse(file.file_name().to_str()?.strip_suffix(".json")?)
        };
        let files = entries_if_any(&self.root.join(ALERTS))?;
        let mut names = Vec::from_iter(files.into_iter().filter_map(name));
        names.sort_unstable();
        Ok(names)
    }

    fn alerts(&self) -> Result<Vec<String>, StoreError> {
        let read = |name| fs::read_to_string(self.alert_path(name)).ok();
        Ok(self.alert_names()?.into_iter().filter_map(read).collect())
    }

    fn put_alert(&self, name: AlertName, event: &str) -> Result<(), StoreError> {
        fs::create_dir_all(self.root.join(ALERTS))?;
        let mut new = Replacement::of(&self.alert_path(name))?;
        new.file().write_all(event.as_bytes())?;
        new.finish()?;
        let mut too_many = self.alert_names()?.into_iter().rev().skip(MAX_ALERTS);
        Ok(too_many.try_for_each(|name| self.remove_alert(name))?)
    }
}

impl StoreReader for Directory {
    fn list(
        &self,
        merged: bool,
        monitor: Option<&str>,
        _: IsComplete<'_>,
    ) -> Result<Vec<Entry>, StoreError> {
        Ok(self.list_folders(merged, monitor, false)?)
    }

    fn list_rollups(&self, merged: bool, monitor: Option<&str>) -> Result<Vec<Entry>, StoreError> {
        Ok(self.list_folders(merged, monitor, true)?)
    }

    /// The stamp is the time of the file's last change, which no copy can set back.
    fn stat(&self, entry: &Entry) -> Option<Stat> {
        let file = fs::metadata(self.path(entry)).ok()?;
        let changed = Duration::new(file.ctime().max(0) as u64, file.ctime_nsec() as u32);
        Some(Stat {
            stamp: changed.as_nanos() as u64,
            size: file.len(),
        })
    }

    fn open(&self, entry: &Entry) -> Result<Box<dyn Read>, StoreError> {
        Ok(Box::new(File::open(self.path(entry))?))
    }

    fn roster(&self, monitor: &str) -> Result<BTreeSet<String>, StoreError> {
        let entries = self.list(false, Some(monitor), &|_, _| false)?;
        let punctual = entries.iter().filter(|entry| entry.skew_ns == 0);
        let newest = punctual.map(|entry| entry.name.end_ns).max().unwrap_or(0);
        let host = |entry: &Entry| match &entry.author {
            Author::Host(host) => {
                let silence = Duration::from_nanos(newest.saturating_sub(entry.name.end_ns));
                (silence <= self.forget_after).then(|| host.clone())
            }
            _ => None,
        };
        let hosts: BTreeSet<_> = entries.iter().filter_map(host).collect();
        Ok(hosts.iter().map(|it| it.to_string()).collect())
    }

    fn loose_files(&self) -> Result<Vec<PathBuf>, StoreError> {
        let is_hidden = |entry: &DirEntry| entry.file_name().as_encoded_bytes().starts_with(b".");
        let loose_files = entries(&self.root)?.into_iter();
        let loose_files = loose_files.filter(|(entry, name)| name.is_none() && !is_hidden(entry));
        let mut files = Vec::from_iter(
            loose_files
                .map(|(entry, _)| entry.path())
                .filter(|path| path.is_file()),
        );
        files.sort();
        Ok(files)
    }
}
