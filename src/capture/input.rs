//! Opens a stream that may be compressed. The format is told by content, so pipes work too.

mod lz4;
mod skippable;
#[cfg(test)]
mod tests;
mod window;

use std::io::{self, ErrorKind, Read};

use flate2::bufread::MultiGzDecoder;

pub(crate) use window::Window;

const HEAD_LENGTH: usize = 8;
/// With fewer bytes than this, nothing can tell what a stream holds.
const MAGIC_LENGTH: usize = 4;
/// Allows all that `zstd --long` can write. A window takes up memory only as data fills it.
const ZSTD_WINDOW_LOG: u32 = if usize::BITS < 64 { 30 } else { 31 };

/// The decompressed bytes of a stream.
///
/// If a compressed stream is cut short, reads give all that can be decoded and then fail with
/// [`ErrorKind::UnexpectedEof`]. If it is damaged, they fail with [`ErrorKind::InvalidData`].
pub struct Input {
    head: Vec<u8>,
    stream: Window<Box<dyn Read>>,
}

impl Input {
    /// The first 8 bytes, or all of a shorter stream. Reading starts with these same bytes.
    pub fn head(&self) -> &[u8] {
        &self.head
    }
}

impl Read for Input {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.stream.read(out)
    }
}

/// Undoes gzip, zstd or lz4 compression, and passes uncompressed data through.
///
/// # Errors
///
/// Fails on bzip2, xz and zip, and when a compressed stream is damaged or cut so early that its
/// first bytes cannot be decoded.
pub fn decompressed(reader: Box<dyn Read>) -> io::Result<Input> {
    let mut source = Window::new(reader);
    skippable::skip(&mut source)?;
    let mut stream = match source.peek(HEAD_LENGTH)? {
        [0x1f, 0x8b, ..] => decoded("gzip", MultiGzDecoder::new(source)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => {
            let mut decoder = zstd::Decoder::with_buffer(source)?;
            decoder.window_log_max(ZSTD_WINDOW_LOG)?;
            decoded("zstd", decoder)
        }
        head if head.starts_with(lz4::MAGIC) || head.starts_with(lz4::LEGACY_MAGIC) => {
            decoded("lz4", lz4::Decoder::new(source))
        }
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => return Err(unsupported("bzip2", "bzip2 -dc")),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => return Err(unsupported("xz", "xz -dc")),
        [b'P', b'K', 3, 4, ..] => return Err(unsupported("zip", "unzip -p")),
        _ => source,
    };
    let head = stream.peek(HEAD_LENGTH)?.to_vec();
    match stream.cut() {
        Some(cut) if head.len() < MAGIC_LENGTH => Err(io::Error::new(
            ErrorKind::UnexpectedEof,
            format!("{cut}, too early for anything to be read"),
        )),
        _ => Ok(Input { head, stream }),
    }
}

fn unsupported(format: &str, command: &str) -> io::Error {
    let message = format!(
        "{format} compression is not supported; pipe the file through `{command}` and give `-` as the source"
    );
    io::Error::new(ErrorKind::Unsupported, message)
}

fn decoded(format: &'static str, decoder: impl Read + 'static) -> Window<Box<dyn Read>> {
    Window::new(Box::new(Labelled { format, decoder }))
}

/// Gives every decoder's errors the same kinds, and messages that name the format.
struct Labelled<D> {
    format: &'static str,
    decoder: D,
}

impl<D: Read> Read for Labelled<D> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let format = self.format;
        self.decoder.read(out).map_err(|error| match error.kind() {
            _ if error.raw_os_error().is_some() => error,
            kind @ ErrorKind::UnexpectedEof => {
                io::Error::new(kind, format!("the {format} stream is cut short"))
            }
            _ => io::Error::new(
                ErrorKind::InvalidData,
                format!("the {format} stream cannot be decoded: {error}"),
            ),
        })
    }
}
