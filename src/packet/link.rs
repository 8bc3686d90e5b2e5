//! From a link header, through tags and labels, to the IP header.

use super::ethertype::*;
use super::ip::{self, IpPacket};
use super::{Field, be16, be32, bytes_at, mpls};

const PPP_ADDRESS_AND_CONTROL: [u8; 2] = [0xff, 0x03];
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
    /// PPP, with or without the address and control bytes of HDLC.
    Ppp,
    /// A PPPoE session header.
    Pppoe,
    /// Cisco's HDLC header.
    CiscoHdlc,
}

/// The type of a frame's contents, and those contents.
pub(super) fn behind_link(frame: &[u8], link: Link) -> Option<(u16, &[u8])> {
    let (ethertype, header_length) = match link {
        Link::Ethernet => (ETHERNET, 0),
        Link::RawIp => (ethertype_of_ip(frame)?, 0),
        Link::Loopback => (ethertype_of_family(be32(frame, 0)?)?, 4),
        Link::LinuxCooked => (be16(frame, 14)?, 16),
        Link::LinuxCooked2 => (be16(frame, 0)?, 20),
        Link::Ppp if frame.starts_with(&PPP_ADDRESS_AND_CONTROL) => (PPP, 2),
        Link::Ppp if !matches!(frame.first(), Some(0x0f | 0x8f)) => (PPP, 0),
        // Captures of either have been given the other's link type.
        Link::Ppp | Link::CiscoHdlc => (be16(frame, 2)?, 4),
        Link::Pppoe => (PPPOE_SESSION, 0),
    };
    Some((ethertype, frame.get(header_length..)?))
}

pub(super) fn find_ip(frame: &[u8], link: Link) -> Option<IpPacket<'_>> {
    let (ethertype, rest) = behind_link(frame, link)?;
    behind_ethertype(ethertype, rest)
}

/// The type of what follows a header of the given type, and that header's length.
#[inline(always)]
fn step(ethertype: u16, header: &[u8]) -> Option<(u16, usize)> {
    Some(match ethertype {
        ETHERNET => (be16(header, 12)?, 14),
        VLAN | SERVICE_VLAN | LEGACY_QINQ => (be16(header, 2)?, 4),
        VN_TAG => (be16(header, 4)?, 6),
        E_TAG => (be16(header, 6)?, 8),
        BACKBONE_SERVICE_TAG => (ETHERNET, 4),
        NSH => after_nsh(header)?,
        MPLS | MPLS_MULTICAST => mpls::after_label(header)?,
        PPPOE_SESSION => (PPP, 6),
        PPP => after_ppp(header)?,
        0..=MAX_802_3 if bytes_at(header, 0)? == SNAP_WITH_ETHERTYPE => (be16(header, 6)?, 8),
        _ => return None,
    })
}

/// Walks from bytes of the given type to IP. Each turn consumes bytes, so the walk ends.
pub(super) fn behind_ethertype(mut ethertype: u16, mut rest: &[u8]) -> Option<IpPacket<'_>> {
    let mut outermost_tag = None;
    let mut packet = loop {
        match ethertype {
            IPV4 => break ip::version4(rest)?,
            IPV6 => break ip::version6(rest)?,
            VLAN | SERVICE_VLAN | LEGACY_QINQ => _ = outermost_tag.get_or_insert(be16(rest, 0)?),
            _ => {}
        }
        let length;
        (ethertype, length) = step(ethertype, rest)?;
        rest = rest.get(length..)?;
    };
    let vlan = outermost_tag.unwrap_or(0);
    packet.key = packet.key.with(Field::Vlan, vlan.into());
    Some(packet)
}

/// The type of the header at which the walk from bytes of the given type ends.
pub(super) fn last_ethertype(ethertype: u16, rest: &[u8]) -> u16 {
    last_ethertype_and_vlan(ethertype, rest).0
}

/// The same, and the outermost tag on the way, or 0.
pub(super) fn last_ethertype_and_vlan(mut ethertype: u16, mut rest: &[u8]) -> (u16, u16) {
    let mut outermost_tag = None;
    while let Some((next, length)) = step(ethertype, rest)
        && let Some(behind) = rest.get(length..)
    {
        if matches!(ethertype, VLAN | SERVICE_VLAN | LEGACY_QINQ) {
            outermost_tag = outermost_tag.or(be16(rest, 0));
        }
        (ethertype, rest) = (next, behind);
    }
    (ethertype, outermost_tag.unwrap_or(0))
}

/// The same from a frame's start, if its link header can be read.
pub(super) fn last_ethertype_in(frame: &[u8], link: Link) -> Option<u16> {
    behind_link(frame, link).map(|(ethertype, rest)| last_ethertype(ethertype, rest))
}

/// The "next protocol" of NSH and of VXLAN-GPE.
pub(super) fn ethertype_of_next_protocol(number: u8) -> Option<u16> {
    let index = usize::from(number).checked_sub(1)?;
    [IPV4, IPV6, ETHERNET, NSH, MPLS].get(index).copied()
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

/// RFC 8300.
fn after_nsh(header: &[u8]) -> Option<(u16, usize)> {
    let [version, words, _, next] = bytes_at(header, 0)?;
    let length = usize::from(words & 0x3f) * 4;
    (version >> 6 == 0 && length >= 8).then_some((ethertype_of_next_protocol(next)?, length))
}

fn after_ppp(protocol: &[u8]) -> Option<(u16, usize)> {
    match bytes_at(protocol, 0)? {
        [0x00, 0x21] => Some((IPV4, 2)),
        [0x00, 0x57] => Some((IPV6, 2)),
        [0x02, 0x81 | 0x83] => Some((MPLS, 2)),
        // A compressed protocol field.
        [0x21, _] => Some((IPV4, 1)),
        [0x57, _] => Some((IPV6, 1)),
        _ => None,
    }
}
