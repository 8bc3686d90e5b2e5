//! A store as a source. A file in it that cannot be read costs only its own epoch.

use std::fs::File;
use std::io::Read;

use super::SnapshotSource;
use crate::capture::input;
use crate::snapshot::FormatError;
use crate::source::error::SourceError;
use crate::source::snapshot_reader::SnapshotReader;
use crate::store::{self, Entry, StoreError, StoreReader};

pub(super) struct StoreSource(pub Box<dyn StoreReader>);

/// An entry or a loose file of a store.
struct StoredFile<'a> {
    name: String,
    opened: Result<Box<dyn Read>, StoreError>,
    entry: Option<&'a Entry>,
    /// Whether the query can do without it.
    is_margin: bool,
}

impl SnapshotSource for StoreSource {
    fn read_snapshots(
        &mut self,
        reader: &mut SnapshotReader<'_>,
    ) -> Result<Vec<String>, SourceError> {
        let selected = store::select(&*self.0, reader.criteria)?;
        reader
            .missing
            .extend(selected.missing.into_values().flatten());
        reader.duplicates.checks_parts |= !selected.loose_files.is_empty();
        let entries = selected
            .entries
            .iter()
            .enumerate()
            .map(|(index, entry)| StoredFile {
                name: entry.name.to_string(),
                opened: self.0.open(entry),
                entry: Some(entry),
                is_margin: index >= selected.needed,
            });
        let loose_files = selected.loose_files.iter().map(|path| StoredFile {
            name: path.file_name().unwrap_or_default().display().to_string(),
            opened: match File::open(path) {
                Ok(file) => Ok(Box::new(file)),
                Err(error) => Err(error.into()),
            },
            entry: None,
            is_margin: false,
        });
        let (mut warnings, seen_before) = (Vec::new(), reader.wanted());
        for file in entries.chain(loose_files) {
            warnings.extend(file.read(reader)?);
        }
        match warnings.first() {
            Some(first) if reader.wanted() == seen_before => {
                Err(format!("the store has no snapshot that can be read: {first}").into())
            }
            _ => Ok([selected.warnings, warnings].concat()),
        }
    }
}

impl StoredFile<'_> {
    /// Returns warnings. An error is one that spoils the whole answer.
    fn read(self, reader: &mut SnapshotReader<'_>) -> Result<Vec<String>, SourceError> {
        let (name, was_opened) = (self.name, self.opened.is_ok());
        let outcome = self.opened.map_err(SourceError::from).and_then(|file| {
            match input::decompressed(file)? {
                input if input.head().is_empty() => Err(FormatError::CutShort.into()),
                mut input => reader.read(&mut input, self.entry),
            }
        });
        match outcome {
            Ok(warnings) => Ok(warnings
                .iter()
                .map(|warning| format!("{name}: {warning}"))
                .collect()),
            Err(error @ (SourceError::Io(_) | SourceError::Format(_))) => {
                Ok(vec![format!("{name} is left out: {error}")])
            }
            Err(_) if self.is_margin && was_opened => Ok(Vec::new()),
            Err(SourceError::Mismatch(error)) => {
                Err(format!("{error}; choose a time with --last, --since or --until").into())
            }
            Err(error) => Err(error),
        }
    }
}
