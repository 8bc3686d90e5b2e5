//! What a pcapng interface description says about its packets.

use std::cell::Cell;

use super::clock::Clock;
use super::order::ByteOrder;
use super::{Fault, options};

const IF_NAME: u16 = 2;
const IF_TSRESOL: u16 = 9;
const IF_FCSLEN: u16 = 13;
const IF_TSOFFSET: u16 = 14;
// Of statistics: drops by the interface, and by the operating system.
const ISB_IFDROP: u16 = 5;
const ISB_OSDROP: u16 = 7;

/// Names are cut to this many bytes, which bounds the memory that a section's interfaces take.
const MAX_NAME: usize = 256;

pub(super) struct InterfaceDescription {
    pub(super) name: String,
    /// Kept as a number, because an unsupported link does no harm until a packet uses it.
    pub(super) link_type: u16,
    pub(super) snap_length: u32,
    pub(super) fcs_length: u32,
    pub(super) clock: Clock,
    /// The packets that it dropped, by its newest statistics and by the sum of its packets' counts.
    pub(super) drops_in_statistics: u64,
    pub(super) drops_between_packets: Cell<u64>,
}

impl InterfaceDescription {
    /// The bytes of a description's body that come before its options.
    pub(super) const FIXED_FIELDS: usize = 8;

    /// Parses a body of at least [`Self::FIXED_FIELDS`] bytes.
    pub(super) fn parse(body: &[u8], order: ByteOrder, index: usize) -> Result<Self, Fault> {
        let mut name = None;
        let mut resolution = Clock::MICROSECONDS;
        let mut offset_seconds = 0;
        let mut fcs_length = 0;
        options::visit(&body[Self::FIXED_FIELDS..], order, |code, value| {
            match (code, value) {
                (IF_NAME, _) => name = parse_name(value),
                (IF_TSRESOL, &[value]) => resolution = value,
                (IF_TSOFFSET, _) if value.len() == 8 => offset_seconds = order.i64(value, 0),
                // The unit is meant to be bits, but writers also give bytes. No FCS is under 8 bits.
                (IF_FCSLEN, &[bytes @ 0..8]) => fcs_length = bytes,
                (IF_FCSLEN, &[bits]) => fcs_length = bits / 8,
                _ => {}
            }
        })?;
        Ok(Self {
            name: name.unwrap_or_else(|| index.to_string()),
            link_type: order.u16(body, 0),
            snap_length: match order.u32(body, 4) {
                0 => u32::MAX,
                limit => limit,
            },
            fcs_length: fcs_length.into(),
            clock: Clock::new(resolution, offset_seconds),
            drops_in_statistics: 0,
            drops_between_packets: Cell::new(0),
        })
    }

    /// Takes the options of a statistics block, whose counts are since the capture's start.
    pub(super) fn note_statistics(
        &mut self,
        options: &[u8],
        order: ByteOrder,
    ) -> Result<(), Fault> {
        let mut drops = 0u64;
        options::visit(options, order, |code, value| {
            if matches!(code, ISB_IFDROP | ISB_OSDROP) {
                drops = drops.saturating_add(options::count(value, order));
            }
        })?;
        self.drops_in_statistics = self.drops_in_statistics.max(drops);
        Ok(())
    }

    pub(super) fn drops(&self) -> u64 {
        self.drops_in_statistics
            .max(self.drops_between_packets.get())
    }
}

/// Some writers include the terminator of a C string.
fn parse_name(value: &[u8]) -> Option<String> {
    let length = value
        .iter()
        .take(MAX_NAME)
        .take_while(|&&byte| byte != 0)
        .count();
    (length > 0).then(|| String::from_utf8_lossy(&value[..length]).into_owned())
}
