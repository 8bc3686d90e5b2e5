//! A copy of the little that is needed of the southbound database. ovn-sb(5) describes its tables.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde_json::Value;

use crate::packet::parse_mac;
use crate::service::daemon::ovsdb::{Columns, Updates, entry, put, text, texts};
use crate::snapshot::GuestNames;
use crate::transport::{LogicalPort, RouterPort, Southbound};

pub(super) const COLUMNS: &Columns = &[
    ("Datapath_Binding", &["tunnel_key", "external_ids"]),
    (
        "Port_Binding",
        &[
            "logical_port",
            "type",
            "datapath",
            "tunnel_key",
            "mac",
            "port_security",
            "chassis",
            "options",
            "external_ids",
        ],
    ),
    ("Chassis", &["encaps"]),
    ("Encap", &["ip"]),
];

struct Binding {
    names: GuestNames,
    kind: String,
    datapath: String,
    chassis: String,
    peer: Option<String>,
    key: u16,
    macs: Vec<u64>,
    addresses: Vec<IpAddr>,
    is_secured: bool,
}

impl Binding {
    fn of(row: &Value) -> Self {
        let words = || texts(&row["mac"]).flat_map(str::split_whitespace);
        let addresses =
            Vec::from_iter(words().filter_map(|word| word.split('/').next()?.parse().ok()));
        // An entry is an Ethernet address, and then the IP addresses that may be used with it.
        let allows_only_its_own = |entry: &str| {
            let mut allowed = entry
                .split([' ', ','])
                .filter(|it| !it.is_empty())
                .skip(1)
                .peekable();
            allowed.peek().is_some()
                && allowed.all(|it| it.parse().is_ok_and(|it| addresses.contains(&it)))
        };
        let (ids, security) = (&row["external_ids"], || texts(&row["port_security"]));
        Self {
            names: GuestNames {
                name: entry(ids, &["neutron:port_name", "name"]),
                uuid: entry(ids, &["neutron:device_id"]),
                logical_port: Some(text(&row["logical_port"])),
                project: entry(ids, &["neutron:project_id", "namespace"]),
                ..GuestNames::default()
            },
            kind: text(&row["type"]),
            datapath: text(&row["datapath"]),
            chassis: text(&row["chassis"]),
            peer: entry(&row["options"], &["peer"]),
            key: row["tunnel_key"].as_u64().unwrap_or(0) as u16,
            macs: words().filter_map(parse_mac).collect(),
            is_secured: security().next().is_some() && security().all(allows_only_its_own),
            addresses,
        }
    }
}

struct Datapath {
    key: u32,
    name: Option<String>,
    is_router: bool,
}

/// Each table by its rows' UUIDs.
#[derive(Default)]
pub(super) struct Replica {
    datapaths: BTreeMap<String, Datapath>,
    bindings: BTreeMap<String, Binding>,
    chassis: BTreeMap<String, Vec<String>>,
    encaps: BTreeMap<String, Option<IpAddr>>,
}

impl Replica {
    pub fn apply(&mut self, updates: &Updates) -> serde_json::Result<()> {
        let datapath = |row: &Value| Datapath {
            key: row["tunnel_key"].as_u64().unwrap_or(0) as u32,
            name: entry(&row["external_ids"], &["name2", "name"]),
            is_router: entry(&row["external_ids"], &["logical-router"]).is_some(),
        };
        let encaps = |row: &Value| texts(&row["encaps"]).map(str::to_owned).collect();
        updates.each(|table, uuid, new| {
            let new = new.as_ref();
            match table {
                "Datapath_Binding" => put(&mut self.datapaths, uuid, new.map(datapath)),
                "Port_Binding" => put(&mut self.bindings, uuid, new.map(Binding::of)),
                "Chassis" => put(&mut self.chassis, uuid, new.map(encaps)),
                _ => put(
                    &mut self.encaps,
                    uuid,
                    new.map(|row| text(&row["ip"]).parse().ok()),
                ),
            }
        })
    }

    pub fn for_the_switch(&self) -> Southbound {
        let networks = self.datapaths.values().filter(|it| !it.is_router);
        let mut southbound = Southbound {
            network_names: networks
                .filter_map(|it| Some((it.key, it.name.clone()?)))
                .collect(),
            ..Southbound::default()
        };
        let peers = self.bindings.values().filter(|it| it.peer.is_some());
        let peers = BTreeMap::from_iter(peers.map(|it| (&it.names.logical_port, it)));
        for binding in self.bindings.values() {
            let Some(network) = self
                .datapaths
                .get(&binding.datapath)
                .filter(|it| !it.is_router)
            else {
                continue;
            };
            if let Some(peer) = peers.get(&binding.peer) {
                let router = self.datapaths.get(&peer.datapath).filter(|it| it.is_router);
                southbound
                    .router_ports
                    .extend(
                        router
                            .zip(peer.macs.first())
                            .map(|(router, &mac)| RouterPort {
                                router: router.key,
                                network: network.key,
                                key: binding.key,
                                mac,
                            }),
                    );
            } else if binding.kind.is_empty() || binding.kind == "localport" {
                let encaps = self.chassis.get(&binding.chassis).into_iter().flatten();
                let mut chassis = Vec::from_iter(encaps.filter_map(|uuid| *self.encaps.get(uuid)?));
                chassis.sort_unstable();
                chassis.dedup();
                southbound.guests.push(LogicalPort {
                    names: binding.names.clone(),
                    network: network.key,
                    key: binding.key,
                    macs: binding.macs.clone(),
                    addresses: binding.addresses.clone(),
                    is_secured: binding.is_secured,
                    chassis,
                });
            }
        }
        southbound
    }
}
