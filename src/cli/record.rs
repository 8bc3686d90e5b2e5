//! `record`: sources to a snapshot file.

use std::fs::{self, OpenOptions};
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use clap::Args;

use crate::capture::{self, input};
use crate::query::QueryArgs;
use crate::source::{SourceArgs, read};
use crate::sys::replacement::Replacement;

#[derive(Args)]
pub(super) struct RecordArgs {
    /// The snapshot file to write, or - for standard output
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,

    /// Only this monitor's snapshots. Captures are counted under this name
    #[arg(long, value_name = "NAME")]
    monitor: Option<String>,

    #[command(flatten)]
    sources: SourceArgs,
}

pub(super) fn run(
    RecordArgs {
        output,
        monitor,
        sources,
    }: &RecordArgs,
) -> Result<(), String> {
    let cannot_write = |error: io::Error| format!("cannot write {}: {error}", output.display());
    let args = QueryArgs {
        monitor: monitor.clone(),
        ..QueryArgs::default()
    };
    let write_to = |out: &mut dyn Write| {
        let mut found_any = false;
        read::read_all(sources, &args, None, |snapshot| {
            found_any = true;
            // Snapshots pass through unmerged, so each keeps its identity and counts once.
            let (asked, kept) = (&sources.selection, &snapshot.header.scope);
            if asked.key.is_some_and(|key| key != kept.key)
                || asked
                    .filter
                    .as_ref()
                    .is_some_and(|filter| *filter != kept.filter)
            {
                return Err("record cannot change a snapshot's --key or --filter".to_owned());
            }
            if asked.distinct.is_some() && asked.distinct != snapshot.distinct() {
                return Err("record cannot change a snapshot's --distinct".to_owned());
            }
            out.write_all(&snapshot.encode()).map_err(cannot_write)
        })?;
        match monitor {
            Some(name) if !found_any => Err(format!("no snapshot is of the monitor {name:?}")),
            _ => out.flush().map_err(cannot_write),
        }
    };

    if output.as_os_str() == "-" {
        if io::stdout().is_terminal() {
            return Err("snapshots are not text: redirect the output, or name a file".to_owned());
        }
        return write_to(&mut io::stdout().lock());
    }
    let target = fs::canonicalize(output).unwrap_or_else(|_| output.clone());
    if output.exists() && !target.is_file() {
        // A pipe or a device cannot be replaced.
        return write_to(
            &mut OpenOptions::new()
                .write(true)
                .open(output)
                .map_err(cannot_write)?,
        );
    }
    if holds_a_capture(&target) {
        return Err(format!(
            "{} is a capture, and is not overwritten",
            output.display()
        ));
    }
    let mut new = Replacement::of(&target).map_err(|error| cannot_write(error.kind().into()))?;
    write_to(new.file())?;
    new.finish().map_err(cannot_write)
}

fn holds_a_capture(path: &Path) -> bool {
    let opened = fs::File::open(path).and_then(|file| input::decompressed(Box::new(file)));
    opened.is_ok_and(|input| capture::is_capture(input.head()))
}
