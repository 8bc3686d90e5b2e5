//! A flow key as just the bytes that a mask keeps, for sketches that spell keys out.

use super::{Field, FlowKey, KeyMask};

/// The first byte is 1 for IPv6. Then come the bytes that IPv4 has, and those that only IPv6 has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Packer {
    pub mask: KeyMask,
    /// Each byte's word, and its shift there.
    places: Vec<(usize, u32)>,
    short: usize,
}

impl Packer {
    pub fn new(mask: KeyMask) -> Self {
        let all = (0..6).flat_map(|word| (0..8).rev().map(move |byte| (word, 8 * byte)));
        let all = all.filter(|&place| Some(place) != Field::Version.position());
        // These sketches are given no frame that would need the mark.
        let has = |bits: &FlowKey, (word, shift): (usize, u32)| {
            ((bits.0[word] & !FlowKey::not_ip().0[word]) >> shift) as u8 != 0
        };
        let mut places: Vec<_> = all.clone().filter(|&it| has(&mask.ipv4, it)).collect();
        let short = 1 + places.len();
        places.extend(all.filter(|&it| has(&mask.ipv6, it) && !has(&mask.ipv4, it)));
        Self {
            mask,
            places,
            short,
        }
    }

    /// The bytes that an IPv4 key takes, and an IPv6 key.
    pub fn lengths(&self) -> [usize; 2] {
        [self.short, 1 + self.places.len()]
    }

    /// The mask is applied first.
    #[inline]
    pub fn pack(&self, key: FlowKey) -> [u8; 48] {
        let (key, mut bytes) = (self.mask.apply(key), [0; 48]);
        bytes[0] = key.is_ipv6().into();
        let places = &self.places[..self.lengths()[usize::from(bytes[0])] - 1];
        for (byte, &(word, shift)) in bytes[1..].iter_mut().zip(places) {
            *byte = (key.0[word] >> shift) as u8;
        }
        bytes
    }

    pub fn unpack(&self, bytes: &[u8; 48]) -> FlowKey {
        let mut key = FlowKey::default().with(Field::Version, if bytes[0] == 0 { 4 } else { 6 });
        for (&byte, &(word, shift)) in bytes[1..].iter().zip(&self.places) {
            key.0[word] |= u64::from(byte) << shift;
        }
        self.mask.apply(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_masked_key_comes_back() {
        let keys = [
            FlowKey::ipv4(0x0a01_0203, u32::MAX, 17, 0x0035_1234),
            FlowKey::ipv6(u128::MAX - 7, 1 << 100, 6, 9),
        ];
        for (mask, lengths) in [
            ("src,dst,proto,sport,dport", [14, 38]),
            ("src,dst,proto,sport,dport,vlan,port,vni", [24, 48]),
            ("src/20/12,vlan", [6, 6]),
            ("proto", [2, 2]),
        ] {
            let packer = Packer::new(mask.parse().unwrap());
            assert_eq!(packer.lengths(), lengths);
            for key in keys.map(|it| it.with(Field::Vlan, 4095).with(Field::Port, 77)) {
                assert_eq!(packer.unpack(&packer.pack(key)), packer.mask.apply(key));
            }
        }
    }
}
