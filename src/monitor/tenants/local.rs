//! What a switch's own database says: its guests, its uplinks, and the tunnels that end here.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use ahash::{HashMap, HashSet};

use super::guest::{Guest, Network};
use super::inventory::{Interface, Inventory, TUNNEL_DEVICE};
use crate::packet::{GENEVE_PORT, GRE, LINUX_VXLAN_PORT, UDP, VXLAN_PORT, parse_mac, port_id};

#[derive(Clone, Copy)]
pub(super) struct Tunnel {
    /// The IP protocol, and UDP's destination port.
    pub transport: (u8, u16),
    /// The one VNI that it takes, unless it takes any.
    pub key: Option<u32>,
    pub is_ovns: bool,
    /// That of what comes with neither a VNI nor a tag.
    pub network: Network,
}

#[derive(Default)]
pub(super) struct Local {
    /// By the id of the port.
    pub guests: HashMap<u32, Arc<Guest>>,
    /// The ports that are neither a guest's nor the host's own.
    pub uplinks: HashSet<u32>,
    /// Those of them that receive only what has come out of a tunnel.
    pub tunnel_devices: HashSet<u32>,
    pub by_key: HashMap<(Network, u16), Arc<Guest>>,
    /// Several networks may have one address.
    pub by_mac: HashMap<u64, Vec<Arc<Guest>>>,
    pub network_names: HashMap<Network, Arc<str>>,
    pub addresses: HashSet<IpAddr>,
    /// By their remote end. Those under `None` take packets from anywhere.
    pub tunnels: HashMap<Option<IpAddr>, Vec<Tunnel>>,
    pub closed_tunnels: BTreeSet<String>,
    pub never_receiving: BTreeSet<String>,
    pub runs_ovn: bool,
}

impl Tunnel {
    /// `None` if the parser does not open such a tunnel.
    fn of(interface: &Interface) -> Option<Self> {
        let option = |name: &str| interface.options.get(name).map(String::as_str);
        let udp_port = option("dst_port").and_then(|port| port.parse().ok());
        let transport = match (interface.kind.as_str(), udp_port) {
            ("geneve", None | Some(GENEVE_PORT)) => (UDP, GENEVE_PORT),
            ("vxlan", None) => (UDP, VXLAN_PORT),
            ("vxlan", Some(port @ (VXLAN_PORT | LINUX_VXLAN_PORT))) => (UDP, port),
            ("gre" | "ip6gre", _) => (GRE, 0),
            _ => return None,
        };
        let key = option("in_key").or(option("key")).unwrap_or("0");
        Some(Self {
            transport,
            key: match key.strip_prefix("0x") {
                Some(digits) => u32::from_str_radix(digits, 16).ok(),
                None => key.parse().ok(),
            },
            is_ovns: interface.external_ids.contains_key("ovn-chassis-id")
                || interface.name.starts_with("ovn-"),
            network: plain_network(interface),
        })
    }
}

fn plain_network(interface: &Interface) -> Network {
    match interface.tag {
        Some(tag @ 1..) => Network::vlan(tag),
        _ => Network::named(&interface.bridge),
    }
}

impl Local {
    pub fn new(inventory: &Inventory) -> Self {
        let mut local = Self {
            runs_ovn: inventory.southbound.remote.is_some(),
            ..Self::default()
        };
        // By bridge and tag: the VNI, if all of those tunnels have the same one.
        let mut keys = HashMap::<(&str, Option<u16>), Option<u32>>::default();
        let mut bridges_with_tunnels = HashSet::default();
        for interface in inventory.interfaces.iter().filter(|it| it.is_tunnel()) {
            bridges_with_tunnels.insert(&interface.bridge);
            let Some(tunnel) = Tunnel::of(interface) else {
                local.closed_tunnels.insert(interface.name.clone());
                continue;
            };
            let remote = interface
                .options
                .get("remote_ip")
                .and_then(|it| it.parse().ok());
            local.tunnels.entry(remote).or_default().push(tunnel);
            let key = keys
                .entry((&interface.bridge, interface.tag))
                .or_insert(tunnel.key);
            key.take_if(|key| Some(*key) != tunnel.key);
        }
        for interface in &inventory.interfaces {
            let bridge = &interface.bridge;
            (local.network_names.entry(Network::named(bridge)))
                .or_insert_with(|| bridge.as_str().into());
            if interface.kind == TUNNEL_DEVICE {
                local.addresses.extend(&interface.addresses);
                local.uplinks.insert(port_id(&interface.name));
                local.tunnel_devices.insert(port_id(&interface.name));
            } else if interface.is_guest(bridges_with_tunnels.contains(bridge)) {
                local.add_guest(
                    interface,
                    keys.get(&(bridge, interface.tag)).copied().flatten(),
                );
            } else if !interface.can_receive() {
                local.never_receiving.insert(interface.name.clone());
            } else if interface.is_internal() {
                local.addresses.extend(&interface.addresses);
            } else {
                local.uplinks.insert(port_id(&interface.name));
            }
        }
        local
    }

    /// `tunnel_key` is that of the tunnels which a plain bridge would flood its frames to.
    fn add_guest(&mut self, interface: &Interface, tunnel_key: Option<u32>) {
        let names = interface.names();
        let network = match (
            interface.network_key,
            self.neutron_network(interface),
            tunnel_key,
        ) {
            (Some(key), ..) => Network::vni(key),
            (_, Some(network), _) => network,
            // Until OVN has given it flows, only the southbound database knows.
            _ if self.runs_ovn && names.logical_port.is_some() => Network::default(),
            (.., Some(key @ 1..)) => Network::vni(key),
            _ => plain_network(interface),
        };
        let mac = interface
            .external_ids
            .get("attached-mac")
            .and_then(|it| parse_mac(it));
        let guest = Guest::new(names, network, Vec::from_iter(mac));
        if let Some(mac) = mac {
            self.by_mac.entry(mac).or_default().push(Arc::clone(&guest));
        }
        if let Some(key) = interface.port_key {
            self.by_key.insert((network, key), Arc::clone(&guest));
        }
        self.guests.insert(port_id(&interface.name), guest);
    }

    /// Neutron's own agent notes the network on the port, whose tag means something on this host alone.
    fn neutron_network(&mut self, interface: &Interface) -> Option<Network> {
        let setting = |name: &str| interface.port_config.get(name).map(String::as_str);
        let (uuid, segment) = (setting("net_uuid")?, setting("segmentation_id"));
        let network = match (
            setting("network_type"),
            segment.and_then(|it| it.parse().ok()),
        ) {
            (Some("vxlan" | "geneve" | "gre") | None, Some(vni)) => Network::vni(vni),
            _ => Network::named(uuid),
        };
        self.network_names.insert(network, uuid.into());
        Some(network)
    }

    pub fn has_guests_and_tunnels(&self) -> bool {
        let has_tunnels = !self.tunnels.is_empty() || !self.closed_tunnels.is_empty();
        has_tunnels && !self.guests.is_empty()
    }
}
