//! The options that decide what a key means. Snapshots merge only if these are equal.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::Mismatch;
use crate::packet::{Field, Filter, KeyMask, Layout, Point, Site};

/// `--seed`. Any text will do, and it is never stored or shown.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Seed {
    value: u64,
    digest: u64,
}

impl Seed {
    pub fn from_text(text: &str) -> Self {
        let derive = |purpose: &str| {
            let hash = Sha256::digest(format!("ovs-sketch {purpose}:{text}"));
            u64::from_be_bytes(std::array::from_fn(|at| hash[at]))
        };
        Self {
            value: derive("seed"),
            digest: derive("digest"),
        }
    }

    /// What seeds the hash.
    pub fn value(&self) -> u64 {
        self.value
    }

    /// What tells seeds apart in a snapshot.
    pub fn digest(&self) -> String {
        format!("{:016x}", self.digest)
    }
}

impl Default for Seed {
    fn default() -> Self {
        Self::from_text("0")
    }
}

impl fmt::Debug for Seed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Seed({})", self.digest())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Scope {
    #[serde(with = "as_text")]
    pub key: KeyMask,
    pub inner: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub tenants: bool,
    #[serde(default, skip_serializing_if = "Point::is_receive")]
    pub at: Point,
    #[serde(with = "as_text")]
    pub filter: Filter,
    pub seed_digest: String,
}

impl Scope {
    /// Whether each key has an id for its sender, which the header explains.
    pub fn has_senders(&self) -> bool {
        self.tenants || !self.at.is_receive()
    }

    /// What the sketches' keys hold. A tenant's always has its sender, which tells where a frame
    /// came from, and so has a drop's or an upcall's. Beside an address it has the frame's type
    /// too, if there is room.
    pub fn stored_key(&self) -> KeyMask {
        if !self.has_senders() {
            return self.key;
        }
        let key = self.packed(self.key).union(&KeyMask::of(Field::Network));
        let with_type = key.union(&KeyMask::of(Field::EthType));
        match key.has(Field::Version) && Layout::of(with_type).is_ok() {
            true => with_type,
            false => key,
        }
    }

    /// What keys hold that have the fields of `key`. There is no room for a drop's or an upcall's
    /// site beside IPv6 addresses and tenants, so the sender's id stands for it.
    pub fn packed(&self, key: KeyMask) -> KeyMask {
        match !self.at.is_receive() && Site::FIELDS.into_iter().any(|field| key.has(field)) {
            true => key
                .without(Site::FIELDS)
                .union(&KeyMask::of(Field::Network)),
            false => key,
        }
    }

    /// The fields that can be told from keys which hold `stored`.
    pub fn unpacked(&self, stored: KeyMask) -> KeyMask {
        match !self.at.is_receive() && stored.holds(Field::Network) {
            true => stored.union(&KeyMask::of_all(Site::FIELDS)),
            false => stored,
        }
    }

    /// The option without which no packet has `field`, if this scope lacks it.
    pub fn option_for(&self, field: Field) -> Option<&'static str> {
        match field {
            _ if field.is_of_tenants() && !self.tenants => Some("--tenants"),
            _ if field.is_of_drops() && self.at != Point::Drop => Some("--at drop"),
            _ => None,
        }
    }

    /// `key` as it is meant here. Tenants may share addresses, so an address comes with its network.
    pub fn keeping_apart(&self, key: KeyMask) -> KeyMask {
        match self.tenants && key.has(Field::Version) {
            true => key.union(&KeyMask::of(Field::Network)),
            false => key,
        }
    }

    /// Whether the key or the filter needs a packet's input port.
    pub fn uses_ports(&self) -> bool {
        self.key.has(Field::Port) || self.filter.uses(Field::Port)
    }

    pub fn check_same(&self, other: &Self) -> Result<(), Mismatch> {
        let differ = |option: &str, ours: &dyn fmt::Display, theirs: &dyn fmt::Display| {
            let (ours, theirs) = (ours.to_string(), theirs.to_string());
            Err(Mismatch(format!(
                "{option} differs: {ours:?} and {theirs:?}"
            )))
        };
        if self.at != other.at {
            differ("--at", &self.at.name(), &other.at.name())
        } else if self.tenants != other.tenants {
            differ("--tenants", &self.tenants, &other.tenants)
        } else if self.inner != other.inner {
            differ("--inner", &self.inner, &other.inner)
        } else if self.key != other.key {
            differ("--key", &self.key, &other.key)
        } else if self.filter != other.filter {
            differ("--filter", &self.filter, &other.filter)
        } else if self.seed_digest != other.seed_digest {
            differ(
                "--seed, by its digest,",
                &self.seed_digest,
                &other.seed_digest,
            )
        } else {
            Ok(())
        }
    }
}

/// Stores a value as users write it.
mod as_text {
    use serde::de::Error;
    use serde::{Deserializer, Serializer};

    use super::{Deserialize, FromStr, fmt};

    pub fn serialize<S: Serializer>(value: &impl fmt::Display, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(value)
    }

    pub fn deserialize<'de, D, T>(from: D) -> Result<T, D::Error>
    where
        D: Deserializer<'de>,
        T: FromStr<Err = String>,
    {
        String::deserialize(from)?.parse().map_err(D::Error::custom)
    }
}
