//! IPv4 and IPv6 headers, and the ports behind them.

use super::{FlowKey, be16, be32, be128, bytes_at};

pub(super) const TCP: u8 = 6;
pub(crate) const UDP: u8 = 17;
pub(super) const SCTP: u8 = 132;
const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const DESTINATION_OPTIONS: u8 = 60;

pub(super) const IPV4_HEADER: usize = 20;
pub(super) const IPV6_HEADER: usize = 40;
pub(super) const IPV4_FRAGMENT_OFFSET: u16 = 0x1fff;
/// Tunnels and middleboxes may clear it.
pub(super) const DONT_FRAGMENT: u32 = 0x4000;

pub(super) struct IpPacket<'a> {
    pub key: FlowKey,
    /// The transport header and what follows it. Empty in a later fragment.
    pub payload: &'a [u8],
    /// The packet from its IP header on.
    pub bytes: &'a [u8],
    /// Its IPv4 identification or that of its IPv6 fragment header, with the fragment's offset.
    pub fragment: u64,
}

impl IpPacket<'_> {
    /// The whole packet's, unless its header leaves that open.
    pub fn declared_length(&self) -> Option<u32> {
        let (at, more) = if self.key.is_ipv6() {
            (4, IPV6_HEADER)
        } else {
            (2, 0)
        };
        Some(u32::from(be16(self.bytes, at).filter(|&it| it > 0)?) + more as u32)
    }
}

#[inline(always)]
pub(crate) fn has_ports(proto: u8) -> bool {
    // Comparisons would become branches, which a mix of TCP and UDP mispredicts.
    static TABLE: [bool; 256] = {
        let mut table = [false; 256];
        table[TCP as usize] = true;
        table[UDP as usize] = true;
        table[SCTP as usize] = true;
        table
    };
    TABLE[usize::from(proto)]
}

fn ports(proto: u8, payload: &[u8]) -> u32 {
    be32(payload, 0).filter(|_| has_ports(proto)).unwrap_or(0)
}

/// Drops link padding. Segmentation offload and jumbograms leave the length field 0.
#[inline(always)]
pub(super) fn without_padding(bytes: &[u8], length: usize) -> &[u8] {
    bytes.get(..length).filter(|_| length > 0).unwrap_or(bytes)
}

pub(super) fn version4(packet: &[u8]) -> Option<IpPacket<'_>> {
    let header: [u8; IPV4_HEADER] = bytes_at(packet, 0)?;
    let header_length = usize::from(header[0] & 0xf) * 4;
    let total_length = usize::from(be16(&header, 2)?);
    if header[0] >> 4 != 4
        || header_length < IPV4_HEADER
        || (1..header_length).contains(&total_length)
    {
        return None;
    }
    let first_fragment = be16(&header, 6)? & IPV4_FRAGMENT_OFFSET == 0;
    let payload = without_padding(packet, total_length)
        .get(header_length..)
        .filter(|_| first_fragment)
        .unwrap_or_default();
    let (src, dst, proto) = (be32(&header, 12)?, be32(&header, 16)?, header[9]);
    let key = FlowKey::ipv4(src, dst, proto, ports(proto, payload));
    let fragment = u64::from(be32(&header, 4)? & !DONT_FRAGMENT);
    Some(IpPacket {
        key,
        payload,
        bytes: packet,
        fragment,
    })
}

pub(super) fn version6(packet: &[u8]) -> Option<IpPacket<'_>> {
    let (header, rest) = packet.split_first_chunk::<IPV6_HEADER>()?;
    if header[0] >> 4 != 6 {
        return None;
    }
    let (mut proto, mut fragment) = (header[6], 0);
    let mut payload = without_padding(rest, be16(header, 4)?.into());
    while let (HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS, &[next, units, ..]) =
        (proto, payload)
    {
        let length = match proto {
            FRAGMENT if be16(payload, 2).is_some_and(|offset| offset >> 3 == 0) => 8,
            FRAGMENT => payload.len(),
            _ => (usize::from(units) + 1) * 8,
        };
        if proto == FRAGMENT {
            fragment = bytes_at(payload, 0).map_or(0, u64::from_be_bytes);
        }
        proto = next;
        payload = payload.get(length..).unwrap_or_default();
    }
    let (src, dst) = (be128(header, 8)?, be128(header, 24)?);
    let key = FlowKey::ipv6(src, dst, proto, ports(proto, payload));
    Some(IpPacket {
        key,
        payload,
        bytes: packet,
        fragment,
    })
}
