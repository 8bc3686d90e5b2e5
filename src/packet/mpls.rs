//! What follows an MPLS label.
//!
//! The last label does not say. The first four bits behind it are a hint, but a pseudowire without a
//! control word starts with a MAC address, which may look like any of them. So each reading is
//! checked, and a packet that fits none has no key.

use super::ethertype::{ARP, ETHERNET, IPV4, IPV6, LEGACY_QINQ, MPLS, SERVICE_VLAN, VLAN};
use super::ip::{IPV4_HEADER, IPV6_HEADER};
use super::{be16, be32, bytes_at};

const LABEL: usize = 4;
const CONTROL_WORD: usize = 4;
const BOTTOM_OF_STACK: u32 = 0x100;
const LONGEST_JUMBO_FRAME: u16 = 9216;
const ARP_FOR_IPV4: [u8; 4] = [0, 1, 8, 0];

/// The type of what follows a label, and where that starts.
pub(super) fn after_label(label: &[u8]) -> Option<(u16, usize)> {
    if be32(label, 0)? & BOTTOM_OF_STACK == 0 {
        return Some((MPLS, LABEL));
    }
    let rest = label.get(LABEL..)?;
    let with_control_word = (ETHERNET, LABEL + CONTROL_WORD);
    Some(match rest.first()? >> 4 {
        4 if has_a_right_checksum(rest) => (IPV4, LABEL),
        6 if ends_with(rest, 4, IPV6_HEADER) => (IPV6, LABEL),
        0 if is_ethernet(rest.get(CONTROL_WORD..)?) => with_control_word,
        _ if is_ethernet(rest) => (ETHERNET, LABEL),
        0 => with_control_word,
        // Offloads and anonymisers leave the checksum out, or wrong.
        4 if be16(rest, 10)? == 0 || ends_with(rest, 2, 0) => (IPV4, LABEL),
        6 if looks_like_ipv6(rest) => (IPV6, LABEL),
        _ => return None,
    })
}

/// Whether the length field at `offset`, with `more` bytes, is that of all the packet.
fn ends_with(packet: &[u8], offset: usize, more: usize) -> bool {
    be16(packet, offset).is_some_and(|length| usize::from(length) + more == packet.len())
}

fn has_a_right_checksum(ipv4: &[u8]) -> bool {
    let length = ipv4.first().map_or(0, |byte| usize::from(byte & 0xf) * 4);
    let header = ipv4.get(..length).filter(|_| length >= IPV4_HEADER);
    let words = header.unwrap_or_default().as_chunks().0.iter();
    let sum: u32 = words.map(|&word| u32::from(u16::from_be_bytes(word))).sum();
    sum > 0 && sum.is_multiple_of(0xffff)
}

/// Whether its length, both addresses and its protocol are such as networks have.
fn looks_like_ipv6(ipv6: &[u8]) -> bool {
    let is_in_use = |at: usize| matches!(ipv6.get(at), Some(0x20..=0x3f | 0x5f | 0xfc..));
    let next_header = ipv6.get(6);
    be16(ipv6, 4) <= Some(LONGEST_JUMBO_FRAME)
        && is_in_use(8)
        && is_in_use(24)
        && matches!(
            next_header,
            Some(0 | 4 | 6 | 17 | 41..=60 | 89 | 103 | 112 | 132 | 143)
        )
}

/// Whether an Ethernet header, and perhaps tags, are followed by what their type says.
fn is_ethernet(frame: &[u8]) -> bool {
    let mut at = 12;
    while let Some(VLAN | SERVICE_VLAN | LEGACY_QINQ) = be16(frame, at) {
        at += 4;
    }
    let rest = frame.get(at + 2..).unwrap_or_default();
    match (be16(frame, at), rest.first().map(|byte| byte >> 4)) {
        (Some(IPV4), Some(4)) => has_a_right_checksum(rest) || be16(rest, 10) == Some(0),
        (Some(IPV6), Some(6)) => true,
        (Some(ARP), _) => bytes_at(rest, 0) == Some(ARP_FOR_IPV4),
        _ => false,
    }
}
