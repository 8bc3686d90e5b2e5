//! Why a capture cannot be read.

use std::io;

use thiserror::Error;

use super::{MAX_LENGTH, link_names};

/// Why a capture cannot be read. A `packet` is the first one not delivered, counted from 1.
#[derive(Debug, Error)]
#[non_exhaustive]
pub enum CaptureError {
    /// The input does not start as a capture does.
    #[error("not a capture: the data is neither pcap nor pcapng")]
    NotACapture,
    /// The file is laid out in a way that this reader does not know.
    #[error("{format} version {major}.{minor} is not supported")]
    UnsupportedVersion {
        /// "pcap" or "pcapng".
        format: &'static str,
        /// The major version.
        major: u16,
        /// The minor version.
        minor: u16,
    },
    /// The frames have a link type, given by number, that no flow key can be taken from.
    #[error("link type {} is not supported; the supported ones are {}", link_names::describe(*.0), link_names::SUPPORTED)]
    UnsupportedLink(u16),
    /// The file contradicts its format.
    #[error("the capture is corrupt at packet {packet}: {fault}")]
    Corrupt {
        /// Where reading stopped.
        packet: u64,
        /// What is wrong.
        fault: Fault,
    },
    /// Reading or decompression failed.
    #[error("cannot read packet {packet}: {error}")]
    Read {
        /// Where reading stopped.
        packet: u64,
        /// What the input reported.
        error: io::Error,
    },
}

/// What is wrong with a corrupt capture.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// A length field is beyond [`MAX_LENGTH`].
    #[error("a length of {0} bytes is over the limit of {limit} MiB", limit = MAX_LENGTH >> 20)]
    TooLong(u32),
    /// A block's length is too small for its kind, or is not a multiple of 4.
    #[error("{0} is not a valid block length")]
    BlockLength(u32),
    /// A block's two length fields disagree.
    #[error("a block gives its length as {0} at its start and {1} at its end")]
    LengthsDiffer(u32, u32),
    /// A packet's stored length is more than there is room for.
    #[error("a stored length of {0} bytes does not fit the packet's record")]
    StoredLength(u32),
    /// A packet names an interface that its section has not described.
    #[error("interface {0} is unknown")]
    UnknownInterface(u32),
    /// A section describes more interfaces than the limit given.
    #[error("a section has more than {0} interfaces")]
    TooManyInterfaces(usize),
    /// The part named cannot be parsed.
    #[error("{0} is malformed")]
    Malformed(&'static str),
}
