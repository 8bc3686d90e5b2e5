//! A whole lz4 stream.
//!
//! `lz4_flex` decodes one frame, and reports the same end of file for the end of a frame, an empty
//! block and a cut between blocks. Looking ahead before each block tells them apart: no magic
//! number is a valid block size.

use std::io::{self, BufRead, ErrorKind, Read};

use lz4_flex::frame::FrameDecoder;

use super::{Window, skippable};

pub(super) const MAGIC: &[u8] = &[0x04, 0x22, 0x4d, 0x18];
pub(super) const LEGACY_MAGIC: &[u8] = &[0x02, 0x21, 0x4c, 0x18];

pub(super) struct Decoder<R: Read> {
    /// `None` only while one frame's decoder hands the source to the next.
    frame: Option<FrameDecoder<Window<R>>>,
    /// Legacy frames have no end mark, so they may end after any block.
    legacy: bool,
    awaits_end_mark: bool,
    /// Decoded bytes of the current block that have not been read.
    unread: usize,
}

impl<R: Read> Decoder<R> {
    pub(super) fn new(source: Window<R>) -> Self {
        Self {
            frame: Some(FrameDecoder::new(source)),
            legacy: false,
            awaits_end_mark: false,
            unread: 0,
        }
    }

    fn frame(&mut self) -> &mut FrameDecoder<Window<R>> {
        self.frame.as_mut().expect("a decoder is always put back")
    }

    /// Decodes a block, which may be empty. Returns false at the proper end of the stream.
    fn next_block(&mut self) -> io::Result<bool> {
        if !self.awaits_end_mark {
            let source = self.frame().get_mut();
            skippable::skip(source)?;
            match source.peek(4)? {
                [] => return Ok(false),
                magic @ (MAGIC | LEGACY_MAGIC) => {
                    self.legacy = magic == LEGACY_MAGIC;
                    // A used decoder keeps buffers that were sized for its last frame.
                    let source = self.frame.take().map(FrameDecoder::into_inner);
                    self.frame = source.map(FrameDecoder::new);
                }
                _ => {}
            }
        }
        self.unread = self.frame().fill_buf()?.len();
        if self.unread == 0 && self.frame().get_ref().ended() {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        self.awaits_end_mark = self.unread > 0 && !self.legacy;
        Ok(true)
    }
}

impl<R: Read> Read for Decoder<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.unread == 0 {
            if !self.next_block()? {
                return Ok(0);
            }
        }
        let read = self.frame().read(out)?;
        self.unread -= read;
        Ok(read)
    }
}
