//! sFlow version 5, and the record that we add to it. docs/vnf.md specifies that record.

mod decode;
mod encode;
mod envelope;
mod flow_sample;
#[cfg(test)]
mod tests;
mod xdr;

pub(crate) use decode::Datagram;
pub(crate) use encode::{Encoder, MIN_MTU, SubAgent};
pub(crate) use envelope::{Addresses, Mac, SOURCE_PORT};
pub(crate) use flow_sample::FlowSample;

use crate::sketch::{Measures, Traffic};

pub(crate) const UDP_PORT: u16 = 6343;
/// RFC 5612 reserves this enterprise number for examples.
pub(crate) const EXAMPLE_ENTERPRISE: u32 = 32_473;
const VERSION: u32 = 5;
/// sFlow's frame lengths include the frame check sequence, and ours do not.
const FCS: u32 = 4;

// Types of address.
const IPV4: u32 = 1;
const IPV6: u32 = 2;
// Formats of samples.
const FLOW_SAMPLE: u32 = 1;
const COUNTERS_SAMPLE: u32 = 2;
const EXPANDED_FLOW_SAMPLE: u32 = 3;
// A format of flow records, and a protocol in it.
const SAMPLED_HEADER: u32 = 1;
const ETHERNET: u32 = 1;

/// A format's low bits are its number, and the others its enterprise.
const FORMAT_BITS: u32 = 12;
const REPORT_FORMAT: u32 = 1;
/// Tells our record from others, whatever the enterprise.
const REPORT_MAGIC: u32 = u32::from_be_bytes(*b"OVSK");
/// Of a port.
const MAX_NAME: usize = 64;

/// Whether the bytes start as a datagram does.
pub(crate) fn has_version(bytes: &[u8]) -> bool {
    bytes.starts_with(&VERSION.to_be_bytes())
}

/// A sub-agent's counters, from its start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Progress {
    /// Every frame.
    pub total: Traffic,
    /// What its samples stand for, sent or not.
    pub sampled: Traffic,
}

impl Progress {
    pub fn since(self, earlier: Self) -> Self {
        Self {
            total: self.total.minus(earlier.total),
            sampled: self.sampled.minus(earlier.sampled),
        }
    }

    #[inline(always)]
    pub fn words(self) -> [u64; 4] {
        let Self { total, sampled } = self;
        [total.packets, total.bytes, sampled.packets, sampled.bytes]
    }

    #[inline(always)]
    pub fn from_words([packets, bytes, sampled_packets, sampled_bytes]: [u64; 4]) -> Self {
        Self {
            total: Traffic { packets, bytes },
            sampled: Traffic {
                packets: sampled_packets,
                bytes: sampled_bytes,
            },
        }
    }
}

/// What sFlow cannot say. Each of our datagrams has one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Report {
    /// Random, and new each time that a sub-agent starts.
    pub run: u64,
    /// Whether the sub-agent stops with this datagram.
    pub is_last: bool,
    pub epoch_start_ns: u64,
    pub epoch_length_ns: u64,
    pub rate: u32,
    pub longest_frame: u32,
    pub at_epoch_start: Progress,
    /// At either end of the stretch of packets that the datagram is about.
    pub before: Progress,
    pub after: Progress,
}

/// An input port of a datagram's samples.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Port<N> {
    pub ifindex: u32,
    /// What stands for it in a key.
    pub id: u32,
    pub name: N,
}
