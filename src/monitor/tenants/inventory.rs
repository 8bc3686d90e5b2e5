//! A switch's interfaces, as the shim describes them. docs/c-abi.md specifies the JSON.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::Deserialize;

use crate::snapshot::GuestNames;
use crate::transport::SouthboundAccess;

pub(super) const TUNNEL_TYPES: [&str; 11] = [
    "geneve",
    "vxlan",
    "gre",
    "ip6gre",
    "erspan",
    "ip6erspan",
    "gtpu",
    "bareudp",
    "srv6",
    "stt",
    "lisp",
];
/// The type of the kernel's device behind all tunnels of one kind. Its frames are given their
/// tunnel's headers again, but for the local address.
pub(crate) const TUNNEL_DEVICE: &str = "tunnel device";

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub(crate) struct Inventory {
    pub interfaces: Vec<Interface>,
    pub southbound: SouthboundAccess,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub(crate) struct Interface {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub bridge: String,
    pub driver: String,
    /// Whether it is a kernel interface that leads to the outside.
    #[serde(skip)]
    pub is_nic: bool,
    pub external_ids: BTreeMap<String, String>,
    pub options: BTreeMap<String, String>,
    /// The `tag` and the `other_config` of its port.
    pub tag: Option<u16>,
    pub port_config: BTreeMap<String, String>,
    /// The host's own, on an internal port.
    pub addresses: Vec<IpAddr>,
    /// The logical datapath and port that OVN's flows give its frames.
    pub network_key: Option<u32>,
    pub port_key: Option<u16>,
}

impl Interface {
    /// The first of these keys that has a value.
    fn external_id(&self, keys: &[&str]) -> Option<String> {
        let mut values = keys.iter().filter_map(|&key| self.external_ids.get(key));
        values.find(|value| !value.is_empty()).cloned()
    }

    pub fn is_tunnel(&self) -> bool {
        TUNNEL_TYPES.contains(&self.kind.as_str())
    }

    /// Whether it is the host's own end of a bridge.
    pub fn is_internal(&self) -> bool {
        self.kind == "internal" || self.name == self.bridge
    }

    /// Tunnels and patch ports are links within the switch, which no thread polls.
    pub fn can_receive(&self) -> bool {
        !self.is_tunnel() && self.kind != "patch"
    }

    pub fn is_guest(&self, bridge_has_tunnels: bool) -> bool {
        if !self.can_receive() {
            return false;
        }
        let is_virtual = self.kind.starts_with("dpdkvhostuser")
            || self.driver == "tun"
            || ["tap", "vnet", "vhu"]
                .iter()
                .any(|it| self.name.starts_with(it));
        // A NIC may be on such a bridge too, or have a tag.
        let is_placed_like_one =
            self.kind != "dpdk" && !self.is_nic && (bridge_has_tunnels || self.tag.is_some());
        self.external_id(&["iface-id", "vm-uuid", "attached-mac", "vm-name"])
            .is_some()
            || (!self.is_internal() && (is_virtual || is_placed_like_one))
    }

    pub fn names(&self) -> GuestNames {
        let (logical_port, uuid) = (
            self.external_id(&["iface-id"]),
            self.external_id(&["vm-uuid", "vm-id"]),
        );
        // OVN-Kubernetes marks a pod with its sandbox, and names its port NAMESPACE_POD.
        let of_pod = logical_port
            .as_ref()
            .filter(|_| self.external_ids.contains_key("sandbox"));
        let namespace = of_pod.and_then(|port| Some(port.split_once('_')?.0.to_owned()));
        GuestNames {
            name: self.external_id(&["vm-name", "pod-name"]),
            project: self
                .external_id(&["project", "pod-namespace"])
                .or(namespace),
            port: Some(self.name.clone()),
            host: (logical_port.is_none() && uuid.is_none())
                .then(|| gethostname::gethostname().to_string_lossy().into_owned()),
            logical_port,
            uuid,
        }
    }
}
