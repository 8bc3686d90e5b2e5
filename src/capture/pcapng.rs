//! The pcapng format: blocks, in sections that each have their own byte order and interfaces.
//!
//! Blocks are taken apart here and not by `pcap_parser`, whose block parsers allocate for every
//! packet with options, misread big-endian option values and know no obsolete packet block.

use std::io::Read;

use super::interface::InterfaceDescription;
use super::link::LinkType;
use super::order::ByteOrder;
use super::records::{Records, checked_length};
use super::{CaptureError, Fault, LeftOut, Packet, options};

/// A section header's block type, which reads the same in both byte orders.
pub(super) const MAGIC: [u8; 4] = SECTION_HEADER.to_be_bytes();
const BYTE_ORDER_MARK: u32 = 0x1a2b_3c4d;

const SECTION_HEADER: u32 = 0x0a0d_0d0a;
const INTERFACE: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const STATISTICS: u32 = 5;
const ENHANCED_PACKET: u32 = 6;

/// The type and length before a block's body, and the length again after it.
const FRAMING: usize = 12;
/// The bytes of a body that come before its packet data or options.
const SECTION_FIELDS: usize = 16;
const SIMPLE_FIELDS: usize = 4;
const STATISTICS_FIELDS: usize = 12;
const TIMED_FIELDS: usize = 20;

/// The option whose bits 5 to 8 give a packet's FCS length in bytes, or 0 if it is unknown.
const PACKET_FLAGS: u16 = 2;
/// The option that counts the packets which were dropped just before this one.
const DROP_COUNT: u16 = 4;
const MAX_INTERFACES: usize = 1 << 16;

/// Reads until no whole block remains. The input must start with [`MAGIC`].
pub(super) fn read<E: From<CaptureError>>(
    records: &mut Records<impl Read>,
    mut each: impl FnMut(&Packet<'_>) -> Result<(), E>,
) -> Result<LeftOut, E> {
    if records
        .peek(FRAMING)?
        .is_some_and(|start| section_order(start).is_none())
    {
        return Err(CaptureError::NotACapture.into());
    }
    let mut section = Section {
        order: ByteOrder::Little,
        interfaces: Vec::new(),
    };
    let mut left_out = LeftOut::default();
    loop {
        let corrupt = records.corrupt();
        let Some(start) = records.peek(FRAMING)? else {
            break;
        };
        let kind = section.order.u32(start, 0);
        if kind == SECTION_HEADER {
            let malformed = corrupt(Fault::Malformed("a section header"));
            section.order = section_order(start).ok_or(malformed)?;
            section.end(&mut left_out);
        }
        let length = block_length(kind, section.order.u32(start, 4)).map_err(corrupt)?;
        let Some(block) = records.peek(length)? else {
            break;
        };
        let body = body(block, section.order).map_err(corrupt)?;
        if matches!(kind, ENHANCED_PACKET | OBSOLETE_PACKET | SIMPLE_PACKET) {
            let frame = match kind {
                SIMPLE_PACKET => section.simple_frame(body),
                _ => section.timed_frame(kind, body),
            };
            let frame = frame.map_err(corrupt)?;
            match LinkType::from_number(frame.interface.link_type) {
                Ok(link_type) => each(&frame.into_packet(link_type, section.order))?,
                Err(_) => {
                    *left_out
                        .unsupported
                        .entry(frame.interface.link_type)
                        .or_default() += 1
                }
            }
            records.pass_packet(length);
        } else {
            match kind {
                SECTION_HEADER => check_version(body, section.order)?,
                INTERFACE => section.add_interface(body).map_err(corrupt)?,
                // Statistics that cannot be read cost no packet.
                STATISTICS => _ = section.add_statistics(body),
                _ => {}
            }
            records.pass(length);
        }
    }
    section.end(&mut left_out);
    Ok(left_out)
}

fn section_order(start: &[u8]) -> Option<ByteOrder> {
    ByteOrder::BOTH
        .into_iter()
        .find(|order| order.u32(start, 8) == BYTE_ORDER_MARK)
}

fn check_version(body: &[u8], order: ByteOrder) -> Result<(), CaptureError> {
    match (order.u16(body, 4), order.u16(body, 6)) {
        (1, _) => Ok(()),
        (major, minor) => Err(CaptureError::UnsupportedVersion {
            format: "pcapng",
            major,
            minor,
        }),
    }
}

/// Checks a stated length, so that the block's fixed fields can be read without further checks.
#[inline]
fn block_length(kind: u32, stated: u32) -> Result<usize, Fault> {
    let fields = match kind {
        ENHANCED_PACKET | OBSOLETE_PACKET => TIMED_FIELDS,
        SIMPLE_PACKET => SIMPLE_FIELDS,
        INTERFACE => InterfaceDescription::FIXED_FIELDS,
        SECTION_HEADER => SECTION_FIELDS,
        _ => 0,
    };
    let length = checked_length(stated)?;
    if length < FRAMING + fields || !length.is_multiple_of(4) {
        return Err(Fault::BlockLength(stated));
    }
    Ok(length)
}

#[inline]
fn body(block: &[u8], order: ByteOrder) -> Result<&[u8], Fault> {
    let end = block.len() - 4;
    let (leading, trailing) = (order.u32(block, 4), order.u32(block, end));
    if leading != trailing {
        return Err(Fault::LengthsDiffer(leading, trailing));
    }
    Ok(&block[8..end])
}

struct Section {
    order: ByteOrder,
    interfaces: Vec<InterfaceDescription>,
}

impl Section {
    fn end(&mut self, left_out: &mut LeftOut) {
        for interface in self.interfaces.drain(..) {
            left_out.dropped = left_out.dropped.saturating_add(interface.drops());
        }
    }

    fn add_statistics(&mut self, body: &[u8]) -> Option<()> {
        let (fields, options) = body.split_at_checked(STATISTICS_FIELDS)?;
        let interface = self
            .interfaces
            .get_mut(self.order.u32(fields, 0) as usize)?;
        interface.note_statistics(options, self.order).ok()
    }

    fn add_interface(&mut self, body: &[u8]) -> Result<(), Fault> {
        let index = self.interfaces.len();
        if index == MAX_INTERFACES {
            return Err(Fault::TooManyInterfaces(MAX_INTERFACES));
        }
        self.interfaces
            .push(InterfaceDescription::parse(body, self.order, index)?);
        Ok(())
    }

    #[inline]
    fn interface(&self, index: u32) -> Result<&InterfaceDescription, Fault> {
        self.interfaces
            .get(index as usize)
            .ok_or(Fault::UnknownInterface(index))
    }

    /// An enhanced or obsolete packet block. They differ only in the interface field's width.
    #[inline]
    fn timed_frame<'a>(&'a self, kind: u32, body: &'a [u8]) -> Result<Frame<'a>, Fault> {
        let order = self.order;
        let (fields, data) = body.split_at(TIMED_FIELDS);
        let interface = self.interface(match kind {
            OBSOLETE_PACKET => order.u16(fields, 0).into(),
            _ => order.u32(fields, 0),
        })?;
        let ticks = u64::from(order.u32(fields, 4)) << 32 | u64::from(order.u32(fields, 8));
        let bytes = stored_bytes(data, order.u32(fields, 12))?;
        let mut fcs_length = interface.fcs_length;
        options::visit(
            &data[bytes.len().next_multiple_of(4)..],
            order,
            |code, value| {
                if code == PACKET_FLAGS
                    && value.len() == 4
                    && let declared @ 1.. = (order.u32(value, 0) >> 5) & 0xf
                {
                    fcs_length = declared;
                } else if code == DROP_COUNT {
                    let drops = &interface.drops_between_packets;
                    drops.set(drops.get().saturating_add(options::count(value, order)));
                }
            },
        )?;
        let length = order.u32(fields, 16);
        Ok(Frame {
            interface,
            bytes,
            length,
            fcs_length,
            ticks: Some(ticks),
        })
    }

    /// A simple packet block states no stored length: only the snap length tells data from padding.
    #[inline]
    fn simple_frame<'a>(&'a self, body: &'a [u8]) -> Result<Frame<'a>, Fault> {
        let interface = self.interface(0)?;
        let length = self.order.u32(body, 0);
        let bytes = stored_bytes(&body[SIMPLE_FIELDS..], length.min(interface.snap_length))?;
        Ok(Frame {
            interface,
            bytes,
            length,
            fcs_length: interface.fcs_length,
            ticks: None,
        })
    }
}

#[inline]
fn stored_bytes(data: &[u8], stored: u32) -> Result<&[u8], Fault> {
    data.get(..stored as usize)
        .ok_or(Fault::StoredLength(stored))
}

/// A packet block's content, as the file states it.
struct Frame<'a> {
    interface: &'a InterfaceDescription,
    bytes: &'a [u8],
    length: u32,
    fcs_length: u32,
    ticks: Option<u64>,
}

impl<'a> Frame<'a> {
    #[inline]
    fn into_packet(self, link_type: LinkType, order: ByteOrder) -> Packet<'a> {
        let packet = Packet {
            bytes: self.bytes,
            length: self.length,
            link: link_type.link,
            time_ns: self.ticks.map(|ticks| self.interface.clock.time_ns(ticks)),
            interface: &self.interface.name,
        };
        link_type.unwrap(packet.without_fcs(self.fcs_length), order)
    }
}
