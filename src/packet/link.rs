//! From a link header, through tags and labels, to the IP header.

use super::ip::{self, IpPacket};
use super::{Field, be16, be32, bytes_at};

pub(super) const IPV4: u16 = 0x0800;
pub(super) const IPV6: u16 = 0x86dd;
pub(super) const VLAN: u16 = 0x8100;
/// "Transparent Ethernet bridging": an Ethernet header follows.
pub(super) const ETHERNET: u16 = 0x6558;
pub(super) const MPLS: u16 = 0x8847;
const MPLS_MULTICAST: u16 = 0x8848;
const SERVICE_VLAN: u16 = 0x88a8;
const LEGACY_QINQ: u16 = 0x9100;
const PPPOE_SESSION: u16 = 0x8864;
/// Values up to this are 802.3 lengths, and an LLC header follows.
const MAX_802_3: u16 = 1500;
const SNAP_WITH_ETHERTYPE: [u8; 6] = [0xaa, 0xaa, 0x03, 0, 0, 0];

/// What a frame's first byte belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Link {
    /// An Ethernet header.
    Ethernet,
    /// An IPv4 or IPv6 header.
    RawIp,
    /// The BSD loopback header: a 4-byte address family, in either byte order.
    Loopback,
    /// The 16-byte Linux cooked header.
    LinuxCooked,
    /// The 20-byte Linux cooked header, version 2.
    LinuxCooked2,
}

pub(super) fn find_ip(frame: &[u8], link: Link) -> Option<IpPacket<'_>> {
    let (ethertype, header_length) = match link {
        Link::Ethernet => (ETHERNET, 0),
        Link::RawIp => (ethertype_of_ip(frame)?, 0),
        Link::Loopback => (ethertype_of_family(be32(frame, 0)?)?, 4),
        Link::LinuxCooked => (be16(frame, 14)?, 16),
        Link::LinuxCooked2 => (be16(frame, 0)?, 20),
    };
    behind_ethertype(ethertype, frame.get(header_length..)?)
}

/// Walks from bytes of the given type to IP. Each turn consumes bytes, so the walk ends.
pub(super) fn behind_ethertype(mut ethertype: u16, mut rest: &[u8]) -> Option<IpPacket<'_>> {
    let mut outermost_tag = None;
    let mut packet = loop {
        let length;
        (ethertype, length) = match ethertype {
            IPV4 => break ip::version4(rest)?,
            IPV6 => break ip::version6(rest)?,
            ETHERNET => (be16(rest, 12)?, 14),
            VLAN | SERVICE_VLAN | LEGACY_QINQ => {
                outermost_tag.get_or_insert(be16(rest, 0)?);
                (be16(rest, 2)?, 4)
            }
            MPLS | MPLS_MULTICAST => after_label(rest)?,
            PPPOE_SESSION => after_pppoe(rest)?,
            0..=MAX_802_3 if bytes_at(rest, 0)? == SNAP_WITH_ETHERTYPE => (be16(rest, 6)?, 8),
            _ => return None,
        };
        rest = rest.get(length..)?;
    };
    let vlan = outermost_tag.unwrap_or(0);
    packet.key = packet.key.with(Field::Vlan, vlan.into());
    Some(packet)
}

/// The type of a packet that is known only by its first four bits.
pub(super) fn ethertype_of_ip(packet: &[u8]) -> Option<u16> {
    match packet.first()? >> 4 {
        4 => Some(IPV4),
        6 => Some(IPV6),
        _ => None,
    }
}

fn ethertype_of_family(family: u32) -> Option<u16> {
    match family.min(family.swap_bytes()) {
        2 => Some(IPV4),
        // AF_INET6 on Linux, Windows, NetBSD and OpenBSD, FreeBSD, and macOS.
        10 | 23 | 24 | 28 | 30 => Some(IPV6),
        _ => None,
    }
}

fn after_label(label: &[u8]) -> Option<(u16, usize)> {
    let bottom_of_stack = be32(label, 0)? & 0x100 != 0;
    if !bottom_of_stack {
        Some((MPLS, 4))
    } else if label.get(4)? >> 4 == 0 {
        // An Ethernet pseudowire's control word.
        Some((ETHERNET, 8))
    } else {
        Some((ethertype_of_ip(label.get(4..)?)?, 4))
    }
}

fn after_pppoe(header: &[u8]) -> Option<(u16, usize)> {
    match bytes_at(header, 6)? {
        [0x00, 0x21] => Some((IPV4, 8)),
        [0x00, 0x57] => Some((IPV6, 8)),
        [0x02, 0x81] => Some((MPLS, 8)),
        // A compressed protocol field.
        [0x21, _] => Some((IPV4, 7)),
        [0x57, _] => Some((IPV6, 7)),
        _ => None,
    }
}
