//! The terms of a filter that are more than fixed bits of a key: alternatives, ranges, negations,
//! names, and the fields that have no fixed place.

use crate::packet::{BROADCAST_MAC, Field, Fields, GROUP_BIT, Slot, receiver};

/// Knows what the ids in a tenant's key stand for.
pub(crate) trait Names {
    /// Whether `field` goes by this name. `None` asks whether it has no value at all.
    fn is_named(&self, fields: &Fields, field: Field, name: Option<&str>) -> bool;
}

/// For keys that have no tenants' fields.
pub(crate) struct NoNames;

impl Names for NoNames {
    fn is_named(&self, _: &Fields, _: Field, name: Option<&str>) -> bool {
        name.is_none()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Test {
    Bits {
        field: Field,
        value: u128,
        mask: u128,
    },
    /// With both ends.
    Range {
        field: Field,
        first: u128,
        last: u128,
    },
    Name(Field, Option<String>),
    Broadcast,
    /// To a group other than the broadcast address.
    Multicast,
}

impl Test {
    pub fn equals(field: Field, value: u128) -> Self {
        let mask = field.all_ones();
        Self::Bits { field, value, mask }
    }

    /// The field that it reads, and which of its bits.
    pub fn reads(&self) -> (Field, u128) {
        match *self {
            Self::Bits { field, mask, .. } => (field, mask),
            Self::Range { field, first, last } => {
                // The low bits do not matter if the range has all of their values.
                let whole = first.trailing_zeros().min(last.trailing_ones());
                (field, field.all_ones() & u128::MAX.unbounded_shl(whole))
            }
            Self::Name(field, _) => (field, 1),
            Self::Broadcast | Self::Multicast => (Field::EthDst, 1),
        }
    }

    fn passes(&self, fields: &Fields, names: &impl Names) -> bool {
        let (destination, guest) = (fields.slot(Slot::EthDst), fields.slot(Slot::Receiver));
        match *self {
            Self::Bits { field, .. } | Self::Range { field, .. }
                if field.is_of_ip() && !fields.key.is_ip() =>
            {
                false
            }
            Self::Bits { field, value, mask } => fields.get(field) & mask == value,
            Self::Range { field, first, last } => (first..=last).contains(&fields.get(field)),
            Self::Name(field, ref name) => names.is_named(fields, field, name.as_deref()),
            Self::Broadcast => {
                destination == BROADCAST_MAC || guest == u64::from(receiver::BROADCAST)
            }
            Self::Multicast => {
                (destination & GROUP_BIT != 0 && destination != BROADCAST_MAC)
                    || guest == u64::from(receiver::MULTICAST)
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Term {
    /// As it is written. It parses back.
    pub text: String,
    pub is_negated: bool,
    /// The term holds if all tests of any one of these pass.
    pub alternatives: Vec<Vec<Test>>,
}

impl Term {
    pub fn holds(&self, fields: &Fields, names: &impl Names) -> bool {
        let passes = |tests: &Vec<Test>| tests.iter().all(|test| test.passes(fields, names));
        self.alternatives.iter().any(passes) != self.is_negated
    }

    pub fn tests(&self) -> impl Iterator<Item = &Test> {
        self.alternatives.iter().flatten()
    }
}
