//! What tells a packet from all others, and is the same at every hop.
//!
//! Link headers, tags, tunnels, TTL, DSCP, ECN and checksums change on the way, and are left out.
//! The IP identification is often 0, and IPv6 has none, so the first bytes behind the IP header
//! are taken in too. docs/snapshots.md specifies it.

use super::ip::{IpPacket, SCTP, TCP, UDP};
use super::{Link, be16, link, tunnel};
use crate::sketch::KeyHasher;

const ICMP: u8 = 1;
const ICMP6: u8 = 58;
/// A TCP header with timestamps, and eight bytes of its payload.
const LEADING_BYTES: usize = 40;
const ETHERNET_HEADER: u32 = 14;
const MIN_FRAME: u32 = 60;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PacketId {
    pub identity: u64,
    /// What the keyed packet's frame would take on plain Ethernet.
    pub length: u32,
}

impl PacketId {
    /// The id of a frame that has `length` bytes on the wire, if it has a key.
    #[inline(never)]
    pub fn of(
        frame: &[u8],
        length: u32,
        link: Link,
        inner: bool,
        hasher: &KeyHasher,
    ) -> Option<Self> {
        let outer = link::find_ip(frame, link)?;
        let carried =
            tunnel::open(&outer).and_then(|it| link::behind_ethertype(it.ethertype, it.payload));
        let keyed = carried.as_ref().filter(|_| inner).unwrap_or(&outer);
        let in_front = keyed.bytes.as_ptr().addr() - frame.as_ptr().addr();
        Some(Self {
            identity: identity(carried.as_ref().unwrap_or(&outer), hasher)?,
            length: (length
                .saturating_sub(in_front as u32)
                .saturating_add(ETHERNET_HEADER))
            .max(MIN_FRAME),
        })
    }
}

fn identity(packet: &IpPacket<'_>, hasher: &KeyHasher) -> Option<u64> {
    let (key, mut leading) = (packet.key, [0; LEADING_BYTES]);
    let taken = packet.payload.len().min(LEADING_BYTES);
    leading[..taken].copy_from_slice(&packet.payload[..taken]);
    let checksum = match key.proto() {
        TCP => 16..18,
        UDP => 6..8,
        SCTP => 8..12,
        ICMP | ICMP6 => 2..4,
        _ => 0..0,
    };
    leading[checksum].fill(0);

    let ip_length = be16(packet.bytes, if key.is_ipv6() { 4 } else { 2 })?;
    let [src_high, src_low, dst_high, dst_low, ..] = key.0;
    let rest = u64::from(ip_length) << 8 | u64::from(key.proto());
    let mut words =
        [hasher.words(&[src_high, src_low, dst_high, dst_low, packet.fragment, rest]); 6];
    for (word, bytes) in words[1..].iter_mut().zip(leading.as_chunks().0) {
        *word = u64::from_be_bytes(*bytes);
    }
    Some(hasher.words(&words))
}
