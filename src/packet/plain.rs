//! The fast path, for the frames that make up nearly all traffic.

use super::ethertype::{IPV4, IPV6, VLAN};
use super::ip::{IPV4_FRAGMENT_OFFSET, IPV4_HEADER, IPV6_HEADER, has_ports};
use super::{Field, FlowKey, be16, be32, be128};

const PORTS: usize = 4;
const IPV4_WITHOUT_OPTIONS: u8 = 0x45;

/// The key of an Ethernet frame with at most one VLAN tag, a bare IP header, and TCP, UDP or SCTP
/// ports. `None` means only that the general parser must decide.
#[inline(always)]
pub(crate) fn parse_plain(frame: &[u8]) -> Option<FlowKey> {
    let mut parsed = None;
    with_plain(frame, |key| parsed = Some(key))?;
    parsed
}

/// Gives [`parse_plain`]'s key to `take`. Each shape of frame gets its own copy of an inlined
/// `take`, in which the IP version and the fields that are zero are constants.
#[inline(always)]
pub(crate) fn with_plain(frame: &[u8], take: impl FnOnce(FlowKey)) -> Option<()> {
    // No plain frame is shorter, so this is the only check of length for untagged IPv4.
    let start = frame.first_chunk::<{ 14 + IPV4_HEADER + PORTS }>()?;
    match be16(start, 12)? {
        IPV4 => take(ipv4(&start[14..])?),
        VLAN => {
            let vlan = be16(start, 14)?.into();
            match be16(start, 16)? {
                IPV4 => take(ipv4(&frame[18..])?.with(Field::Vlan, vlan)),
                IPV6 => take(ipv6(&frame[18..])?.with(Field::Vlan, vlan)),
                _ => return None,
            }
        }
        IPV6 => take(ipv6(&frame[14..])?),
        _ => return None,
    }
    Some(())
}

#[inline(always)]
fn ipv4(packet: &[u8]) -> Option<FlowKey> {
    let ip = packet.first_chunk::<{ IPV4_HEADER + PORTS }>()?;
    let plain = ip[0] == IPV4_WITHOUT_OPTIONS
        && usize::from(be16(ip, 2)?) >= ip.len()
        && be16(ip, 6)? & IPV4_FRAGMENT_OFFSET == 0
        && has_ports(ip[9]);
    if !plain {
        return None;
    }
    Some(FlowKey::ipv4(
        be32(ip, 12)?,
        be32(ip, 16)?,
        ip[9],
        be32(ip, 20)?,
    ))
}

#[inline(always)]
fn ipv6(packet: &[u8]) -> Option<FlowKey> {
    let ip = packet.first_chunk::<{ IPV6_HEADER + PORTS }>()?;
    if !(ip[0] >> 4 == 6 && usize::from(be16(ip, 4)?) >= PORTS && has_ports(ip[6])) {
        return None;
    }
    Some(FlowKey::ipv6(
        be128(ip, 8)?,
        be128(ip, 24)?,
        ip[6],
        be32(ip, 40)?,
    ))
}
