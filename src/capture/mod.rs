//! Streams the packets of a pcap or pcapng capture, without copying or allocating for each.

mod clock;
mod error;
#[cfg(test)]
mod fixtures;
pub mod input;
mod interface;
pub(crate) mod kernel;
mod link;
mod link_names;
pub(crate) mod live;
#[cfg(test)]
mod omission_tests;
mod options;
mod order;
mod pcap;
mod pcapng;
mod records;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io::Read;

pub use error::{CaptureError, Fault};

use self::records::Records;
use crate::packet::Link;

/// The longest pcap packet or pcapng block that is read, in bytes. A longer one counts as damage.
pub const MAX_LENGTH: u32 = 64 << 20;

/// One captured frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    /// As much of the frame as was stored, without any declared frame check sequence (FCS).
    pub bytes: &'a [u8],
    /// The frame's original length, without any declared FCS.
    pub length: u32,
    /// What `bytes` starts with.
    pub link: Link,
    /// Nanoseconds since 1970, clamped to what fits. Simple packet blocks have no time.
    pub time_ns: Option<u64>,
    /// The interface's name, or else its index in its section: "0" in a pcap file.
    pub interface: &'a str,
}

impl Packet<'_> {
    /// Takes off the frame's last `fcs_length` bytes, which a short snap length may have missed.
    #[inline]
    fn without_fcs(mut self, fcs_length: u32) -> Self {
        if fcs_length > 0 {
            self.length = self.length.saturating_sub(fcs_length);
            self.bytes = self.bytes.get(..self.length as usize).unwrap_or(self.bytes);
        }
        self
    }
}

/// Whether a stream that starts with `head` is a capture. Four bytes are enough to tell.
pub fn is_capture(head: &[u8]) -> bool {
    head.starts_with(&pcapng::MAGIC) || pcap::Variant::of(head).is_some()
}

/// Calls `each` for every packet in order, and returns warnings for the user.
///
/// `input` needs no buffering. If it ends in mid-record, or fails with
/// [`std::io::ErrorKind::UnexpectedEof`], the result is the whole packets so far and a warning.
/// Packets of an unsupported link type get a warning too, unless there are no others.
///
/// # Errors
///
/// Stops at the first error from `each`, or at the first [`CaptureError`].
pub fn read<E: From<CaptureError>>(
    input: impl Read,
    each: impl FnMut(&Packet<'_>) -> Result<(), E>,
) -> Result<Vec<String>, E> {
    Ok(read_with_drops(input, each)?.warnings)
}

/// What there is to say about a capture besides its packets.
pub(crate) struct Summary {
    pub warnings: Vec<String>,
    /// The packets that it says were dropped while it was taken.
    pub dropped: u64,
}

/// The packets of a capture that were not passed on.
#[derive(Default)]
struct LeftOut {
    dropped: u64,
    /// By the number of their link type.
    unsupported: BTreeMap<u16, u64>,
}

/// As [`read`].
pub(crate) fn read_with_drops<E: From<CaptureError>>(
    input: impl Read,
    each: impl FnMut(&Packet<'_>) -> Result<(), E>,
) -> Result<Summary, E> {
    let mut records = Records::new(input);
    let LeftOut {
        dropped,
        unsupported,
    } = match records.peek(4)? {
        Some(magic) if magic == pcapng::MAGIC => pcapng::read(&mut records, each)?,
        magic => {
            let variant = magic
                .and_then(pcap::Variant::of)
                .ok_or(CaptureError::NotACapture)?;
            pcap::read(&mut records, variant, each)?;
            LeftOut::default()
        }
    };
    if let Some(&number) = unsupported.keys().next()
        && unsupported.values().sum::<u64>() == records.packets()
    {
        return Err(CaptureError::UnsupportedLink(number).into());
    }
    let warning = |(number, count)| {
        let link_type = link_names::describe(number);
        format!("link type {link_type} is not supported; its packets are left out: {count}")
    };
    let warnings = unsupported
        .into_iter()
        .map(warning)
        .chain(records.cut_warning()?)
        .collect();
    Ok(Summary { warnings, dropped })
}
