//! A buffered reader that shows any number of coming bytes as one slice.

use std::io::{self, BufRead, ErrorKind, Read};

/// Large enough to make system calls rare, small enough to stay in the processor's cache.
const INITIAL_SIZE: usize = 128 << 10;

/// The unread part of a stream, however the stream splits its reads.
///
/// A stream that fails with [`ErrorKind::UnexpectedEof`] is *cut*. [`Window::peek`] takes that for
/// an ordinary end, so that the bytes before it can be used; `Read` repeats the error after them.
pub(crate) struct Window<R> {
    reader: R,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    ended: bool,
    cut: Option<String>,
}

impl<R: Read> Window<R> {
    pub(crate) fn new(reader: R) -> Self {
        Self {
            reader,
            buffer: vec![0; INITIAL_SIZE],
            start: 0,
            end: 0,
            ended: false,
            cut: None,
        }
    }

    /// The next `count` bytes, or all that remain if those are fewer. Consumes nothing.
    #[inline]
    pub(crate) fn peek(&mut self, count: usize) -> io::Result<&[u8]> {
        if self.end - self.start < count {
            self.refill(count)?;
        }
        Ok(&self.buffer[self.start..self.end.min(self.start + count)])
    }

    /// Whether a read or a peek has asked for bytes beyond the end of the stream.
    pub(crate) fn ended(&self) -> bool {
        self.ended
    }

    /// What the stream said, if it was cut.
    pub(crate) fn cut(&self) -> Option<&str> {
        self.cut.as_deref()
    }

    /// The buffer grows only when it is full of real data, so a false length costs no memory.
    #[cold]
    fn refill(&mut self, count: usize) -> io::Result<()> {
        self.buffer.copy_within(self.start..self.end, 0);
        self.end -= self.start;
        self.start = 0;
        while self.end < count && !self.ended {
            if self.end == self.buffer.len() {
                self.buffer.resize(count.min(2 * self.end), 0);
            }
            match self.reader.read(&mut self.buffer[self.end..]) {
                Ok(0) => self.ended = true,
                Ok(read) => self.end += read,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                    self.ended = true;
                    self.cut = Some(error.to_string());
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

impl<R: Read> Read for Window<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        // Stacked windows would each copy the data, were large reads not passed through.
        if self.start == self.end && !self.ended && out.len() >= INITIAL_SIZE / 2 {
            match self.reader.read(out) {
                Ok(0) => self.ended = true,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                result => return result,
            }
        }
        let read = self.fill_buf()?.read(out)?;
        self.consume(read);
        Ok(read)
    }
}

impl<R: Read> BufRead for Window<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.peek(1)?.is_empty()
            && let Some(message) = self.cut()
        {
            return Err(io::Error::new(ErrorKind::UnexpectedEof, message));
        }
        Ok(&self.buffer[self.start..self.end])
    }

    #[inline]
    fn consume(&mut self, count: usize) {
        self.start = self.end.min(self.start + count);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_false_length_costs_no_memory() {
        let mut window = Window::new(&b"short"[..]);
        assert_eq!(window.peek(1 << 30).unwrap(), b"short");
        assert_eq!(window.buffer.len(), INITIAL_SIZE);
    }

    #[test]
    fn a_long_stream_does_not_grow_the_buffer() {
        let mut window = Window::new(io::repeat(7));
        for _ in 0..10_000 {
            assert_eq!(window.peek(999).unwrap().len(), 999);
            window.consume(999);
        }
        assert_eq!(window.buffer.len(), INITIAL_SIZE);
    }
}
