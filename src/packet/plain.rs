//! The fast path, for the frames that make up nearly all traffic.

use super::ip::{IPV4_FRAGMENT_OFFSET, IPV4_HEADER, IPV6_HEADER, has_ports};
use super::link::{IPV4, IPV6, VLAN};
use super::{Field, FlowKey, be16, be32, be128};

const PORTS: usize = 4;
const IPV4_WITHOUT_OPTIONS: u8 = 0x45;

/// The key of an Ethernet frame with at most one VLAN tag, a bare IP header, and TCP, UDP or SCTP
/// ports. `None` means only that the general parser must decide.
#[inline(always)]
pub(crate) fn parse_plain(frame: &[u8]) -> Option<FlowKey> {
    let (ethertype, vlan, packet) = match be16(frame, 12)? {
        VLAN => (be16(frame, 16)?, be16(frame, 14)?, frame.get(18..)?),
        ethertype => (ethertype, 0, frame.get(14..)?),
    };
    let key = if ethertype == IPV4 {
        let ip = packet.first_chunk::<{ IPV4_HEADER + PORTS }>()?;
        let plain = ip[0] == IPV4_WITHOUT_OPTIONS
            && usize::from(be16(ip, 2)?) >= ip.len()
            && be16(ip, 6)? & IPV4_FRAGMENT_OFFSET == 0
            && has_ports(ip[9]);
        if !plain {
            return None;
        }
        FlowKey::ipv4(be32(ip, 12)?, be32(ip, 16)?, ip[9], be32(ip, 20)?)
    } else if ethertype == IPV6 {
        let ip = packet.first_chunk::<{ IPV6_HEADER + PORTS }>()?;
        if !(ip[0] >> 4 == 6 && usize::from(be16(ip, 4)?) >= PORTS && has_ports(ip[6])) {
            return None;
        }
        FlowKey::ipv6(be128(ip, 8)?, be128(ip, 24)?, ip[6], be32(ip, 40)?)
    } else {
        return None;
    };
    Some(key.with(Field::Vlan, vlan.into()))
}
