//! Records: all that monitors need of a packet, in as few words as will hold it.
//!
//! A forwarding thread writes them, and a counting thread reads them. A plain IPv4 packet takes two
//! words, which are nearly a copy of 16 bytes of its header. Records never leave the process, so
//! their layout may change. A record is:
//!
//! | Words | Contents | Present |
//! |---|---|---|
//! | 1 | Flags, the protocol, the length's low 16 bits, and IPv4's source or IPv6's ports | Always |
//! | 1, or 4 | IPv4's destination and ports, or IPv6's addresses | Always |
//! | 1 | The VLAN, the length's high 16 bits, and the VNI | With `EXTRA` |
//! | 2 to 6 | The same again, for the packet inside | With `TUNNEL` |
//! | 6 | The start of the innermost IP header, and of its payload | With `SHORT_ID` |
//! | 12 | An identity's fields, and the outer and inner packets' offsets | With `FULL_ID` |
//! | 1 | The Ethernet destination, and one of OVN's port keys | With `TENANTS` or `DETAILS` |
//! | 2 | The Ethernet source and the TCP flags; the DSCP | With `DETAILS` |
//! | 1 or 3 | The last two rows again, for the packet inside | With those and `TUNNEL` |
//!
//! IP addresses and ports are as on the wire, read as little-endian words. A frame that is not IP
//! has its type in place of the ports. With `TUNNEL`, the inner length is the tunnel's overhead.

mod event;
mod plain;
mod read;
mod run;
#[cfg(test)]
mod tests;
mod write;
mod writer;

use std::hint::select_unpredictable;
use std::sync::atomic::AtomicU64;

pub(crate) use event::{MAX_EVENT, event_words, write_event};
pub(crate) use read::{Record, read_ipv4_records, read_parsed, read_records};
pub(crate) use write::write_records;

use super::packet_id::LEADING_BYTES;
use crate::sketch::Traffic;

/// The most words that one packet takes.
pub(crate) const MAX_RECORD: usize = 30;
/// The most frames in one batch.
pub(crate) const MAX_BATCH: usize = 64;

/// The words in a plain IPv4 packet's record, without and with its id. Any other record is longer.
const IPV4_WORDS: usize = 2;
const IPV4_WITH_ID: usize = IPV4_WORDS + 1 + LEADING_BYTES / 8;

/// The words at a record's end for each key, with [`Form::DETAILS`].
const DETAILED: usize = 3;

// The flags.
const IPV6: u64 = 1;
const EXTRA: u64 = 1 << 1;
const NO_KEY: u64 = 1 << 2;
const TUNNEL: u64 = 1 << 3;
const SHORT_ID: u64 = 1 << 4;
const FULL_ID: u64 = 1 << 5;
/// With `TUNNEL` and `SHORT_ID`: the outer packet is behind a VLAN tag.
const TAGGED: u64 = 1 << 6;

/// A short id's first word has, in this many low bits, how many of its last bytes are the payload's
/// first. The rest of 16 bits is the packet's offset in its frame.
const PAYLOAD_BITS: u32 = 6;

/// What records hold. The default is nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Form(pub u8);

impl Form {
    /// The key of the outermost IP header.
    pub const OUTER: Self = Self(1);
    /// The key of the packet inside a tunnel, or else of the outermost header.
    pub const INNER: Self = Self(1 << 1);
    /// Both keys, and what a packet's id is made of.
    pub const IDS: Self = Self(1 << 2).with(Self::OUTER).with(Self::INNER);
    /// The VLAN is in the keys.
    pub const VLAN: Self = Self(1 << 3);
    /// Each batch has the time at which it arrived.
    pub const TIME: Self = Self(1 << 4);

    /// Both keys, and what tells who a tenant's frame is from and for.
    pub const TENANTS: Self = Self(1 << 5).with(Self::OUTER).with(Self::INNER);
    /// The Ethernet addresses, the TCP flags and the DSCP.
    pub const DETAILS: Self = Self(1 << 6).with(Self::OUTER);
    /// The batch is of drops or upcalls, and says so before its records.
    pub const EVENT: Self = Self(1 << 7).with(Self::OUTER);

    pub const fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[inline(always)]
    pub fn covers(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    #[inline(always)]
    fn ipv4_words(self) -> usize {
        let keyed = if self.covers(Self::IDS) {
            IPV4_WITH_ID
        } else {
            IPV4_WORDS
        };
        keyed + self.link_words()
    }

    /// The words at a record's end, for each of its keys.
    #[inline(always)]
    fn link_words(self) -> usize {
        match self.covers(Self::DETAILS) {
            true => DETAILED,
            false => self.covers(Self::TENANTS).into(),
        }
    }
}

/// The records of frames that arrived together on one port.
#[derive(Clone, Copy)]
pub(crate) struct RecordBatch<'a> {
    pub port: u32,
    pub form: Form,
    pub frames: usize,
    /// The cycle counter as they arrived, in a form that has the time.
    pub cycles: Option<u64>,
    /// Empty if the frames were received. See [`Self::event`].
    pub event: &'a [AtomicU64],
    pub words: &'a [AtomicU64],
}

impl RecordBatch<'_> {
    /// Whether all are plain IPv4 packets, outside any tunnel.
    #[inline(always)]
    pub fn is_all_ipv4(&self) -> bool {
        self.words.len() == self.frames * self.form.ipv4_words()
    }

    pub fn totals(&self) -> BatchTotals {
        let mut totals = BatchTotals::default();
        read_records(self, false, None, |record| totals.add(record.length));
        totals
    }
}

/// The lengths of a batch's frames.
#[derive(Clone, Copy, Default)]
pub(crate) struct BatchTotals {
    pub bytes: u64,
    pub longest_frame: u32,
}

impl BatchTotals {
    /// For a batch of this many frames.
    #[inline(always)]
    pub fn traffic(self, frames: usize) -> Traffic {
        Traffic {
            packets: frames as u64,
            bytes: self.bytes,
        }
    }

    #[inline(always)]
    pub fn add(&mut self, length: u32) {
        self.bytes += u64::from(length);
        // A branch would be mispredicted where lengths vary.
        self.longest_frame =
            select_unpredictable(length > self.longest_frame, length, self.longest_frame);
    }
}
