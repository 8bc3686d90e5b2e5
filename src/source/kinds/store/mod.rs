//! A store as a source. A file in it that cannot be read costs only its own epoch.

mod batches;

use std::fs::File;
use std::io::Read;

use indicatif::ProgressBar;

use self::batches::{Batching, merge_each};
use super::SnapshotSource;
use crate::capture::input;
use crate::snapshot::FormatError;
use crate::source::error::SourceError;
use crate::source::file::progress_bar;
use crate::source::snapshot_reader::SnapshotReader;
use crate::store::{self, Criteria, Detail, Entry, Selected, StoreError, StoreReader};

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
        let read_before = Some(&reader.duplicates.contents);
        let mut selected = store::select(
            &*self.0,
            Criteria {
                read_before,
                ..reader.criteria
            },
        )?;
        let missing = std::mem::take(&mut selected.missing);
        reader.missing.extend(missing.into_values().flatten());
        reader.duplicates.checks_parts |= !selected.loose_files.is_empty();

        let (seen_before, asked) = (reader.wanted(), reader.downstream.period);
        reader.downstream.period = selected.period;
        let mut warnings = self.read_entries(&selected, reader)?;
        reader.downstream.period = asked;
        for path in &selected.loose_files {
            let file = StoredFile {
                name: path.file_name().unwrap_or_default().display().to_string(),
                opened: match File::open(path) {
                    Ok(file) => Ok(Box::new(file)),
                    Err(error) => Err(error.into()),
                },
                entry: None,
                is_margin: false,
            };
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

impl StoreSource {
    fn read_entry(
        &self,
        entry: &Entry,
        is_margin: bool,
        reader: &mut SnapshotReader<'_>,
    ) -> Result<Vec<String>, SourceError> {
        let file = StoredFile {
            name: entry.stored_name().to_string(),
            opened: self.0.open(entry),
            entry: Some(entry),
            is_margin,
        };
        file.read(reader)
    }

    /// Returns warnings.
    fn read_entries(
        &self,
        selected: &Selected,
        reader: &mut SnapshotReader<'_>,
    ) -> Result<Vec<String>, SourceError> {
        let (args, mut warnings) = (reader.args, Vec::new());
        let count = selected.entries.len() + selected.late.len();
        let bar = progress_bar(
            ProgressBar::new(count as u64),
            "{wide_bar} {pos}/{len} snapshots, {eta} left",
            args.read_options,
        )?;
        // Where other sources may have the same snapshots, each must be looked at alone.
        let may_merge = args.read_options.may_merge && !reader.duplicates.checks_parts;
        let merged = if may_merge { selected.needed } else { 0 };
        let batching = Batching {
            cut_ns: selected.cut_ns,
            spans_time: args.read_options.detail != Detail::Timeline,
        };
        let batches = batching.batches(&*self.0, &selected.entries[..merged]);
        let seed = args.monitor.seed.unwrap_or_default();
        merge_each(&*self.0, &batches, &args.cache, &seed, |parts, sum| {
            if !sum.map_or(Ok(false), |sum| reader.read_sum(sum))? {
                for (entry, _) in parts {
                    warnings.extend(self.read_entry(entry, false, reader)?);
                }
            }
            bar.inc(parts.len() as u64);
            Ok(())
        })?;
        let margin = selected.needed..selected.entries.len();
        for (at, entry) in selected
            .entries
            .iter()
            .chain(&selected.late)
            .enumerate()
            .skip(merged)
        {
            warnings.extend(self.read_entry(entry, margin.contains(&at), reader)?);
            bar.inc(1);
        }
        Ok(warnings)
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
