//! A capture's bytes, a record at a time, with the packet count that messages need.

use std::io::{BufRead, Read};

use super::input::Window;
use super::{CaptureError, Fault, MAX_LENGTH};

pub(super) struct Records<R> {
    window: Window<R>,
    packets: u64,
}

impl<R: Read> Records<R> {
    pub(super) fn new(input: R) -> Self {
        Self {
            window: Window::new(input),
            packets: 0,
        }
    }

    /// The next `length` bytes, or `None` if the input ends before them.
    #[inline]
    pub(super) fn peek(&mut self, length: usize) -> Result<Option<&[u8]>, CaptureError> {
        Ok(self.peek_up_to(length)?.get(..length))
    }

    #[inline]
    fn peek_up_to(&mut self, length: usize) -> Result<&[u8], CaptureError> {
        let packet = self.packets + 1;
        self.window
            .peek(length)
            .map_err(|error| CaptureError::Read { packet, error })
    }

    /// Moves past a record that holds no packet.
    pub(super) fn pass(&mut self, length: usize) {
        self.window.consume(length);
    }

    /// Moves past a record that holds a packet.
    #[inline]
    pub(super) fn pass_packet(&mut self, length: usize) {
        self.window.consume(length);
        self.packets += 1;
    }

    pub(super) fn packets(&self) -> u64 {
        self.packets
    }

    /// Makes faults into errors that name the coming packet.
    #[inline]
    pub(super) fn corrupt(&self) -> impl Fn(Fault) -> CaptureError + Copy + use<R> {
        let packet = self.packets + 1;
        move |fault| CaptureError::Corrupt { packet, fault }
    }

    /// What to tell the user once no whole record remains, unless the input ended properly.
    pub(super) fn cut_warning(&mut self) -> Result<Option<String>, CaptureError> {
        let partial = !self.peek_up_to(1)?.is_empty();
        let cause = self
            .window
            .cut()
            .or(partial.then_some("the capture is cut short"));
        Ok(cause.map(|cause| match self.packets {
            0 => format!("{cause} before its first whole packet"),
            last => format!("{cause} after packet {last}; the packets up to there are counted"),
        }))
    }
}

/// A length field that is safe to wait for.
#[inline]
pub(super) fn checked_length(length: u32) -> Result<usize, Fault> {
    if length > MAX_LENGTH {
        return Err(Fault::TooLong(length));
    }
    Ok(length as usize)
}
