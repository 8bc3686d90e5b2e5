//! Skippable frames: metadata that zstd and lz4 allow, in the same form, between their frames.

use std::io::{self, ErrorKind, Read};

use super::Window;

/// Consumes the skippable frames that come next, if any.
pub(super) fn skip(source: &mut Window<impl Read>) -> io::Result<()> {
    let cut = || {
        io::Error::new(
            ErrorKind::UnexpectedEof,
            "the compressed stream is cut short",
        )
    };
    while let [0x50..=0x5f, 0x2a, 0x4d, 0x18] = source.peek(4)? {
        let size = &source.peek(8)?[4..];
        let size = u32::from_le_bytes(size.try_into().map_err(|_| cut())?);
        let length = 8 + u64::from(size);
        if io::copy(&mut source.by_ref().take(length), &mut io::sink())? < length {
            return Err(cut());
        }
    }
    Ok(())
}
