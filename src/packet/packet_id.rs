//! What tells a packet from all others, and is the same at every hop.
//!
//! Link headers, tags, tunnels, TTL, DSCP, ECN and checksums change on the way, and are left out.
//! The IP identification is often 0, and IPv6 has none, so the first bytes behind the IP header
//! are taken in too. docs/snapshots.md specifies it.

use super::ip::{IpPacket, SCTP, TCP, UDP};
use super::{FlowKey, Link, be16, link, tunnel};
use crate::sketch::KeyHasher;

const ICMP: u8 = 1;
const ICMP6: u8 = 58;
/// A TCP header with timestamps, and eight bytes of its payload.
pub(super) const LEADING_BYTES: usize = 40;
const ETHERNET_HEADER: u32 = 14;
const MIN_FRAME: u32 = 60;

/// For each protocol, the bits of a payload's first three words that are not its checksum.
static WITHOUT_CHECKSUM: [[u64; 3]; 256] = {
    let mut kept = [[u64::MAX; 3]; 256];
    kept[ICMP as usize][0] = !(0xffff << 16);
    kept[ICMP6 as usize][0] = !(0xffff << 16);
    kept[UDP as usize][0] = !(0xffff << 48);
    kept[SCTP as usize][1] = !0xffff_ffff;
    kept[TCP as usize][2] = !0xffff;
    kept
};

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
        Some(Self {
            identity: IdFields::of(carried.as_ref().unwrap_or(&outer)).hash(hasher),
            length: plain_length(length, offset_in(frame, keyed.bytes)),
        })
    }
}

/// How many bytes of `frame` come before `part`, which lies in it.
#[inline(always)]
pub(super) fn offset_in(frame: &[u8], part: &[u8]) -> u32 {
    (part.as_ptr().addr() - frame.as_ptr().addr()) as u32
}

/// What a packet would take on plain Ethernet, if `in_front` bytes of its frame come before it.
#[inline(always)]
pub(super) fn plain_length(length: u32, in_front: u32) -> u32 {
    (length
        .saturating_sub(in_front)
        .saturating_add(ETHERNET_HEADER))
    .max(MIN_FRAME)
}

/// All that an identity is the hash of.
#[derive(Clone, Copy)]
pub(super) struct IdFields {
    /// The addresses, the fragment, and the IP length above the protocol.
    pub header: [u64; 6],
    /// The first bytes behind the IP header, in little-endian words. Those that it lacks are 0.
    pub leading: [u64; LEADING_BYTES / 8],
}

impl IdFields {
    pub fn of(packet: &IpPacket<'_>) -> Self {
        let (taken, mut leading) = (packet.payload.len().min(LEADING_BYTES), [0; LEADING_BYTES]);
        leading[..taken].copy_from_slice(&packet.payload[..taken]);
        let ip_length = be16(packet.bytes, if packet.key.is_ipv6() { 4 } else { 2 });
        let (words, _) = leading.as_chunks();
        Self {
            header: Self::header(&packet.key, packet.fragment, ip_length.unwrap_or(0)),
            leading: std::array::from_fn(|at| u64::from_le_bytes(words[at])),
        }
    }

    #[inline(always)]
    pub fn header(key: &FlowKey, fragment: u64, ip_length: u16) -> [u64; 6] {
        let [src_high, src_low, dst_high, dst_low, ..] = key.0;
        let rest = u64::from(ip_length) << 8 | u64::from(key.proto());
        [src_high, src_low, dst_high, dst_low, fragment, rest]
    }

    #[inline(always)]
    pub fn hash(&self, hasher: &KeyHasher) -> u64 {
        let [first, second, third] = WITHOUT_CHECKSUM[usize::from(self.header[5] as u8)];
        let kept = [first, second, third, u64::MAX, u64::MAX];
        let mut words = [hasher.words(&self.header); 6];
        for (at, word) in words[1..].iter_mut().enumerate() {
            *word = (self.leading[at] & kept[at]).swap_bytes();
        }
        hasher.words(&words)
    }
}
