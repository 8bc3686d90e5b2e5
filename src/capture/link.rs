//! Link-type numbers, which pcap and pcapng share, and the headers that only captures have.

use super::order::ByteOrder;
use super::{CaptureError, Packet};
use crate::packet::{Link, declared_length};

/// The attribute of an NFLOG message that holds the packet.
const NFULA_PAYLOAD: u16 = 9;
/// Of a cooked header's packet types.
const SENT_BY_US: u8 = 4;

/// What a capture puts in front of the link's own header.
#[derive(Clone, Copy)]
enum Prefix {
    None,
    /// One byte.
    Direction,
    /// Netfilter's log message, whose attributes are in the file's byte order.
    Nflog,
}

#[derive(Clone, Copy)]
pub(super) struct LinkType {
    pub link: Link,
    prefix: Prefix,
}

impl LinkType {
    /// `link_names::SUPPORTED` lists these numbers for the user.
    #[inline]
    pub fn from_number(number: u16) -> Result<Self, CaptureError> {
        let (link, prefix) = match number {
            1 => (Link::Ethernet, Prefix::None),
            12 | 14 | 101 | 228 | 229 => (Link::RawIp, Prefix::None),
            0 | 108 => (Link::Loopback, Prefix::None),
            113 => (Link::LinuxCooked, Prefix::None),
            276 => (Link::LinuxCooked2, Prefix::None),
            9 | 50 => (Link::Ppp, Prefix::None),
            204 => (Link::Ppp, Prefix::Direction),
            51 => (Link::Pppoe, Prefix::None),
            104 => (Link::CiscoHdlc, Prefix::None),
            205 => (Link::CiscoHdlc, Prefix::Direction),
            239 => (Link::RawIp, Prefix::Nflog),
            _ => return Err(CaptureError::UnsupportedLink(number)),
        };
        Ok(Self { link, prefix })
    }

    /// Takes off what was never on the wire.
    #[inline]
    pub fn unwrap<'a>(self, packet: Packet<'a>, order: ByteOrder) -> Packet<'a> {
        let start = match self.prefix {
            Prefix::None => return packet,
            Prefix::Direction => 1,
            Prefix::Nflog => nflog_payload(packet.bytes, order).unwrap_or(packet.bytes.len()),
        };
        let bytes = packet.bytes.get(start..).unwrap_or_default();
        let length = match self.prefix {
            // The kernel may have copied only the packet's start, and pads it.
            Prefix::Nflog => declared_length(bytes, Link::RawIp),
            _ => None,
        };
        let length = length.unwrap_or(packet.length.saturating_sub(start as u32));
        Packet {
            bytes,
            length,
            ..packet
        }
    }
}

/// Where the packet starts in an NFLOG message.
fn nflog_payload(message: &[u8], order: ByteOrder) -> Option<usize> {
    let mut at = 4;
    loop {
        let header = message.get(at..at + 4)?;
        if order.u16(header, 2) == NFULA_PAYLOAD {
            return Some(at + 4);
        }
        at += usize::from(order.u16(header, 0)).max(4).next_multiple_of(4);
    }
}

impl Packet<'_> {
    /// In a capture of all interfaces: whether the host sent the packet, or else received it.
    #[inline]
    pub(crate) fn was_sent(&self) -> Option<bool> {
        let packet_type = match self.link {
            Link::LinuxCooked => self.bytes.get(1)?,
            Link::LinuxCooked2 => self.bytes.get(10)?,
            _ => return None,
        };
        Some(*packet_type == SENT_BY_US)
    }

    /// In a capture of all interfaces: the number of the packet's own.
    pub(crate) fn interface_index(&self) -> Option<u32> {
        let index = self.bytes.get(4..)?.first_chunk()?;
        (self.link == Link::LinuxCooked2).then(|| u32::from_be_bytes(*index))
    }
}
