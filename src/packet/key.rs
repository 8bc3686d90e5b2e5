//! The flow key's layout.

use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::{BitAnd, BitOr, BitXor};

use super::Field;
use super::field::prefix_mask;
use crate::sketch::{Key, KeyHasher};

/// What identifies a flow: addresses, protocol, ports, VLAN, input port and tunnel.
// Six words, so that a key and two 64-bit counts fill one cache line. `Field::position` says where
// each field lies. Snapshots store these words and their hash, so the layout cannot change.
#[derive(Clone, Copy, Debug, Default, Eq, PartialOrd, Ord)]
pub struct FlowKey(pub(crate) [u64; 6]);

/// The derived comparison would call `memcmp`.
impl PartialEq for FlowKey {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        self.zip(*other, u64::bitxor)
            .0
            .into_iter()
            .fold(0, u64::bitor)
            == 0
    }
}

/// Whole words, which hashers take faster than bytes.
impl Hash for FlowKey {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        let (pairs, _) = self.0.as_chunks();
        for &[low, high] in pairs {
            state.write_u128(u128::from(high) << 64 | u128::from(low));
        }
    }
}

impl FlowKey {
    /// `ports` is the source port above the destination port, as on the wire.
    #[inline(always)]
    pub(crate) fn ipv4(src: u32, dst: u32, proto: u8, ports: u32) -> Self {
        Self::transport(4, proto, ports)
            .with(Field::Src, u128::from(src) << 96)
            .with(Field::Dst, u128::from(dst) << 96)
    }

    #[inline(always)]
    pub(crate) fn ipv6(src: u128, dst: u128, proto: u8, ports: u32) -> Self {
        Self::transport(6, proto, ports)
            .with(Field::Src, src)
            .with(Field::Dst, dst)
    }

    #[inline(always)]
    fn transport(version: u8, proto: u8, ports: u32) -> Self {
        Self([0, 0, 0, 0, ports.into(), 0])
            .with(Field::Version, version.into())
            .with(Field::Proto, proto.into())
    }

    /// The key of a frame that has no valid IP header.
    #[inline(always)]
    pub(crate) fn not_ip() -> Self {
        Self::default().with(Field::NotIp, 1)
    }

    #[inline(always)]
    pub(crate) fn is_ip(&self) -> bool {
        self.get(Field::NotIp) == 0
    }

    /// A field's value, or 0 if it has no fixed place. An IPv4 address lies in the top 32 of its
    /// 128 bits.
    #[inline(always)]
    pub(crate) fn get(&self, field: Field) -> u128 {
        let Some((word, shift)) = field.position() else {
            return 0;
        };
        if field.is_address() {
            u128::from(self.0[word]) << 64 | u128::from(self.0[word + 1])
        } else {
            u128::from(self.0[word] >> shift) & field.all_ones()
        }
    }

    /// This key with the bits of `value` set in `field`.
    #[inline(always)]
    pub(crate) fn with(mut self, field: Field, value: u128) -> Self {
        let Some((word, shift)) = field.position() else {
            return self;
        };
        if field.is_address() {
            self.0[word] |= (value >> 64) as u64;
            self.0[word + 1] |= value as u64;
        } else {
            self.0[word] |= ((value & field.all_ones()) as u64) << shift;
        }
        self
    }

    #[inline(always)]
    pub(crate) fn is_ipv6(&self) -> bool {
        self.get(Field::Version) == 6
    }

    /// The key that has only the first `length` bits of one address of this one.
    #[inline(always)]
    pub(crate) fn prefix(&self, field: Field, length: u32) -> Self {
        Self::default()
            .with(Field::Version, self.get(Field::Version))
            .with(field, self.get(field) & prefix_mask(length))
    }

    #[inline(always)]
    pub(crate) fn address(&self, field: Field) -> IpAddr {
        let bits = self.get(field);
        if self.is_ipv6() {
            Ipv6Addr::from_bits(bits).into()
        } else {
            Ipv4Addr::from_bits((bits >> 96) as u32).into()
        }
    }

    /// The source address.
    #[inline]
    pub fn src(&self) -> IpAddr {
        self.address(Field::Src)
    }

    /// The destination address.
    #[inline]
    pub fn dst(&self) -> IpAddr {
        self.address(Field::Dst)
    }

    /// The IP protocol, after any IPv6 hop-by-hop, routing, fragment and destination headers.
    pub fn proto(&self) -> u8 {
        self.get(Field::Proto) as u8
    }

    /// The TCP, UDP or SCTP source port; 0 otherwise, and in later fragments.
    pub fn sport(&self) -> u16 {
        self.get(Field::Sport) as u16
    }

    /// The TCP, UDP or SCTP destination port; 0 otherwise, and in later fragments.
    pub fn dport(&self) -> u16 {
        self.get(Field::Dport) as u16
    }

    #[inline(always)]
    pub(crate) fn and(self, other: Self) -> Self {
        self.zip(other, u64::bitand)
    }

    pub(crate) fn or(self, other: Self) -> Self {
        self.zip(other, u64::bitor)
    }

    #[inline(always)]
    fn zip(self, other: Self, combine: impl Fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|i| combine(self.0[i], other.0[i])))
    }
}

impl Key for FlowKey {
    #[inline(always)]
    fn hash_with(&self, hasher: &KeyHasher) -> u64 {
        hasher.words(&self.0)
    }
}
