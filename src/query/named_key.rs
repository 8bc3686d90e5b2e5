//! A key as users see it: its fields' values, with names in place of ids.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::fmt;

use serde::{Serialize, Serializer};

use super::tenant_names::TenantNames;
use crate::packet::{Field, Fields, FlowKey, KeyMask, Reason, mac_text, quoted};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(untagged)]
pub(crate) enum Value {
    Number(u64),
    Text(String),
    Name(Name),
    /// No known guest, network or project, or no output port.
    Unknown,
}

/// A VM, a network or a project. Its name may differ between the answers that a timeline or an
/// alert compares, so only its id counts in a comparison.
#[derive(Clone, Eq, Serialize)]
#[serde(transparent)]
pub(crate) struct Name {
    #[serde(skip)]
    id: String,
    shown: String,
}

impl Ord for Name {
    fn cmp(&self, other: &Self) -> Ordering {
        self.id.cmp(&other.id)
    }
}

impl PartialOrd for Name {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

/// A key's fields as users see them, in order.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct NamedKey(pub Vec<(Field, Value)>);

impl NamedKey {
    /// For a key that has only fields with a fixed place, and no names.
    pub fn plain(key: &FlowKey, mask: &KeyMask) -> Self {
        Self::new(
            &(*key).into(),
            mask,
            &BTreeMap::new(),
            &TenantNames::default(),
        )
    }

    pub(super) fn new(
        fields: &Fields,
        mask: &KeyMask,
        ports: &BTreeMap<u32, String>,
        names: &TenantNames,
    ) -> Self {
        let key = &fields.key;
        let value = |field: Field| match field {
            Field::EthSrc | Field::EthDst => Value::Text(mac_text(fields.get(field) as u64)),
            _ if field.is_of_tenants() => {
                names
                    .id_and_name(fields, field)
                    .map_or(Value::Unknown, |(id, shown)| {
                        Value::Name(Name {
                            id: id.to_owned(),
                            shown: shown.to_owned(),
                        })
                    })
            }
            Field::Src | Field::Dst => Value::Text(match mask.prefix_length(field, key) {
                Some(length) => format!("{}/{length}", key.address(field)),
                None => key.address(field).to_string(),
            }),
            Field::Reason => {
                (Reason(fields.get(field) as u8).name()).map_or(Value::Unknown, Value::Text)
            }
            Field::OutPort if fields.get(field) == 0 => Value::Unknown,
            Field::Port | Field::OutPort => {
                let id = fields.get(field) as u32;
                Value::Text(
                    ports
                        .get(&id)
                        .cloned()
                        .unwrap_or_else(|| format!("#{id:08x}")),
                )
            }
            _ => Value::Number(fields.get(field) as u64),
        };
        Self(mask.fields().map(|field| (field, value(field))).collect())
    }

    pub fn prefix(field: Field, key: &FlowKey, length: u32) -> Self {
        Self(vec![(
            field,
            Value::Text(format!("{}/{length}", key.address(field))),
        )])
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Text(text) | Self::Name(Name { shown: text, .. }) => text.fmt(f),
            Self::Unknown => Ok(()),
        }
    }
}

/// As a match.
impl fmt::Display for NamedKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let terms = self.0.iter().map(|(field, value)| match value {
            Value::Text(text) | Value::Name(Name { shown: text, .. }) => {
                format!("{}={}", field.name(), quoted(Some(text)))
            }
            Value::Unknown => format!("{}={}", field.name(), quoted(None)),
            Value::Number(number) => format!("{}={number}", field.name()),
        });
        f.write_str(&Vec::from_iter(terms).join(","))
    }
}

impl Serialize for NamedKey {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_map(self.0.iter().map(|(field, value)| (field.name(), value)))
    }
}
