//! `--filter`: an OVS-style match, such as `udp,sport=53,dst=10.0.0.0/8`.

mod syntax;
mod tcpdump;
mod term;
#[cfg(test)]
mod tests;
mod values;

use std::collections::BTreeSet;

pub(crate) use syntax::quoted;
pub(crate) use term::{Names, NoNames};
use term::{Term, Test};

use super::ip::has_ports;
use super::{Field, Fields, FlowKey, KeyMask};

/// Matches the frames whose key equals `value` in the bits of `mask`, and for which all `terms`
/// hold. The default matches all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Filter {
    value: FlowKey,
    mask: FlowKey,
    port_name: Option<String>,
    terms: BTreeSet<Term>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct FixedBitsTest {
    value: FlowKey,
    mask: FlowKey,
}

impl FixedBitsTest {
    #[inline(always)]
    pub fn passes(&self, key: &FlowKey) -> bool {
        key.and(self.mask) == self.value
    }
}

impl Filter {
    /// The whole test, unless the filter [has terms](Self::has_terms).
    #[inline(always)]
    pub fn fixed_bits_test(&self) -> FixedBitsTest {
        let Self { value, mask, .. } = *self;
        FixedBitsTest { value, mask }
    }

    #[inline]
    pub fn matches(&self, fields: &Fields, names: &impl Names) -> bool {
        self.fixed_bits_test().passes(&fields.key)
            && self.terms.iter().all(|term| term.holds(fields, names))
    }

    /// Whether there is more to it than fixed bits of a key.
    pub fn has_terms(&self) -> bool {
        !self.terms.is_empty()
    }

    pub fn matches_all(&self) -> bool {
        self.mask == FlowKey::default() && !self.has_terms()
    }

    /// Whether only IP packets can match.
    pub fn needs_ip(&self) -> bool {
        self.fixes(Field::NotIp)
    }

    /// Whether no IP packet can match, as with `arp`.
    pub fn excludes_ip(&self) -> bool {
        let is_other_type = |test: &Test| {
            matches!(
                test,
                Test::Bits {
                    field: Field::EthType,
                    mask: 0xffff,
                    ..
                }
            )
        };
        let excludes = |tests: &Vec<Test>| tests.iter().any(is_other_type);
        (self.terms.iter()).any(|term| !term.is_negated && term.alternatives.iter().all(excludes))
    }

    /// Refuses a key that would leave out all that matches.
    pub fn check_beside(&self, key: &KeyMask) -> Result<(), String> {
        match key
            .fields()
            .find(|field| field.is_of_ip() && self.excludes_ip())
        {
            Some(field) => Err(format!(
                "--filter {self} matches no IP packet, and only those have {}; use a key such as eth_src, port or vm",
                field.name()
            )),
            None => Ok(()),
        }
    }

    fn fixes(&self, field: Field) -> bool {
        self.mask.get(field) != 0
    }

    pub fn uses(&self, field: Field) -> bool {
        self.fixes(field) || self.tests().any(|test| test.reads().0 == field)
    }

    fn tests(&self) -> impl Iterator<Item = &Test> {
        self.terms.iter().flat_map(Term::tests)
    }

    /// The names that it asks for in tenants' fields.
    pub fn names(&self) -> impl Iterator<Item = (Field, &str)> {
        self.tests().filter_map(|test| match test {
            Test::Name(field, name) => Some((*field, name.as_deref()?)),
            _ => None,
        })
    }

    /// What is still to be tested of frames that have matched `earlier`.
    pub fn after(&self, earlier: &Self) -> Self {
        Self {
            terms: self.terms.difference(&earlier.terms).cloned().collect(),
            ..self.clone()
        }
    }

    /// What to add to an answer or an error, if `port` seems to have been meant for TCP or UDP.
    pub fn hint_on_port(&self) -> Option<String> {
        let number: u16 = self.port_name()?.parse().ok()?;
        Some(format!(
            "port is the switch's port, by name; for TCP or UDP, write dport={number}, sport={number} or l4port={number}"
        ))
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
        both.terms.extend(other.terms.iter().cloned());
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
        let is_plain = !mask.has_slots() && !self.has_terms();
        (is_plain && needed.and(self.fixed_bits()) == needed).then(|| mask.apply(self.value))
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
            .filter(|field| field.slot().is_none())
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
        let (mut needed_bits, rest) = (self.mask, self.after(earlier));
        for test in rest.tests() {
            let (field, bits) = test.reads();
            let is_about_groups = matches!(test, Test::Broadcast | Test::Multicast);
            if field.slot().is_some()
                && !kept.holds(field)
                && !(is_about_groups && kept.has(Field::ToVm))
            {
                return Some(field);
            }
            // An address is needed only in the IP version that goes with it.
            needed_bits = needed_bits.with(field, if field.is_address() { 0 } else { bits });
        }
        if let Some(field) = key
            .fields()
            .find(|&field| field.slot().is_some() && !kept.holds(field))
        {
            return Some(field);
        }
        let version = self.value.or(earlier.value).get(Field::Version);
        let by_type =
            FlowKey::default().with(Field::Version, u128::from(kept.has(Field::EthType)) * 0xff);
        for (own, key, kept) in [(4, key.ipv4, kept.ipv4), (6, key.ipv6, kept.ipv6)] {
            let alternatives = rest.terms.iter().flat_map(|term| &term.alternatives);
            let addresses =
                alternatives.filter(|tests| tests.contains(&Test::equals(Field::Version, own)));
            let needed = (addresses.flatten().map(Test::reads))
                .fold(key.or(needed_bits), |needed, (field, bits)| {
                    needed.with(field, bits)
                });
            let known = kept.or(earlier.mask).or(by_type);
            let mut fields = Field::NAMED.into_iter().chain([Field::Version]);
            let lost = fields.find(|&field| needed.get(field) & !known.get(field) != 0);
            if lost.is_some() && [0, own].contains(&version) {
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
        let needs_ip = field.is_of_ip() && mask != 0;
        self.mask = (self.mask.with(field, mask)).with(Field::NotIp, needs_ip.into());
        Ok(())
    }
}
