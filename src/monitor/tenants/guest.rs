//! Guests and networks, and the ids that are made of them. docs/snapshots.md specifies the ids.

use std::sync::Arc;

use sha2::{Digest, Sha256};

use crate::packet::receiver;
use crate::sketch::KeyHasher;
use crate::snapshot::GuestNames;

/// The same on every host.
pub(super) fn digest(text: &str) -> u64 {
    let hash = Sha256::digest(text);
    u64::from_le_bytes(std::array::from_fn(|at| hash[at]))
}

/// An id depends on no seed, so that it is the same in every monitor.
pub(super) fn id_hasher() -> KeyHasher {
    KeyHasher::new(0)
}

/// A hash as a key holds it, which is never one of the reserved ids.
#[inline]
pub(super) fn id_of(hash: u64) -> u32 {
    (hash as u32).max(receiver::MULTICAST + 1)
}

/// A tenant network. The default is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Network(pub u64);

impl Network {
    const VNI: u64 = 1 << 32;
    const VLAN: u64 = 2 << 32;
    const BRIDGE: u64 = 1 << 63;

    pub fn vni(vni: u32) -> Self {
        Self(Self::VNI | u64::from(vni))
    }

    pub fn vlan(tag: u16) -> Self {
        Self(Self::VLAN | u64::from(tag))
    }

    /// One that has only a name: a bridge, or a flat network of Neutron's.
    pub fn named(name: &str) -> Self {
        Self(Self::BRIDGE | digest(name))
    }

    pub fn text(self) -> Option<String> {
        let number = self.0 as u32;
        match self.0 - u64::from(number) {
            0 => None,
            Self::VNI => Some(number.to_string()),
            Self::VLAN => Some(format!("vlan{number}")),
            _ => Some(format!("{number:08x}")),
        }
    }

    /// Whether this is its VNI or its VLAN, as [`Self::text`] writes them. It does not allocate.
    pub fn is_called(self, text: &str) -> bool {
        let vlan = text.strip_prefix("vlan").and_then(|tag| tag.parse().ok());
        text.parse().ok().map(Self::vni).or(vlan.map(Self::vlan)) == Some(self)
    }

    /// The id of a receiver that is known only by its address here.
    #[inline]
    pub fn alias(self, mac: u64, hasher: &KeyHasher) -> u32 {
        id_of(hasher.words(&[self.0, mac]))
    }
}

/// A guest's port.
#[derive(Debug, Default)]
pub(super) struct Guest {
    /// It changes if the port goes to another VM.
    pub identity: u64,
    /// The digest of the logical port, or 0.
    pub logical: u64,
    pub names: GuestNames,
    pub network: Network,
    pub macs: Vec<u64>,
}

impl Guest {
    pub fn new(names: GuestNames, network: Network, macs: Vec<u64>) -> Arc<Self> {
        let port = names.logical_port.as_ref().or(names.port.as_ref());
        let parts = [port, names.uuid.as_ref(), names.host.as_ref()];
        Arc::new(Self {
            identity: digest(&parts.map(|part| part.map_or("", String::as_str)).join("\n")),
            logical: names.logical_port.as_deref().map_or(0, digest),
            names,
            network,
            macs,
        })
    }
}
