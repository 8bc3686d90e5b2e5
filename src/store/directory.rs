//! A store's folders: the top one, `merged`, and one for each host in `hosts`.
//!
//! Any other snapshot file in the top one is read too, and never deleted.

use std::collections::BTreeSet;
use std::fs::{self, DirEntry, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{Author, Entry, IsComplete, Name, StoreError, StoreReader, from_token, token};
use crate::sys::now_ns;

const HOSTS: &str = "hosts";
const MERGED: &str = "merged";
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
    Name::parse(name).is_some() || ([HOSTS, MERGED].contains(&name) && path.is_dir())
}

pub(crate) fn is_same_file(file: &File, path: &Path) -> bool {
    let identity = |it: fs::Metadata| (it.dev(), it.ino());
    file.metadata().map(identity).ok() == fs::metadata(path).map(identity).ok()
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

    pub fn path(&self, entry: &Entry) -> PathBuf {
        let folder = match &entry.author {
            Author::Collector(_) => self.merged(),
            Author::Host(host) => {
                // A folder that somebody else made may have a name that needs no escapes here.
                let plain = self.root.join(HOSTS).join(&**host);
                Some(self.folder_for(Some(host)))
                    .filter(|escaped| escaped.is_dir() || host.contains('/'))
                    .unwrap_or(plain)
            }
            Author::Owner => self.root.clone(),
        };
        folder.join(entry.name.to_string())
    }
}

impl StoreReader for Directory {
    fn list(
        &self,
        merged: bool,
        monitor: Option<&str>,
        _: IsComplete<'_>,
    ) -> Result<Vec<Entry>, StoreError> {
        let mut folders = vec![(self.merged(), None)];
        if !merged {
            folders = vec![(self.root.clone(), Some(Author::Owner))];
            for (folder, _) in entries_if_any(&self.root.join(HOSTS))? {
                let host = from_token(&folder.file_name().to_string_lossy());
                folders.push((folder.path(), Some(Author::Host(host.into()))));
            }
        }
        let (mut listed, now_ns) = (Vec::new(), now_ns());
        for (folder, author) in folders {
            let names = entries_if_any(&folder)?
                .into_iter()
                .filter_map(|(_, name)| name);
            listed.extend(names.filter(|name| name.is_of(monitor)).map(|name| Entry {
                name,
                author: author.clone().unwrap_or(Author::Collector(name.identity)),
                skew_ns: skew_ns(&name, now_ns),
                sequence: 0,
            }));
        }
        Ok(listed)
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
