//! The common shapes of packets, known by the fewest checks that give the general parser's result.

use crate::packet::ip::{
    IPV4_FRAGMENT_OFFSET, IPV4_HEADER, IPV6_HEADER, TCP, UDP, without_padding,
};
use crate::packet::{be16, bytes_at, ethertype};

const PORTS: usize = 4;
/// The EtherType of IPv4, and the first byte of a header without options, as they lie in memory.
const BARE_IPV4: u32 = u32::from_le_bytes([0x08, 0x00, 0x45, 0]);
const FIRST_THREE_BYTES: u32 = 0xff_ffff;

/// An IP packet whose ports, if it has any, lie right behind a bare header.
#[derive(Clone, Copy)]
pub(super) struct Plain<'a> {
    /// From the IP header on, with at least four bytes behind it.
    pub bytes: &'a [u8],
    pub is_ipv6: bool,
    /// The VLAN tag in front of it.
    pub tag: Option<u16>,
}

/// Gives `take` the packet of an Ethernet frame, if it is plain. Each shape gets its own copy of an
/// inlined `take`, in which the IP version and the offsets are constants.
#[inline(always)]
pub(super) fn with_plain<'a>(
    frame: &'a [u8],
    take: impl FnOnce(Plain<'a>) -> Option<()>,
) -> Option<()> {
    if let Some(bytes) = ipv4(frame, 12) {
        take(Plain {
            bytes,
            is_ipv6: false,
            tag: None,
        })
    } else if be16(frame, 12)? != ethertype::VLAN {
        take(Plain {
            bytes: ipv6(frame, 12)?,
            is_ipv6: true,
            tag: None,
        })
    } else if let Some(bytes) = ipv4(frame, 16) {
        take(Plain {
            bytes,
            is_ipv6: false,
            tag: Some(be16(frame, 14)?),
        })
    } else {
        take(Plain {
            bytes: ipv6(frame, 16)?,
            is_ipv6: true,
            tag: Some(be16(frame, 14)?),
        })
    }
}

#[inline(always)]
fn ipv4(frame: &[u8], ethertype_at: usize) -> Option<&[u8]> {
    let typed = frame.get(ethertype_at..)?;
    let start = typed.first_chunk::<{ 2 + IPV4_HEADER + PORTS }>()?;
    let is_plain = le32(start, 0)? & FIRST_THREE_BYTES == BARE_IPV4
        && usize::from(be16(start, 4)?) >= IPV4_HEADER + PORTS
        && be16(start, 8)? & IPV4_FRAGMENT_OFFSET == 0;
    is_plain.then(|| &typed[2..])
}

#[inline(always)]
fn ipv6(frame: &[u8], ethertype_at: usize) -> Option<&[u8]> {
    let typed = frame.get(ethertype_at..)?;
    let start = typed.first_chunk::<{ 2 + IPV6_HEADER + PORTS }>()?;
    let is_plain = be16(start, 0)? == ethertype::IPV6
        && start[2] >> 4 == 6
        && usize::from(be16(start, 6)?) >= PORTS
        && is_tcp_or_udp(start[8]);
    is_plain.then(|| &typed[2..])
}

/// Unlike `has_ports`, this reads no table, which forwarding would have pushed out of the cache.
#[inline(always)]
fn is_tcp_or_udp(proto: u8) -> bool {
    (1u32 << TCP | 1 << UDP).unbounded_shr(proto.into()) & 1 != 0
}

impl<'a> Plain<'a> {
    #[inline(always)]
    pub fn header_length(self) -> usize {
        if self.is_ipv6 {
            IPV6_HEADER
        } else {
            IPV4_HEADER
        }
    }

    #[inline(always)]
    pub fn proto(self) -> Option<u8> {
        self.bytes.get(if self.is_ipv6 { 6 } else { 9 }).copied()
    }

    #[inline(always)]
    pub fn dport(self) -> Option<u16> {
        be16(self.bytes, self.header_length() + 2)
    }

    #[inline(always)]
    pub fn payload(self) -> Option<&'a [u8]> {
        let length = match self.is_ipv6 {
            true => usize::from(be16(self.bytes, 4)?) + IPV6_HEADER,
            false => usize::from(be16(self.bytes, 2)?),
        };
        without_padding(self.bytes, length).get(self.header_length()..)
    }
}

#[inline(always)]
pub(super) fn le32(bytes: &[u8], offset: usize) -> Option<u32> {
    bytes_at(bytes, offset).map(u32::from_le_bytes)
}

#[inline(always)]
pub(super) fn le64(bytes: &[u8], offset: usize) -> Option<u64> {
    bytes_at(bytes, offset).map(u64::from_le_bytes)
}
