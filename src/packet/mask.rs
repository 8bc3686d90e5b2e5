//! `--key`: which bits of a flow key count.

use std::fmt;
use std::str::FromStr;

use super::field::{Slot, prefix_mask};
use super::{Field, FlowKey};

/// A set of fields, with a prefix length for each address and IP version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct KeyMask {
    pub(super) ipv4: FlowKey,
    pub(super) ipv6: FlowKey,
    /// A bit for each field that has no fixed place in a key.
    placed: u32,
}

impl KeyMask {
    /// It leaves any key as it is.
    pub(super) const ALL_BITS: Self = Self {
        ipv4: FlowKey([u64::MAX; 6]),
        ipv6: FlowKey([u64::MAX; 6]),
        placed: 0,
    };

    /// The five-tuple. Tenants may share addresses, so inside tunnels it includes the VNI.
    pub fn default_for(inner: bool) -> Self {
        Self::of_all(
            Field::FIVE_TUPLE
                .into_iter()
                .chain(inner.then_some(Field::Vni)),
        )
    }

    pub fn of_all(fields: impl IntoIterator<Item = Field>) -> Self {
        (fields.into_iter()).fold(Self::default(), |mask, field| mask.with(field, 32, 128))
    }

    /// This mask and one more field. The prefix lengths matter only for an address.
    pub(super) fn with(self, field: Field, ipv4_length: u32, ipv6_length: u32) -> Self {
        let widen = |mask: FlowKey, length| match field.is_address() {
            true => mask
                .with(field, prefix_mask(length))
                .with(Field::Version, u128::MAX),
            false => mask.with(field, u128::MAX),
        };
        let not_ip = u128::from(field.is_of_ip());
        Self {
            ipv4: widen(self.ipv4, ipv4_length.min(32)).with(Field::NotIp, not_ip),
            ipv6: widen(self.ipv6, ipv6_length).with(Field::NotIp, not_ip),
            placed: self.placed | u32::from(field.slot().is_some()) << field as u32,
        }
    }

    /// This mask without some fields, none of which is of IP.
    pub fn without(self, fields: impl IntoIterator<Item = Field>) -> Self {
        let gone = Self::of_all(fields);
        let kept = FlowKey(gone.ipv4.0.map(|word| !word));
        Self {
            ipv4: self.ipv4.and(kept),
            ipv6: self.ipv6.and(kept),
            placed: self.placed & !gone.placed,
        }
    }

    /// Clears these fields of the five-tuple from a key under this mask, and keeps the others,
    /// wherever they are placed.
    pub fn all_bits_but(&self, fields: impl Iterator<Item = Field>) -> FlowKey {
        let both = self.ipv4.or(self.ipv6);
        let gone = fields.fold(FlowKey::default(), |gone, it| gone.with(it, both.get(it)));
        FlowKey(gone.0.map(|word| !word))
    }

    /// Keeps the fields that have a fixed place. A [`Layout`](super::Layout) adds the others.
    #[inline(always)]
    pub fn apply(&self, key: FlowKey) -> FlowKey {
        key.and(*self.for_version_of(&key))
    }

    #[inline(always)]
    pub(super) fn for_version_of(&self, key: &FlowKey) -> &FlowKey {
        if key.is_ipv6() {
            &self.ipv6
        } else {
            &self.ipv4
        }
    }

    pub fn has(&self, field: Field) -> bool {
        self.ipv4.get(field) != 0 || self.placed >> field as u32 & 1 != 0
    }

    pub fn has_slot(&self, slot: Slot) -> bool {
        self.fields().any(|field| field.slot() == Some(slot))
    }

    /// Whether any field has no fixed place in a key.
    pub fn has_slots(&self) -> bool {
        self.placed != 0
    }

    /// Whether any field is one that only IP packets have.
    pub fn needs_ip(&self) -> bool {
        self.has(Field::NotIp)
    }

    /// Whether a key under this mask holds what the field is made of.
    pub fn holds(&self, field: Field) -> bool {
        field
            .slot()
            .map_or(self.has(field), |slot| self.has_slot(slot))
    }

    /// Whether the two have the same keys, though they may show other fields of them.
    pub fn has_keys_of(&self, other: &Self) -> bool {
        (self.ipv4, self.ipv6) == (other.ipv4, other.ipv6)
            && (Slot::ALL.into_iter()).all(|slot| self.has_slot(slot) == other.has_slot(slot))
    }

    pub fn fields(&self) -> impl Iterator<Item = Field> {
        Field::NAMED.into_iter().filter(|&field| self.has(field))
    }

    /// The prefix length of an address in `key`.
    #[inline]
    pub fn length(&self, field: Field, key: &FlowKey) -> u32 {
        self.for_version_of(key).get(field).leading_ones()
    }

    /// That length, unless the address is whole.
    pub fn prefix_length(&self, field: Field, key: &FlowKey) -> Option<u32> {
        let length = self.length(field, key);
        (length < if key.is_ipv6() { 128 } else { 32 }).then_some(length)
    }

    /// The fields and bits of both masks.
    pub fn union(&self, other: &Self) -> Self {
        Self {
            ipv4: self.ipv4.or(other.ipv4),
            ipv6: self.ipv6.or(other.ipv6),
            placed: self.placed | other.placed,
        }
    }

    pub fn of(field: Field) -> Self {
        Self::default().with(field, 32, 128)
    }

    /// The peers that are usually counted for a key of these fields: the other end, or its ports.
    pub fn counterpart(&self) -> Self {
        Self::of(match (self.has(Field::Src), self.has(Field::Dst)) {
            (true, true) => Field::Dport,
            (true, false) => Field::Dst,
            (false, false) if self.has(Field::Vm) => Field::Dst,
            (false, _) => Field::Src,
        })
    }

    /// This mask without any other field than the address `field`.
    pub fn only(&self, field: Field) -> Self {
        let [ipv4, ipv6] = [self.ipv4, self.ipv6].map(|mask| mask.get(field).leading_ones());
        Self::default().with(field, ipv4, ipv6)
    }
}

impl FromStr for KeyMask {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut mask = Self::default();
        for term in text.split(',').map(str::trim) {
            let mut parts = term.split('/');
            let field = Field::named(parts.next().unwrap_or_default())?;
            let lengths: Result<Vec<u32>, _> = parts.map(str::parse).collect();
            let (ipv4, ipv6) = match lengths.as_deref() {
                Ok([]) => (32, 128),
                _ if !field.is_address() => {
                    return Err(format!("{term:?}: only src and dst take a prefix length"));
                }
                Ok(&[both @ 1..=128]) => (both, both),
                Ok(&[ipv4 @ 1..=32, ipv6 @ 1..=128]) => (ipv4, ipv6),
                _ => {
                    return Err(format!(
                        "{term:?}: expected a prefix length from 1 to 128, as in src/24, \
                         or one for IPv4 and one for IPv6, as in src/24/64"
                    ));
                }
            };
            if mask.has(field) {
                return Err(format!("{} is given twice", field.name()));
            }
            mask = mask.with(field, ipv4, ipv6);
        }
        Ok(mask)
    }
}

/// Equal masks are written alike, and the text parses back.
impl fmt::Display for KeyMask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let term = |field: Field| {
            let name = field.name();
            match [self.ipv4, self.ipv6].map(|mask| mask.get(field).count_ones()) {
                _ if !field.is_address() => name.to_owned(),
                [32, 128] => name.to_owned(),
                [ipv4, ipv6] if ipv4 == ipv6.min(32) => format!("{name}/{ipv6}"),
                [ipv4, ipv6] => format!("{name}/{ipv4}/{ipv6}"),
            }
        };
        f.write_str(&self.fields().map(term).collect::<Vec<_>>().join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_key_are_equal() {
        for (text, canonical) in [
            ("dst, src", "src,dst"),
            ("tp_dst,nw_src/24", "src/24,dport"),
            ("src/32/128", "src"),
            ("src/24/64,in_port", "src/24/64,port"),
            ("dst/32/64", "dst/64"),
        ] {
            let mask: KeyMask = text.parse().unwrap();
            assert_eq!(mask.to_string(), canonical);
            assert_eq!(canonical.parse(), Ok(mask));
        }
    }

    #[test]
    fn bad_keys_name_the_cause() {
        for (text, cause) in [
            ("", "unknown field"),
            ("src,mac", "\"mac\""),
            ("sport/8", "only src and dst"),
            ("src/129", "1 to 128"),
            ("src/33/64", "1 to 128"),
            ("src,nw_src/8", "twice"),
        ] {
            let error = text.parse::<KeyMask>().unwrap_err();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }

    #[test]
    fn each_ip_version_has_its_own_prefix() {
        let mask: KeyMask = "src/8/32".parse().unwrap();
        let ipv4 = mask.apply(FlowKey::ipv4(0x0a01_0203, 9, 6, 7));
        let ipv6 = mask.apply(FlowKey::ipv6(0x2001_0db8_ffff << 80, 9, 6, 7));
        assert_eq!(ipv4, FlowKey::ipv4(0x0a00_0000, 0, 0, 0));
        assert_eq!(ipv6, FlowKey::ipv6(0x2001_0db8 << 96, 0, 0, 0));
    }
}
