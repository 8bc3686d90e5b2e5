//! Opens a file or standard input, with decompression, a progress bar and a deadline.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::args::ReadOptions;
use super::error::{SourceError, TOO_SLOW};
use crate::capture::input::{self, Input};

/// A file whose reads fail once the deadline has passed.
struct TimedFile {
    file: File,
    read_options: ReadOptions,
}

impl Read for TimedFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.read_options.is_overdue() {
            true => Err(io::Error::other(TOO_SLOW)),
            false => self.file.read(buffer),
        }
    }
}

pub(super) fn is_standard_input(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Opens a source. On a terminal, a bar shows how much of it has been read.
pub(crate) fn open(path: &Path, read_options: ReadOptions) -> Result<Input, SourceError> {
    let (reader, size): (Box<dyn Read>, _) = if is_standard_input(path) {
        (Box::new(io::stdin()), None)
    } else {
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        (
            Box::new(TimedFile { file, read_options }),
            metadata.is_file().then_some(metadata.len()),
        )
    };
    let (bar, template) = match size {
        Some(size) => (
            ProgressBar::new(size),
            "{wide_bar} {bytes}/{total_bytes}, {eta} left",
        ),
        None => (ProgressBar::no_length(), "{spinner} {bytes} read"),
    };
    let bar = progress_bar(bar, template, read_options)?;
    Ok(input::decompressed(Box::new(bar.wrap_read(reader)))?)
}

/// It shows only on a terminal, and is gone once it is dropped.
pub(super) fn progress_bar(
    bar: ProgressBar,
    template: &str,
    read_options: ReadOptions,
) -> Result<ProgressBar, String> {
    let style = ProgressStyle::with_template(template).map_err(|error| error.to_string())?;
    Ok(match read_options.quiet {
        true => ProgressBar::hidden(),
        false => bar.with_style(style).with_finish(ProgressFinish::AndClear),
    })
}
