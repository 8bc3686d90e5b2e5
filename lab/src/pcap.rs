//! Writes Ethernet captures.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::time::Duration;

/// A little-endian pcap file with microsecond times.
pub struct Writer(BufWriter<File>);

impl Writer {
    /// Creates the file and writes its header.
    pub fn create(path: &Path) -> io::Result<Self> {
        Self::to(File::create(path)?)
    }

    /// The same for an open file or pipe.
    pub fn to(file: File) -> io::Result<Self> {
        let mut writer = Self(BufWriter::with_capacity(1 << 16, file));
        writer.words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 262_144, 1])?;
        Ok(writer)
    }

    /// Appends the stored bytes of a frame that was `length` bytes long.
    pub fn write(&mut self, time: Duration, stored: &[u8], length: u32) -> io::Result<()> {
        let seconds = time.as_secs() as u32;
        self.words(&[seconds, time.subsec_micros(), stored.len() as u32, length])?;
        self.0.write_all(stored)
    }

    /// Flushes the file.
    pub fn finish(mut self) -> io::Result<()> {
        self.0.flush()
    }

    fn words(&mut self, words: &[u32]) -> io::Result<()> {
        words
            .iter()
            .try_for_each(|word| self.0.write_all(&word.to_le_bytes()))
    }
}
