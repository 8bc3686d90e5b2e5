//! The pcap format: a file header, then one record for each packet.

use std::io::Read;

use super::link::LinkType;
use super::order::ByteOrder;
use super::records::{Records, checked_length};
use super::{CaptureError, Fault, Packet};

const FILE_HEADER: usize = 24;
/// In the link-type field: its top four bits give the FCS length, in units of two bytes.
const FCS_DECLARED: u32 = 1 << 26;

/// What a file's magic number says about its records.
#[derive(Clone, Copy)]
pub(super) struct Variant {
    order: ByteOrder,
    tick_ns: u64,
    record_header: usize,
}

impl Variant {
    pub(super) fn of(head: &[u8]) -> Option<Self> {
        let magic = head.get(..4)?;
        ByteOrder::BOTH.into_iter().find_map(|order| {
            let (tick_ns, record_header) = match order.u32(magic, 0) {
                0xa1b2_c3d4 => (1000, 16),
                0xa1b2_3c4d => (1, 16),
                // Kuznetzov's variant adds an interface index, a protocol and a packet type.
                0xa1b2_cd34 => (1000, 24),
                _ => return None,
            };
            Some(Self {
                order,
                tick_ns,
                record_header,
            })
        })
    }
}

/// Reads until no whole record remains. The header's snap length is ignored: writers exceed it.
pub(super) fn read<E: From<CaptureError>>(
    records: &mut Records<impl Read>,
    Variant {
        order,
        tick_ns,
        record_header,
    }: Variant,
    mut each: impl FnMut(&Packet<'_>) -> Result<(), E>,
) -> Result<(), E> {
    let Some(header) = records.peek(FILE_HEADER)? else {
        return Ok(());
    };
    let (major, minor) = (order.u16(header, 4), order.u16(header, 6));
    if major != 2 {
        let format = "pcap";
        return Err(CaptureError::UnsupportedVersion {
            format,
            major,
            minor,
        }
        .into());
    }
    let link_field = order.u32(header, 20);
    let link_type = LinkType::from_number(link_field as u16)?;
    let fcs_length = match link_field & FCS_DECLARED {
        0 => 0,
        _ => 2 * (link_field >> 28),
    };
    records.pass(FILE_HEADER);

    loop {
        let corrupt = records.corrupt();
        let Some(header) = records.peek(record_header)? else {
            return Ok(());
        };
        let (seconds, ticks) = (order.u32(header, 0), order.u32(header, 4));
        let (stored, length) = (order.u32(header, 8), order.u32(header, 12));
        let record_length = record_header + checked_length(stored).map_err(corrupt)?;
        let Some(record) = records.peek(record_length)? else {
            // A record that overruns both the file and its own frame is damage rather than a cut.
            if stored > length {
                return Err(corrupt(Fault::StoredLength(stored)).into());
            }
            return Ok(());
        };
        let packet = Packet {
            bytes: &record[record_header..],
            length,
            link: link_type.link,
            time_ns: Some(u64::from(seconds) * 1_000_000_000 + u64::from(ticks) * tick_ns),
            interface: "0",
        };
        each(&link_type.unwrap(packet.without_fcs(fcs_length), order))?;
        records.pass_packet(record_length);
    }
}
