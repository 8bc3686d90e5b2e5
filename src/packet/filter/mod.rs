//! `--filter`: an OVS-style match, such as `udp,sport=53,dst=10.0.0.0/8`.

mod syntax;
#[cfg(test)]
mod tests;

use super::ip::has_ports;
use super::{Field, FlowKey, KeyMask};

/// Matches the keys that equal `value` in the bits of `mask`. The default matches all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Filter {
    value: FlowKey,
    mask: FlowKey,
    port_name: Option<String>,
}

impl Filter {
    #[inline(always)]
    pub fn matches(&self, key: &FlowKey) -> bool {
        key.and(self.mask) == self.value
    }

    pub fn matches_all(&self) -> bool {
        self.mask == FlowKey::default()
    }

    pub fn uses(&self, field: Field) -> bool {
        self.mask.get(field) != 0
    }

    pub fn port_name(&self) -> Option<&str> {
        self.port_name.as_deref()
    }

    /// The filter that matches what both match.
    pub fn and(&self, other: &Self) -> Result<Self, String> {
        let mut both = self.clone();
        for field in Field::NAMED.into_iter().chain([Field::Version]) {
            both.require(field, other.value.get(field), other.mask.get(field))?;
        }
        both.port_name = both.port_name.or_else(|| other.port_name.clone());
        Ok(both)
    }

    /// The bits that are the same in every matching key.
    fn fixed_bits(&self) -> FlowKey {
        let portless = self.mask.get(Field::Proto) == 0xff && !has_ports(self.value.proto());
        let ports = if portless { u128::MAX } else { 0 };
        self.mask
            .with(Field::Sport, ports)
            .with(Field::Dport, ports)
    }

    /// The one key under `mask` that can match, if there is only one.
    pub fn only_key(&self, mask: &KeyMask) -> Option<FlowKey> {
        let needed = *mask.for_version_of(&self.value);
        (needed.and(self.fixed_bits()) == needed).then(|| mask.apply(self.value))
    }

    /// Whether this filter fixes more of an address than a key under `mask` shows.
    pub fn splits(&self, mask: &KeyMask) -> bool {
        let shown = mask.for_version_of(&self.value);
        let hidden = |field| mask.has(field) && self.mask.get(field) & !shown.get(field) != 0;
        hidden(Field::Src) || hidden(Field::Dst)
    }

    /// The whole fields and prefixes that this filter fixes, and the key that they make.
    pub fn as_key(&self) -> (KeyMask, FlowKey) {
        let fixed = self.fixed_bits();
        let mask = Field::NAMED
            .into_iter()
            .fold(KeyMask::default(), |mask, field| {
                let bits = fixed.get(field);
                let length = bits.leading_ones();
                if length > 0 || bits == field.all_ones() {
                    mask.with(field, length, length)
                } else {
                    mask
                }
            });
        (mask, mask.apply(self.value))
    }

    /// A field that this filter or `key` needs, and that is lost from keys that passed `earlier`
    /// and were then cut down to `kept`. What `earlier` fixes is not lost: see [`Self::restore`].
    pub fn lost_field(&self, key: &KeyMask, earlier: &Self, kept: &KeyMask) -> Option<Field> {
        let version = self.value.or(earlier.value).get(Field::Version);
        for (excluded_by, key, kept) in [(6, key.ipv4, kept.ipv4), (4, key.ipv6, kept.ipv6)] {
            let (needed, known) = (key.or(self.mask), kept.or(earlier.mask));
            let mut fields = Field::NAMED.into_iter().chain([Field::Version]);
            let lost = fields.find(|&field| needed.get(field) & !known.get(field) != 0);
            if lost.is_some() && version != excluded_by {
                return lost;
            }
        }
        None
    }

    /// Puts the bits that this filter fixes back into a masked key that had matched it.
    pub fn restore(&self, key: FlowKey) -> FlowKey {
        key.or(self.value)
    }

    fn require(&mut self, field: Field, value: u128, mask: u128) -> Result<(), String> {
        if (self.value.get(field) ^ value) & self.mask.get(field) & mask != 0 {
            let name = field.name();
            return Err(format!("no packet can match: {name} has two values"));
        }
        self.value = self.value.with(field, value & mask);
        self.mask = self.mask.with(field, mask);
        Ok(())
    }
}
